"""Levels in bands, the noise floor, and gains that undo its changes."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torch_bf.ops.whole import huge, power, ramp

NETWORK_FRAME_RATE = 100.0  # The presets' constants are per frame at this rate.
BANDS, BAND_BINS = 16, 5  # 250 Hz each, from 50 Hz to 4 kHz.
LOW_BINS, TINY = 1 + BANDS * BAND_BINS, 1e-30
PATCH_BINS, FLOOR_QUANTILE = 8, 0.05
# Frames, 10 ms each, on either side of a point, in which the noise's level is sought.
FLOOR_REACH = 100
# A fade lasts at most so many frames. Between these depths, in dB, a rise begins to count as one.
FADE_FRAMES, FADE_DB = 200, (25.0, 35.0)


def ratio_db(above: Tensor, below: Tensor) -> Tensor:
    tiny = 1 / huge(above.dtype)
    return 10 * ((above + tiny).log10() - (below + tiny).log10())


def mean_where(values: Tensor, where: Tensor) -> Tensor:
    """Over the last axis, which is kept. Zero where nothing counts."""
    return (values * where).sum(-1, keepdim=True) / where.sum(-1, keepdim=True).clamp(min=1)


def silent_frames(level: Tensor) -> Tensor:
    """``(batch, channel, time)`` from a power spectrogram."""
    return level.detach().sum(-2) <= 1 / huge(level.dtype)


def band_levels(x: Tensor) -> Tensor:
    """``(..., band)`` in dB, from a power spectrum ``(..., freq)`` with bins 50 Hz apart."""
    bands = min(BANDS, (x.shape[-1] - 1) // BAND_BINS)
    means = x[..., 1 : 1 + bands * BAND_BINS].unflatten(-1, (bands, -1)).mean(-1)
    return 10 * (means + TINY).log10()


def along_time(pool: Any, values: Tensor, reach: int) -> Tensor:
    """A running mean or maximum over the last axis, with zeros past the ends."""
    flat = pad(values.reshape(-1, 1, values.shape[-1]), (reach, reach))
    return pool(flat, 2 * reach + 1, 1).view(values.shape)


def running_floor(levels: Tensor, heard: Tensor, reach: int) -> Tensor:
    """The least level, in dB, of the frames within reach that are heard."""
    return 1e3 - along_time(max_pool1d, torch.where(heard, 1e3 - levels, 0), reach)


def steady_noise_energy(x: Tensor) -> Tensor:
    """``(batch, channel, 1, 1)``, of a Gaussian noise that has each band's low quantile.

    It serves where a running floor cannot: even unbroken speech leaves gaps between harmonics.
    """
    level = power(x.detach())
    heard, bins = ~silent_frames(level), level.shape[-2] // PATCH_BINS * PATCH_BINS
    points = torch.where(heard[..., None], level.mT[..., :bins], torch.inf)
    ranked = points.unflatten(-1, (-1, PATCH_BINS)).transpose(2, 3).flatten(-2).sort()[0]
    count = heard.sum(-1)[..., None, None] * PATCH_BINS
    low = ranked.take_along_dim((count * FLOOR_QUANTILE).long(), -1).nan_to_num(0, 0, 0)
    return (low * count).sum(2, keepdim=True) / -math.log(1 - FLOOR_QUANTILE)


def low_power(x: Tensor) -> Tensor:
    """``(batch, channel, time, freq)`` of a spectrogram, in the bands that give the floor."""
    return power(x.detach().mT[..., :LOW_BINS])


def _floor(level: Tensor, working: Tensor) -> Tensor:
    """The noise's level in dB, ``(batch, time)``.

    A running minimum and then a running maximum of each band's level follow fades and jumps, but
    not speech.
    """
    heard = working.any(1)
    mean = (level * working[..., None]).sum(1) / working.sum(1).clamp(min=1)[..., None]
    smooth = (
        along_time(avg_pool1d, mean.mT, 2)
        / along_time(avg_pool1d, heard.to(mean.dtype), 2).clamp(min=0.1)[:, None]
    )
    levels, inside = band_levels(smooth.mT).mT, heard[:, None]
    least = running_floor(levels, inside, FLOOR_REACH)
    return along_time(max_pool1d, torch.where(inside, least + 1e3, 0), FLOOR_REACH).mean(1) - 1e3


def evened(level: Tensor, working: Tensor) -> Tensor:
    """The gain, ``(batch, time)``, that holds the noise's level steady through fades and jumps."""
    floor, heard = _floor(level, working), working.any(1)
    return 10 ** (torch.where(heard, mean_where(floor, heard) - floor, 0).clamp(-60, 60) / 20)


def unfaded(x: Tensor) -> Tensor:
    """The gain, ``(batch, 1, 1, time)``, that undoes a spectrogram's fade in and fade out alone."""
    level = low_power(x)
    working = ~silent_frames(level.mT)
    floor, heard = _floor(level, working), working.any(1)
    count = heard.cumsum(-1)
    places = torch.stack([count, count[:, -1:] - count + 1]) * heard  # From each end.
    inner = (places > FADE_FRAMES // 2) & (places <= FADE_FRAMES)
    fading = heard & (places <= FADE_FRAMES) & inner.any(-1, keepdim=True)
    lift = torch.where(fading, mean_where(floor, inner) - floor, 0).clamp(0, 100)
    is_fade = ramp(lift.amax(-1, keepdim=True), *FADE_DB)
    return 10 ** ((lift * is_fade).amax(0)[:, None, None] / 20)
