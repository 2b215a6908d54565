"""Levels in bands and over time."""

from typing import Any

from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torch_bf.ops.whole import huge, power

NETWORK_FRAME_RATE = 100.0  # The presets' constants are per frame at this rate.
BANDS, BAND_BINS = 16, 5  # 250 Hz each, from 50 Hz to 4 kHz.
LOW_BINS, TINY = 1 + BANDS * BAND_BINS, 1e-30


def smoothed(values: Tensor, reach: int) -> Tensor:
    flat = pad(values.reshape(-1, 1, values.shape[-1]), (reach, reach), "replicate")
    return avg_pool1d(flat, 2 * reach + 1, 1).view(values.shape)


def loudest(values: Tensor, frames: int) -> Tensor:
    """The mean of the largest values along the last axis."""
    return values.topk(min(frames, values.shape[-1]))[0].mean(-1)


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


def per_sample(flags: Tensor, size: int, samples: int) -> Tensor:
    """From frames of that size, which follow one another."""
    return flags[..., None].expand(*flags.shape, size).flatten(-2)[..., :samples]


def floored_log(values: Tensor, floor: float) -> Tensor:
    return (values.relu() + floor).log()


def low_power(x: Tensor) -> Tensor:
    """``(batch, channel, time, freq)`` of a spectrogram, in the bands that give the floor."""
    return power(x.detach().mT[..., :LOW_BINS])
