"""Padded batches, and which axes are their items."""

from typing import Any

import torch
from torch import Tensor


def within(lengths: Any, signal: Tensor) -> Tensor:
    """``(..., time)`` for lengths ``(...)``: false in the padding of a signal's last axis."""
    lengths = torch.as_tensor(lengths, device=signal.device)
    if lengths.is_floating_point() or lengths.is_complex():
        raise TypeError(f"lengths must be integers, found {lengths.dtype}")
    return torch.arange(signal.shape[-1], device=signal.device) < lengths[..., None]


def per_item(lengths: Tensor, leading: tuple[int, ...]) -> Tensor:
    """Lengths belong to the first of a signal's leading axes, where they fit those."""
    spare = len(leading) - lengths.ndim
    if spare > 0 and tuple(lengths.shape) == tuple(leading[: lengths.ndim]):
        return lengths.reshape(*lengths.shape, *[1] * spare)
    return lengths


def check_item_axes(name: str, shape: tuple[int, ...], items: tuple[int, ...]) -> None:
    """Leading axes are matched from the right, so a further one after the items' would pair
    each item with the others' audio."""
    if len(shape) > len(items) and shape[: len(items)] == items and any(n > 1 for n in items):
        raise ValueError(
            f"{name} has the leading axes {shape}, and x {items}, so each item would meet the "
            f"others' audio. For (batch, talker, ...) pass x.unsqueeze(-4), for (talker, batch, "
            f"...) pass x[None], and drop an axis of one channel with {name}.squeeze(-3)."
        )
