"""Weighted prediction error (WPE): take from each frame what earlier frames predict of it.

Signals are ``(batch, freq, channel, time)``, and settings ``(batch, freq, 1)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bf.ops import recycling, whole
from torch_bf.precision import product, widest

# A smaller floor would let a weight times a signal's square overflow.
LEAST_FLOOR = 1e-12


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
    return heard / torch.maximum(power / torch.where(usable, peak, 1), floor)


def _past(x: Tensor, later: Tensor | None, taps: Taps) -> Tensor:
    if later is not None:
        index = torch.arange(1, 1 + x.shape[-1], device=x.device) - later[:, None, None, None]
        x = pad(x, (1, 0)).take_along_dim(index.clamp(min=0), -1)
    return taps.stacked(pad(x, (taps.reach, 0)))


def _on_tensors(
    x: Tensor,
    power: Tensor | None,
    target: Tensor | None,
    loading: Tensor,
    floor: Tensor,
    lengths: Tensor | None,
    later: Tensor | None,
    taps: Taps,
    iterations: int,
) -> Tensor:
    x, heard = whole.audible(x, lengths)
    scale = whole.peak_scale(x)
    y = x = x / scale
    past = _past(x, later, taps)
    for _ in range(iterations):
        weights = inverse_power(whole.power(y).sum(-2) if power is None else power, heard, floor)
        sums = whole.weighted_covariance(past, weights, torch.cat([past, x], -2))
        covariance, cross = sums.split([past.shape[-2], x.shape[-2]], -1)
        filters = whole.loaded_solve(covariance, cross, loading[..., None]).to(x.dtype).mH
        y, power = x - product(filters, past), None
    if target is not None:
        target = whole.audible(target, lengths)[0] / scale
        y = target - product(filters, _past(target, later, taps))
    return torch.where(heard[..., None, :], y * scale, 0)


def dereverberate(
    x: Tensor,
    power: Tensor | None,
    target: Tensor | None,
    loading: Tensor,
    floor: Tensor,
    lengths: Tensor | None,
    later: Tensor | None,
    taps: Taps,
    iterations: int,
    fused: bool,
) -> Tensor:
    """``power`` weights the first iteration. ``target`` is filtered in place of ``x``.

    ``later`` adds to each item's delay.
    """
    batch, bins, channels, frames = x.shape
    loading, floor = loading + whole.least_loading(x.dtype), floor.clamp(min=LEAST_FLOOR)
    if power is not None:
        power = power.nan_to_num(0, 0, 0).clamp(min=0)
    if x.numel() == 0:
        return x
    if not fused:
        return whole.in_blocks_of_bins(
            lambda *block: _on_tensors(*block, lengths, later, taps, iterations),  # type: ignore[call-arg]
            batch * channels * taps.taps * max(frames, channels * taps.taps),
            *(x, power, target, loading, floor),
        )
    from torch_bf.ops.cpu import per_bin, prediction

    given = x.real.new_empty(0, 0, 0) if power is None else power
    counts = torch.full((batch,), frames) if lengths is None else lengths
    delays = torch.full((batch,), taps.delay) + (0 if later is None else later)
    tensors = (x.resolve_conj(), given, loading[..., 0], floor[..., 0], counts, delays)
    y = recycling.empty(x, tuple(x.shape), x.dtype)
    per_bin.over_bins(
        prediction.dereverberate,
        batch * bins,
        *(recycling.contiguous(tensor).numpy() for tensor in tensors),
        *((taps.taps, iterations), whole.huge(x.dtype), y.numpy()),
    )
    return y


class OnlineState(NamedTuple):
    recent: Tensor  # The last ``reach`` frames.
    sums: Tensor  # Of the past with itself and with the present, side by side.
    filters: Tensor


def first_state(x: Tensor, taps: Taps) -> OnlineState:
    """The sums start at the identity, so that a few frames cannot fit the filter to themselves."""
    batch, bins, channels, _ = x.shape
    unknowns = taps.taps * channels
    sums = torch.eye(unknowns, unknowns + channels, dtype=x.dtype, device=x.device)
    recent, filters = (x.new_zeros(batch, bins, channels, n) for n in (taps.reach, unknowns))
    return OnlineState(recent, sums.expand(batch, bins, -1, -1), filters)


def advance(
    x: Tensor,
    power: Tensor | None,
    settings: dict[str, Tensor],
    lengths: Tensor | None,
    taps: Taps,
    interval: int,
    phase: int,
    state: OnlineState,
) -> tuple[Tensor, OnlineState]:
    """Causal WPE. The filter is solved anew every ``interval`` frames, ``phase`` of which passed.

    Updating the inverse in place of that diverges in single precision.
    """
    x, heard = whole.audible(x, lengths)
    frames, joined = x.shape[-1], torch.cat([state.recent, x], -1)
    around = whole.power(joined).mean(-2).unfold(-1, taps.reach + 1, 1)
    level = around.mean(-1)
    if power is not None:
        floor = settings["floor"].clamp(min=LEAST_FLOOR)
        level = torch.maximum(power.nan_to_num(0, 0, 0), floor * level)
    heard = heard & (level > 1 / whole.huge(x.dtype))
    level = torch.where(heard, level, 1)
    # In two factors, since the gradient of a faint level's inverse root would overflow.
    root = (heard * level.detach().rsqrt() * (level / level.detach()).rsqrt())[..., None, :]
    forgetting = heard * settings["alpha"].clamp(1e-6, 1).log()
    loading = settings["loading"][..., None] + whole.least_loading(x.dtype)
    sums, filters, outputs = state.sums, state.filters, []
    edges = [0, *range(interval - phase, frames, interval), frames]
    for start, stop in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        past, now = taps.stacked(joined[..., start : stop + taps.reach]), x[..., start:stop]
        outputs.append(now - product(filters, past))
        decay = forgetting[..., start:stop].cumsum(-1)
        both = torch.cat([past, now], -2) * root[..., start:stop]
        weighted = both[..., : past.shape[-2], :] * (decay[..., -1:] - decay).exp()[..., None, :]
        sums = sums * decay[..., -1:, None].exp() + product(weighted, both.mH)
        if (stop + phase) % interval == 0:
            covariance, cross = widest(sums).split([past.shape[-2], x.shape[-2]], -1)
            filters = whole.loaded_solve(covariance, cross, loading).to(x.dtype).mH
    y = torch.where(heard[..., None, :], torch.cat(outputs, -1), 0)
    if lengths is None:
        return y, OnlineState(joined[..., frames:], sums, filters)
    last = lengths[:, None, None, None] + torch.arange(taps.reach, device=x.device)
    return y, OnlineState(joined.take_along_dim(last, -1), sums, filters)
