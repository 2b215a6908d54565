"""What the modules share that take each frequency bin through all of time at once."""

from typing import Any

from torch import Tensor

from torch_bf.modules import checks
from torch_bf.modules.binding import flatten_batch, leading_axes


class Batch:
    """A call's tensors with one batch axis, as :mod:`torch_bf.ops.whole` takes them."""

    def __init__(
        self, x: Tensor, planes: dict[str, Tensor], lengths: Any, apply_to: Tensor | None = None
    ) -> None:
        checks.check_apply_to(apply_to, x)
        if lengths is not None:
            lengths = checks.check_frames(lengths, x)
        self.leading = leading_axes(x, planes, {"apply_to": apply_to}, lengths)
        self.lengths = None if lengths is None else flatten_batch(lengths, self.leading, 0)
        self._planes, self._size = planes, x.shape[-2:]
        self.x = self.signal(x)
        self.target = None if apply_to is None else self.signal(apply_to.to(x.dtype))

    def signal(self, x: Tensor) -> Tensor:
        return flatten_batch(x, self.leading, 3).transpose(1, 2)

    def plane(self, name: str) -> Tensor:
        """``(batch, freq, time)``."""
        plane = flatten_batch(self._planes[name], self.leading, 2)
        return plane.expand(-1, *self._size)

    def steady(self, name: str) -> Tensor:
        """``(batch, freq, 1)``."""
        plane = self._planes[name]
        if plane.shape[-1] != 1:
            raise ValueError(f"{name} cannot change over time, found shape {tuple(plane.shape)}")
        return flatten_batch(plane, self.leading, 2).expand(-1, self._size[0], 1)

    def restore(self, y: Tensor) -> Tensor:
        """From ``(batch, freq, rows, time)`` to ``(..., rows, freq, time)``."""
        y = y.transpose(1, 2)
        return y.reshape(*self.leading, *y.shape[1:])
