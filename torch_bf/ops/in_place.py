"""On a GPU a stream's state keeps its memory, so that a replayed CUDA graph carries it on."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten


def _has_room(old: Tensor, new: Any) -> bool:
    return isinstance(new, Tensor) and (old.shape, old.dtype) == (new.shape, new.dtype)


def carried(old: Tensor | None, new: Tensor) -> Tensor:
    """``new``, which on a GPU is moved into the memory of ``old``, an earlier result."""
    if not new.is_cuda:
        return new
    return old.copy_(new) if old is not None and _has_room(old, new) else new.clone()


class CarriedTree:
    """:func:`carried` for every tensor in nested lists, tuples and dicts."""

    def __init__(self) -> None:
        self._leaves: list[Any] = []

    def __call__(self, tree: Any) -> Any:
        leaves, layout = tree_flatten(tree)
        olds = self._leaves if len(self._leaves) == len(leaves) else [None] * len(leaves)
        # All are copied first, since one may be a view of what another replaces.
        self._leaves = [
            new.clone() if isinstance(new, Tensor) and new is not old else new
            for old, new in zip(olds, leaves, strict=True)
        ]
        with torch.no_grad():
            for index, (old, new) in enumerate(zip(olds, self._leaves, strict=True)):
                if isinstance(old, Tensor) and new is not old and _has_room(old, new):
                    self._leaves[index] = old.copy_(new)
        return tree_unflatten(self._leaves, layout)
