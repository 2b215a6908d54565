"""Gains that undo changes of the noise's level, for the parts that would mistake them."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from torch_bf.audio.microphones import (
    BAND_BINS,
    BANDS,
    along_time,
    band_levels,
    mean_where,
    silent_frames,
)
from torch_bf.ops.whole import power

# Frames, 10 ms each, on either side of a point, in which the noise's level is sought.
FLOOR_REACH = 100
# A fade lasts at most so many frames. Between these depths, in dB, a rise begins to count as one.
FADE_FRAMES, FADE_DB = 200, (25.0, 35.0)


def low_power(x: Tensor) -> Tensor:
    """``(batch, channel, time, freq)`` of a spectrogram, in the bands that give the floor."""
    return power(x.detach().mT[..., : 1 + BANDS * BAND_BINS])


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
    least = 1e3 - along_time(max_pool1d, torch.where(inside, 1e3 - levels, 0), FLOOR_REACH)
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
    sure = (lift.amax(-1, keepdim=True) - FADE_DB[0]) / (FADE_DB[1] - FADE_DB[0])
    return 10 ** ((lift * sure.clamp(0, 1)).amax(0)[:, None, None] / 20)
