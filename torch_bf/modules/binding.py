"""A recursion bound to its settings and constants, ready for any number of chunks."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bf.modules import checks
from torch_bf.ops import dispatch
from torch_bf.ops.packing import pack, total_size
from torch_bf.ops.recursion import Operands, Options
from torch_bf.ops.recursions import RECURSIONS
from torch_bf.padding import check_item_axes


def flatten_batch(tensor: Tensor, leading: tuple[int, ...], axes: int) -> Tensor:
    """Broadcast to ``leading`` and merge it into one axis, in front of the last ``axes`` ones."""
    inner = tensor.shape[tensor.ndim - axes :]
    return tensor.expand((*leading, *inner)).reshape((math.prod(leading), *inner))


def _flatten_unless_shared(tensor: Tensor, leading: tuple[int, ...], axes: int) -> Tensor:
    is_shared = math.prod(tensor.shape[:-axes]) == 1
    return flatten_batch(tensor, (1,) * tensor.ndim if is_shared else leading, axes)


def flatten_signal(x: Tensor, leading: tuple[int, ...]) -> Tensor:
    """Where this has to copy, frequency ends up contiguous, as the kernels prefer."""
    if x.ndim == 4 and x.shape[:1] == leading:
        return x
    if not leading:
        return x[None]
    return flatten_batch(x.mT, leading, 3).mT


def at_channels(y: Tensor, channels: int | Tensor) -> Tensor:
    """``(..., 1, freq, time)``, with an index for all items or one for each."""
    index, count = torch.as_tensor(channels), y.shape[-3]
    is_whole = not (index.is_floating_point() or index.is_complex() or index.dtype == torch.bool)
    if not is_whole or (checks.is_readable(index) and ((index < 0) | (index >= count)).any()):
        raise ValueError(
            f"reference_channel must be integers from 0 to {count - 1}, found {index.tolist()}"
        )
    leading = checks.broadcast_leading({"x": y.shape[:-3], "reference_channel": index.shape})
    index = index.to(y.device, torch.int64).expand(leading)[..., None, None, None]
    return y.expand(*leading, -1, -1, -1).take_along_dim(index, -3)


def leading_axes(
    x: Tensor, planes: dict[str, Tensor], others: dict[str, Any], lengths: Tensor | None
) -> tuple[int, ...]:
    """The batch shape of a call. ``planes`` end in two axes of their own, ``others`` in three."""
    shapes = {name: tuple(plane.shape[:-2]) for name, plane in planes.items()}
    shapes |= {n: tuple(other.shape[:-3]) for n, other in others.items() if other is not None}
    for name, shape in shapes.items():
        if name != "apply_to":
            check_item_axes(name, shape, tuple(x.shape[:-3]))
    if lengths is not None:
        shapes["lengths"] = tuple(lengths.shape)
    return checks.broadcast_leading({"x": tuple(x.shape[:-3]), **shapes})


class Arguments(NamedTuple):
    """A call's, checked. Of ``x`` only the form counts, so they serve for chunk after chunk."""

    x: Tensor
    leading: tuple[int, ...]
    options: Options
    settings: dict[str, Tensor]  # With the masks.
    scms: Mapping[str, Tensor] = {}

    def with_options(self, **options: Any) -> "Arguments":
        return self._replace(options=self.options._replace(**options))

    def with_settings(self, **settings: Tensor) -> "Arguments":
        return self._replace(settings={**self.settings, **settings})


class BoundRecursion:
    """``constants`` and ``start`` hold named values as :mod:`torch_bf.ops.packing` takes them,
    or are packed already.
    """

    def __init__(
        self,
        name: str,
        backend: str,
        call: Arguments,
        constants: dict[str, Tensor] | Tensor | None = None,
        start: dict[str, Tensor] | Tensor | None = None,
    ) -> None:
        x, leading, options, settings, _ = call
        self.name, self.options, self.leading = name, options, leading
        self.backend = dispatch.backend_for(backend, name, options, x)
        self.layout = RECURSIONS[name].layout(options)
        self.state_size = total_size(self.layout.state)
        self.zero = x.real.new_zeros(x.shape[-2])
        used = (name for name in self.layout.settings if name in settings)
        self.settings = {name: self.operand(settings[name]) for name in used}
        packed = self._pack(self.layout.constants, constants)
        self.constants = _flatten_unless_shared(packed, leading, 2)
        self.start = start

    def operand(self, plane: Tensor) -> Tensor:
        if plane.shape[-2:] == (1, 1) and plane.is_cpu:  # There, a dense row loads faster.
            plane = plane + self.zero[:, None]
        return _flatten_unless_shared(plane, self.leading, 2)[:, None]

    def _pack(self, slots: Any, values: dict[str, Tensor] | Tensor | None) -> Tensor:
        if isinstance(values, Tensor):
            return values
        values = {name: value for name, value in (values or {}).items() if name in slots}
        shapes = {name: tuple(value.shape[:-2]) for name, value in values.items()}
        shape = checks.broadcast_leading({**shapes, "freq": tuple(self.zero.shape)})
        return pack(slots, values, self.zero.expand(shape))

    def first_state(self) -> Tensor:
        return flatten_batch(self._pack(self.layout.state, self.start), self.leading, 2)

    def inputs(self, signals: list[Tensor], **late: Tensor) -> list[Tensor]:
        """``late`` settings come from an earlier recursion."""
        return signals + [late[n] if n in late else self.settings[n] for n in self.layout.settings]

    def __call__(
        self, signals: list[Tensor], state: Tensor, lengths: Tensor | None, **late: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Everything has one batch axis here."""
        operands = Operands(self.inputs(signals, **late), self.constants, state, lengths)
        return dispatch.run(self.name, self.options, self.backend, operands)

    def resident(self) -> dispatch.Resident:
        state = self.first_state()
        return dispatch.Resident(self.name, self.options, self.backend, self.constants, state)


def resume(recursions: list[BoundRecursion], state: Any, x: Tensor) -> list[Tensor]:
    """Split a caller's state, ``(..., size, freq)``, among the recursions; None starts them."""
    if state is None:
        return [recursion.first_state() for recursion in recursions]
    sizes = [recursion.state_size for recursion in recursions]
    shape = (*recursions[0].leading, sum(sizes), x.shape[-2])
    checks.check_state(state, shape, x)
    return list(flatten_batch(state, recursions[0].leading, 2).split(sizes, dim=1))


def suspend(states: list[Tensor], leading: tuple[int, ...]) -> Tensor:
    state = torch.cat(states, dim=1) if states[1:] else states[0]
    return state.reshape(*leading, *state.shape[1:])
