"""Padded batches."""

from typing import Any

import torch
from torch import Tensor


def within(lengths: Any, signal: Tensor) -> Tensor:
    """``(..., time)`` for lengths ``(...)``: false in the padding of a signal's last axis."""
    lengths = torch.as_tensor(lengths, device=signal.device)
    if lengths.is_floating_point() or lengths.is_complex():
        raise TypeError(f"lengths must be integers, found {lengths.dtype}")
    return torch.arange(signal.shape[-1], device=signal.device) < lengths[..., None]
