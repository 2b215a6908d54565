"""Causal weighted prediction error (WPE), on signals ``(batch, freq, channel, time)``."""

import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bf.ops import whole
from torch_bf.ops.dispatch import scan
from torch_bf.ops.prediction import LEAST_FLOOR, Taps
from torch_bf.precision import product, widest

# A filter fitted to few frames predicts noise of its own. Between these numbers of frames for each
# unknown, its output comes to be held to the input's power.
DOUBTED_FRAMES = (3.0, 1.5)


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


def _no_louder(y: Tensor, x: Tensor, share: Tensor) -> Tensor:
    after, before = (whole.power(signal).sum(-2) for signal in (y, x))
    is_louder = (after > before) & (before > 1 / whole.huge(x.dtype))
    scale = torch.where(is_louder, after, 1).detach()
    after, before = (torch.where(is_louder, part / scale, 1) for part in (after, before))
    return y * (1 + share * ((before / after).sqrt() - 1))[..., None, :]


class _Solving(NamedTuple):
    """Filters frames and adds them to the sums, from which a filter is solved now and then."""

    taps: Taps
    interval: int
    loading: Tensor
    state: OnlineState
    joined: Tensor  # The recent frames, and then the new ones.
    root: Tensor  # Of each new frame's weight.
    forgetting: Tensor  # The logarithm of each new frame's factor.

    def _run(self, stops: dict[int, bool | Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The output, the sums and the filter. ``stops`` says at which frames a solution is due."""
        (_, sums, filters), outputs = self.state, []
        joined, reach = self.joined, self.taps.reach
        for start, stop in itertools.pairwise([0, *stops]):
            past = self.taps.stacked(joined[..., start : stop + reach])
            now, unknowns = joined[..., start + reach : stop + reach], past.shape[-2]
            outputs.append(now - product(filters, past))
            decay = self.forgetting[..., start:stop].cumsum(-1)
            both = torch.cat([past, now], -2) * self.root[..., start:stop]
            weighted = both[..., :unknowns, :] * (decay[..., -1:] - decay).exp()[..., None, :]
            sums = sums * decay[..., -1:, None].exp() + product(weighted, both.mH)
            if (is_due := stops[stop]) is not False:
                covariance, cross = widest(sums).split([unknowns, now.shape[-2]], -1)
                solved = whole.loaded_solve(covariance, cross, self.loading).to(now.dtype).mH
                filters = solved if is_due is True else torch.where(is_due, solved, filters)
        return torch.cat(outputs, -1), sums, filters

    def from_known_phase(self, phase: Any) -> tuple[Tensor, Tensor, Tensor]:
        frames = self.root.shape[-1]
        edges = [*range(self.interval - phase, frames, self.interval), frames]
        return self._run({stop: (stop + phase) % self.interval == 0 for stop in edges})

    def from_device_phase(self, phase: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Reading the phase would wait for the device. So the frames are moved later by it, among
        others of no weight, and solutions then fall due at fixed places."""
        frames, interval = self.root.shape[-1], self.interval
        total = -(-(frames + interval - 1) // interval) * interval

        def moved(values: Tensor) -> Tensor:
            places = torch.arange(values.shape[-1] + total - frames, device=values.device)
            padded = pad(values, (interval, total - frames))
            return padded.index_select(-1, places + interval - phase)

        stops = {stop: stop <= phase + frames for stop in range(interval, total + 1, interval)}
        joined, root, forgetting = map(moved, (self.joined, self.root, self.forgetting))
        later = self._replace(joined=joined, root=root, forgetting=forgetting)
        y, sums, filters = later._run(stops)
        return y.index_select(-1, torch.arange(frames, device=y.device) + phase), sums, filters


def advance(
    x: Tensor,
    power: Tensor | None,
    settings: dict[str, Tensor],
    lengths: Tensor | None,
    taps: Taps,
    interval: int,
    phase: int | Tensor,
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
    solving = _Solving(taps, interval, loading, state, joined, root, forgetting)
    run = solving.from_known_phase if isinstance(phase, int) else solving.from_device_phase
    y, sums, filters = run(phase)
    # Each frame adds about 1 to every entry on the diagonal, so their mean counts the frames.
    added = around[..., : taps.taps].mean(-1) * root[..., 0, :].square()
    first = state.sums.diagonal(0, -2, -1).real.mean(-1)[..., None, None]
    counted = scan(forgetting.exp()[..., None], added[..., None], first)[..., 0]
    doubt = whole.ramp(counted / state.filters.shape[-1], *DOUBTED_FRAMES)
    y = torch.where(heard[..., None, :], _no_louder(y, x, doubt), 0)
    if lengths is None:
        return y, OnlineState(joined[..., frames:], sums, filters)
    last = lengths[:, None, None, None] + torch.arange(taps.reach, device=x.device)
    return y, OnlineState(joined.take_along_dim(last, -1), sums, filters)
