"""The presets' last stages, which give way where filtering would do more harm than good."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_bf.audio.fades import unfaded
from torch_bf.audio.microphones import silent_frames
from torch_bf.audio.stage import Context, Stage
from torch_bf.ops.portable import scan
from torch_bf.ops.whole import huge, power

PATCH_BINS, QUANTILE = 8, 0.05
# Between these levels of what was removed, in dB over the output, it turns from noise into the
# filter's own error. The input is clean if its floor is also between the next two.
OWN_ERROR_DB, CLEAN_FLOOR_DB = (-8.0, -13.0), (-20.0, -30.0)
LIVE_OWN_ERROR_DB = (-10.0, -14.0)
MOST_GIVEN_BACK, LIVE_MOST_GIVEN_BACK = 0.85, 0.75
FORGETTING = 0.995  # Per 10 ms.


def _ramp(part: Tensor, whole: Tensor, decibels: tuple[float, float]) -> Tensor:
    """0 where the ratio of two energies is the first level or more, and 1 from the second on."""
    tiny = 1 / huge(part.dtype)
    level = 10 * ((part + tiny) / (whole + tiny)).log10()
    return ((level - decibels[0]) / (decibels[1] - decibels[0])).clamp(0, 1)


def _floor_energy(level: Tensor, heard: Tensor) -> Tensor:
    """Of a steady Gaussian noise that has the low quantile of each band, over all of its frames.

    ``level`` is ``(batch, channel, time, freq)``. Even unbroken speech leaves gaps between
    harmonics, in which the noise shows.
    """
    bins = level.shape[-1] // PATCH_BINS * PATCH_BINS
    points = torch.where(heard[..., None], level[..., :bins], torch.inf)
    ranked = points.unflatten(-1, (-1, PATCH_BINS)).transpose(2, 3).flatten(-2).sort()[0]
    count = heard.sum(-1)[..., None, None] * PATCH_BINS
    low = ranked.take_along_dim((count * QUANTILE).long(), -1).nan_to_num(0, 0, 0)
    return (low * count).sum(2, keepdim=True) / -math.log(1 - QUANTILE)


def _energy(x: Tensor) -> Tensor:
    return power(x.detach()).sum((-2, -1), keepdim=True)


def _floor(x: Tensor) -> Tensor:
    level = power(x.detach())
    return _floor_energy(level.mT, ~silent_frames(level))


class OfflineRestraint(Stage):
    """Clean input keeps most of what dereverberation alone gave.

    Also, a tracker takes speech without a pause for noise if it has heard nothing else. So from a
    short clip, no more is removed than its noise floor can account for. That holds in full
    up to ``doubted`` seconds, and not at all from twice that.
    """

    causal = False

    def __init__(self, window: int, hop: int, root: bool, doubted: float = 2.0) -> None:
        super().__init__(window, hop, root)
        self.doubted = doubted

    def config(self) -> dict[str, Any]:
        return {**super().config(), "doubted": self.doubted}

    def _short_share(self, y: Tensor, mixture: Tensor, context: Context) -> Tensor | None:
        assert self.stft is not None
        least, most = (
            round(n * self.doubted * context.sample_rate / self.stft.hop) for n in (1, 2)
        )
        frames = y.real.new_full((1,), y.shape[-1])
        if context.lengths is not None:
            frames = self.stft.frame_count(context.lengths).to(frames.dtype)
        elif y.shape[-1] >= most:
            return None
        head = mixture[..., :most]
        share = _floor(head) / _energy(head - y[..., :most]).clamp(min=1 / huge(y.dtype))
        # Under a second, even the floor is mostly speech.
        share = share * (frames * self.stft.hop / context.sample_rate).clamp(max=1).view(
            -1, 1, 1, 1
        )
        return torch.maximum(share, ((frames - least) / (most - least)).view(-1, 1, 1, 1)).clamp(
            0, 1
        )

    def forward(self, x: Tensor, context: Context) -> Tensor:
        stft = self.stft
        assert stft is not None
        y, mixture = context.at_reference(x), context.at_reference(context.mixture)
        other = None if context.apply_to is None else context.at_reference(context.apply_to)
        if context.before_filter is not None:
            gentle, gentle_other = context.before_filter
            gentle, few = stft(gentle), (mixture * unfaded(mixture))[..., ::4]
            back = _ramp(_energy(gentle - y), _energy(y), OWN_ERROR_DB)
            if context.first_result is not None:  # On clean input, the first round errs less.
                before, after = (signal.detach()[:, None] for signal in context.first_result)
                energies = [part.square().sum(-1, keepdim=True) for part in (before - after, after)]
                back = torch.maximum(back, _ramp(energies[0], energies[1], OWN_ERROR_DB))
            back = MOST_GIVEN_BACK * back * _ramp(_floor(few), _energy(few), CLEAN_FLOOR_DB)
            y = y + (gentle - y) * back
            if other is not None and gentle_other is not None:
                other = other + (stft(gentle_other) - other) * back
        if (share := self._short_share(y, mixture, context)) is not None:
            y = mixture + (y - mixture) * share
            if other is not None and context.unfiltered is not None:
                before = context.at_reference(stft(context.unfiltered))
                other = before + (other - before) * share
        context.apply_to = None if other is None else other.clone()
        return y


def given_back(energies: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """From ``(2, item, time, 1)``, what was removed and the output, and their running sums."""
    sums = scan(energies.new_full((1, 1, energies.shape[2], 1), FORGETTING), energies, state)
    return LIVE_MOST_GIVEN_BACK * _ramp(sums[0], sums[1], LIVE_OWN_ERROR_DB), sums[:, :, -1:]


class LiveRestraint(Stage):
    """While little has lately been removed, the input is clean, and most of that is put back."""

    def stream(self, x: Tensor, state: Any, context: Context) -> tuple[Tensor, Any]:
        y = context.at_reference(x)
        removed = context.at_reference(context.mixture) - y
        energies = power(torch.stack([removed, y]).detach()).sum(-2).reshape(2, -1, y.shape[-1], 1)
        back, state = given_back(energies, 0 * energies[:, :, :1] if state is None else state)
        back = back.view(*y.shape[:-2], 1, -1)
        if context.apply_to is not None and context.unfiltered is not None and self.stft:
            other, before = map(
                context.at_reference, (context.apply_to, self.stft(context.unfiltered))
            )
            context.apply_to = other + (before - other) * back
        return y + removed * back, state
