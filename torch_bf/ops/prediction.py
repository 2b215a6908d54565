"""Weighted prediction error (WPE): take from each frame what earlier frames predict of it.

Signals are ``(batch, freq, channel, time)``, and settings ``(batch, freq, 1)``.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bf.ops import recycling, whole
from torch_bf.ops.cuda import prediction as on_cuda
from torch_bf.precision import product

# A smaller floor would let a weight times a signal's square overflow.
LEAST_FLOOR, IDLE_FLOOR = 1e-12, 1e-9


# x, the first iteration's power if it is given, the loading and the floor.
Operands = tuple[Tensor, Tensor | None, Tensor, Tensor]


class Taps(NamedTuple):
    taps: int
    delay: int

    @property
    def reach(self) -> int:
        return self.taps + self.delay - 1

    def stacked(self, x: Tensor) -> Tensor:
        """The frames that predict each frame after the first ``reach``, as more channels."""
        frames = x.shape[-1] - self.reach
        return torch.cat([x[..., tap : tap + frames] for tap in range(self.taps)], -2)


def inverse_power(power: Tensor, heard: Tensor, floor: Tensor) -> Tensor:
    """Relative to each bin's peak, and zero in silence."""
    power = torch.where(heard, power, 0)
    peak = power.amax(-1, keepdim=True)
    usable = peak > 1 / whole.huge(power.dtype)
    power = power / torch.where(usable, peak, 1)
    if floor.requires_grad:  # Too low to bind, it learns as if it were added, and so can rise.
        power = power + (floor - floor.detach()) * (floor < IDLE_FLOOR)
    return heard / torch.maximum(power, floor)


def _shifted(x: Tensor, frames: Tensor | None) -> Tensor:
    """Each item later by its number of frames, or earlier, with zeros where it has nothing."""
    if frames is None:
        return x
    index = torch.arange(1, 1 + x.shape[-1], device=x.device) - frames[:, None, None, None]
    return pad(x, (1, 1)).take_along_dim(index.clamp(0, x.shape[-1] + 1), -1)


class Problem(NamedTuple):
    """What holds for all bins. ``later`` adds to each item's delay."""

    lengths: Tensor | None
    later: Tensor | None
    taps: Taps
    iterations: int

    def past(self, x: Tensor) -> Tensor:
        """Each channel's delayed copies, the youngest first, as more channels."""
        (count, _), frames = self.taps, x.shape[-1]
        x = pad(_shifted(x, self.later), (self.taps.reach, 0))
        copies = [x[..., tap : tap + frames] for tap in reversed(range(count))]
        return torch.stack(copies, -2).flatten(-3, -2)

    def folded(self, past: Tensor) -> Tensor:
        """The adjoint of :meth:`past`."""
        (count, _), frames = self.taps, past.shape[-1]
        copies = past.unflatten(-2, (-1, count)).unbind(-2)
        total = copies[0].new_zeros(*copies[0].shape[:-1], self.taps.reach + frames)
        for tap, copy in enumerate(reversed(copies)):
            total[..., tap : tap + frames] += copy
        return _shifted(total[..., -frames:], None if self.later is None else -self.later)

    def entries_per_bin(self, x: Tensor) -> int:
        batch, _, channels, frames = x.shape
        return batch * channels * self.taps.taps * max(frames, channels * self.taps.taps)


def on_tensors(
    problem: Problem, *operands: Any, target: Tensor | None = None, keeps: bool = False
) -> tuple[Tensor, Tensor | None]:
    """The output for ``x, power, loading, floor`` and, with ``keeps``, the solutions.

    Those are ``(batch, freq, iteration, unknown + channel, unknown)``: the Cholesky factor of the
    covariance above the filter, or zeros where there is none.
    """
    solutions: list[Tensor] = []

    def block(x: Tensor, power: Any, loading: Tensor, floor: Tensor, target: Any) -> Tensor:
        x, heard = whole.audible(x, problem.lengths)
        scale, kept = whole.peak_scale(x), []
        y = x = x / scale
        both = torch.cat([problem.past(x), x], -2)
        past = both[..., : -x.shape[-2], :]
        for _ in range(problem.iterations):
            power = whole.power(y).sum(-2) if power is None else power
            sums = whole.weighted_covariance(past, inverse_power(power, heard, floor), both)
            covariance, cross = sums.split([past.shape[-2], x.shape[-2]], -1)
            factor, ready = whole.loaded_factor(covariance, loading[..., None])
            filters = whole.factor_solve(factor, torch.where(ready, cross, 0)).to(x.dtype).mH
            y, power = x - product(filters, past), None
            if keeps:
                kept.append(torch.cat([(factor * ready).to(x.dtype), filters], -2))
        if keeps:
            solutions.append(torch.stack(kept, 2))
        if target is not None:
            target = whole.audible(target, problem.lengths)[0] / scale
            y = target - product(filters, problem.past(target))
        return torch.where(heard[..., None, :], y * scale, 0)

    y = whole.in_blocks_of_bins(block, problem.entries_per_bin(operands[0]), *operands, target)
    return y, torch.cat(solutions, 1) if keeps else None


def in_kernel(problem: Problem, *operands: Any, keeps: bool = False) -> tuple[Tensor, Tensor]:
    """As :func:`on_tensors`, in the fused kernel of x's device, and without gradients."""
    (x, power, loading, floor), (taps, delay) = operands, problem.taps
    batch, bins, channels, frames = x.shape
    rows = keeps * (taps + 1) * channels
    kept = x.new_zeros(batch, bins, problem.iterations, rows, taps * channels)
    if x.is_cuda:
        return on_cuda.dereverberate(problem, operands, kept), kept
    from torch_bf.ops.cpu import per_bin, prediction

    given = x.real.new_empty(0, 0, 0) if power is None else power
    counts = torch.full((batch,), frames) if problem.lengths is None else problem.lengths
    delays = torch.full((batch,), delay) + (0 if problem.later is None else problem.later)
    tensors = (x.resolve_conj(), given, loading[..., 0], floor[..., 0], counts, delays)
    y = recycling.empty(x, tuple(x.shape), x.dtype)
    settings = (taps, problem.iterations), whole.huge(x.dtype)
    per_bin.over_bins(prediction.dereverberate, batch * bins, *tensors, *settings, y, kept)
    return y, kept
