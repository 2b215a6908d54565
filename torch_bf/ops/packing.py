"""Named values to and from the one real tensor, ``(..., size, freq)``, that an op takes.

Unpacked values are ``(..., freq, rows, columns)``; a scalar is 1 × 1 and real.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_bf.ops.recursion import Slot


def total_size(slots: Mapping[str, Slot]) -> int:
    return sum([slot.size for slot in slots.values()])


def _flatten(slot: Slot, value: Tensor) -> Tensor:
    if slot.kind == "scalar":
        return value.flatten(-2)
    parts = torch.view_as_real(value.resolve_conj())
    if slot.kind == "matrix":
        return parts.flatten(-3)
    index = torch.arange(slot.rows, device=value.device)
    return torch.where(index[:, None] >= index, parts[..., 0], parts[..., 1].mT).flatten(-2)


def _unflatten(slot: Slot, numbers: Tensor) -> Tensor:
    if slot.kind == "scalar":
        return numbers[..., None]
    if slot.kind == "matrix":
        parts = numbers.unflatten(-1, (slot.rows, slot.columns, 2))
        return torch.complex(parts[..., 0], parts[..., 1])
    square = numbers.unflatten(-1, (slot.rows, slot.rows))
    lower = torch.complex(square.tril(), square.triu(1).mT)
    return lower if slot.kind == "lower" else lower + lower.tril(-1).mH


def pack(slots: Mapping[str, Slot], values: Mapping[str, Tensor], zero: Tensor) -> Tensor:
    """Slots without a value are zero. ``zero`` is ``(..., freq)`` and gives shape and dtype."""
    parts = [zero[..., None][..., :0]]
    for name, slot in slots.items():
        part = _flatten(slot, values[name]).to(zero.dtype) if name in values else zero[..., None]
        parts.append(part.expand(*zero.shape, slot.size))
    return torch.cat([part.mT for part in parts], dim=-2).contiguous()


def unpack(slots: Mapping[str, Slot], packed: Tensor) -> dict[str, Tensor]:
    values, start = {}, 0
    for name, slot in slots.items():
        values[name] = _unflatten(slot, packed[..., start : start + slot.size, :].mT)
        start += slot.size
    return values
