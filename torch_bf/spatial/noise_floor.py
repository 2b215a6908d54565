"""The level of the noise: a low quantile where it is steady, and a running minimum where not."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from torch_bf.ops.whole import huge, power, ramp
from torch_bf.spatial.levels import (
    along_time,
    band_levels,
    low_power,
    mean_where,
    silent_frames,
    smoothed,
)

FLOOR_QUANTILE, LOUD_DB = 0.1, (3.0, 9.0)
PATCH_BINS, PATCH_QUANTILE = 8, 0.05
# Frames, 10 ms each, on either side of a point, in which the noise's level is sought.
FLOOR_REACH = 100
# A fade lasts at most so many frames. Between these depths, in dB, a rise begins to count as one.
FADE_FRAMES, FADE_DB = 200, (25.0, 35.0)


def low_quantile(values: Tensor, counted: Tensor, share: float = FLOOR_QUANTILE) -> Tensor:
    """Along the last axis, which is kept. Infinite where nothing counts."""
    ranked = torch.where(counted, values, torch.inf).sort()[0]
    return ranked.take_along_dim((counted.sum(-1, keepdim=True) * share).long(), -1)


def loud_points(power: Tensor, decibels: tuple[float, float] = LOUD_DB) -> Tensor:
    """0 to 1 between these levels over each frequency's floor, which a steady noise sets."""
    heard = power > 1 / huge(power.dtype)
    floor = low_quantile(smoothed(power, 2)[..., ::3], heard[..., ::3])
    share = (10 * (power / floor).log10() - decibels[0]) / (decibels[1] - decibels[0])
    return share.nan_to_num(0).clamp(0, 1)


def running_floor(levels: Tensor, heard: Tensor, reach: int) -> Tensor:
    """The least level, in dB, of the frames within reach that are heard."""
    return 1e3 - along_time(max_pool1d, torch.where(heard, 1e3 - levels, 0), reach)


def steady_noise_energy(x: Tensor) -> Tensor:
    """``(batch, channel, 1, 1)``, of a Gaussian noise that has each band's low quantile.

    It serves where a running floor cannot: even unbroken speech leaves gaps between harmonics.
    """
    level = power(x.detach())
    heard, bins = ~silent_frames(level), level.shape[-2] // PATCH_BINS * PATCH_BINS
    points = level.mT[..., :bins].unflatten(-1, (-1, PATCH_BINS)).transpose(2, 3).flatten(-2)
    counted = heard.repeat_interleave(PATCH_BINS, -1)[:, :, None]
    low = low_quantile(points, counted, PATCH_QUANTILE).nan_to_num(0, 0, 0)
    return low.sum(2, keepdim=True) * counted.sum(-1, keepdim=True) / -math.log(1 - PATCH_QUANTILE)


def _floor(level: Tensor, working: Tensor) -> Tensor:
    """The noise's level in dB, ``(batch, time)``.

    A running minimum and then a running maximum of each band's level follow fades and jumps, but
    not speech.
    """
    heard = working.any(1)
    mean = (level * working[..., None]).sum(1) / working.sum(1).clamp(min=1)[..., None]
    share = along_time(avg_pool1d, heard.to(mean.dtype), 2).clamp(min=0.1)
    smooth = along_time(avg_pool1d, mean.mT, 2) / share[:, None]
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
