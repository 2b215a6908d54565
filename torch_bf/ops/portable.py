"""The portable backend: a step run on tensors, over many frames at once if it is linear.

Values are ``(batch, freq, time, rows, columns)``.
"""

from typing import Any

import torch
from torch import Tensor

from torch_bf.ops.packing import pack, unpack
from torch_bf.ops.recursion import ALL_CHANNELS, Frame, Operands, Options, Recursion
from torch_bf.ops.tensor_algebra import TensorAlgebra
from torch_bf.ops.transforms import is_transformed
from torch_bf.precision import guarded, product

SCAN_FRAMES = 16
# Per-frame SCMs exist for one block of time at once; this many entries bound a block.
BLOCK_ENTRIES = {"cpu": 2**20, "other": 2**25}


def scan(keep: Tensor, increment: Tensor, start: Tensor) -> Tensor:
    """All ``s[t] = keep[t] · s[t−1] + increment[t]`` along axis 2 of real 4-axis tensors.

    Short runs are solved by one product with their matrix of decays, and the runs' ends by the
    same scan. Nothing is divided, so ``keep`` may be 0.
    """
    frames = increment.shape[2]
    if frames == 1:
        return keep * start + increment
    size = min(frames, SCAN_FRAMES)
    padding = (0, 0, 0, -frames % size)
    keep = torch.nn.functional.pad(keep, padding, value=1.0).unflatten(2, (-1, size))
    increment = torch.nn.functional.pad(increment, padding).unflatten(2, (-1, size))
    rows = torch.arange(size, device=keep.device)[:, None]
    # Column 0 decays the run's start, and column j the increment of frame j − 1.
    decays = torch.where(rows >= torch.arange(size + 1, device=keep.device), keep, 1.0)
    decays = _running_product(decays).tril(1)
    within = product(decays[..., 1:], increment)
    if frames > size:
        ends = scan(decays[:, :, :-1, -1, :1], within[:, :, :-1, -1], start)
        start = torch.cat([start, ends], dim=2)
    return (within + decays[..., :1] * start[:, :, :, None]).flatten(2, 3)[:, :, :frames]


def _running_product(factors: Tensor) -> Tensor:
    """``cumprod`` over axis −2, whose own backward pass would synchronise to look for zeros."""
    if not factors.requires_grad and not is_transformed():
        return factors.cumprod(-2)
    shift = 1
    while shift < factors.shape[-2]:
        earlier = torch.nn.functional.pad(factors[..., :-shift, :], (0, 0, shift, 0), value=1.0)
        factors, shift = factors * earlier, 2 * shift
    return factors


class TensorFrame(TensorAlgebra, Frame):
    def __init__(
        self,
        options: Options,
        signals: list[Tensor],
        values: dict[str, Tensor],
        state: dict[str, Tensor],
        limits: torch.dtype,
    ) -> None:
        super().__init__(signals[0].real.dtype, signals[0].device)
        self.use_limits_of(limits)
        self.options, self._values, self._state = options, values, state
        self.x = self.finite(signals[0])
        self.target = self.finite(signals[1]) if options.apply_to else self.x
        self.history: dict[str, Tensor] = {}

    def setting(self, name: str) -> Tensor:
        return self._values[name]

    def constant(self, name: str) -> Tensor:
        return self._values[name]

    def previous(self, name: str) -> Tensor:
        return self._state[name]

    def carry(self, name: str, value: Tensor) -> None:
        self.history[name] = value

    def accumulate(self, name: str, keep: Any, increment: Tensor) -> Tensor:
        increment = increment.expand(*self.x.shape[:3], 1, 1)
        self.carry(name, self._scan(keep, increment, self._state[name]))
        return self.history[name]

    def accumulate_outer(self, name: str, keep: Tensor, gain: Tensor, x: Tensor) -> Tensor:
        outer = torch.view_as_real((gain * x) * x.mH)
        parts = self._scan(keep, outer, torch.view_as_real(self._state[name]))
        self.carry(name, torch.view_as_complex(parts.contiguous()))
        return self.history[name]

    def _scan(self, keep: Any, increment: Tensor, start: Tensor) -> Tensor:
        flat = increment.flatten(3)
        keep = keep[..., 0] if isinstance(keep, Tensor) else flat.new_full((1, 1, 1, 1), keep)
        keep = keep.expand(-1, -1, flat.shape[2], 1)
        return scan(keep, flat, start.flatten(3)).reshape(increment.shape)


def _last_frame(history: Tensor, before: Tensor, remaining: Tensor | None) -> Tensor:
    """Each item's state after its last real frame of a block."""
    if remaining is None:
        return history[:, :, -1:]
    index = (remaining - 1).clamp(0, history.shape[2] - 1).expand_as(before)
    return torch.where(remaining > 0, history.take_along_dim(index, dim=2), before)


def _output_rows(result: Any, options: Options) -> Tensor:
    if isinstance(result, list):
        return torch.cat(result, dim=-1).flatten(-2)
    reference = options.reference
    return result.flatten(-2) if reference == ALL_CHANNELS else result[..., reference, :]


def run(
    recursion: Recursion, options: Options, operands: Operands, limits: torch.dtype | None = None
) -> tuple[Tensor, Tensor]:
    """``limits`` is the precision that the results must fit, if narrower than the operands'."""
    inputs, constants, state, lengths = operands
    if (wide := guarded(state)) is not state:  # Steps multiply matrices, which TF32 would round.
        widened = Operands([*map(guarded, inputs)], guarded(constants), wide, lengths)
        output, last = run(recursion, options, widened, state.dtype)
        kind = inputs[0].dtype if output.is_complex() else state.dtype
        return output.to(kind), last.to(state.dtype)
    layout = recursion.layout(options)
    batch, channels, bins, frames = inputs[0].shape
    block = 1
    if layout.linear:
        entries = BLOCK_ENTRIES["cpu" if state.device.type == "cpu" else "other"]
        block = max(4 * SCAN_FRAMES, entries // max(1, batch * bins * channels**2))
    # Splitting once keeps the backward pass linear in time, which slicing each block would not.
    pieces = [tensor.permute(0, 2, 3, 1)[..., None].split(block, dim=2) for tensor in inputs]
    fixed = {name: v[:, :, None] for name, v in unpack(layout.constants, constants).items()}
    carried = {name: v[:, :, None] for name, v in unpack(layout.state, state).items()}
    signal_count, outputs = 1 + options.apply_to, []
    for index in range(len(pieces[0])):
        parts = [piece[index if len(piece) > 1 else 0] for piece in pieces]
        remaining = None if lengths is None else lengths.view(-1, 1, 1, 1, 1) - index * block
        if remaining is not None:
            time = torch.arange(parts[0].shape[2], device=state.device).view(-1, 1, 1)
            parts = [torch.where(time < remaining, part, 0.0) for part in parts]
        values = {**fixed, **dict(zip(layout.settings, parts[signal_count:], strict=True))}
        frame = TensorFrame(options, parts[:signal_count], values, carried, limits or state.dtype)
        with torch.autocast(state.device.type, enabled=False):
            outputs.append(_output_rows(recursion.step(frame), options))
        carried = {n: _last_frame(frame.history[n], v, remaining) for n, v in carried.items()}
    output = torch.cat(outputs, dim=2).permute(0, 3, 1, 2)
    if lengths is not None:
        inside = torch.arange(frames, device=state.device) < lengths.view(-1, 1, 1, 1)
        output = torch.where(inside, output, 0.0)
    final = {name: value[:, :, 0] for name, value in carried.items()}
    return output, pack(layout.state, final, state.new_zeros(batch, bins))
