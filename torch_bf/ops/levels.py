"""Smoothing over time, and what stands over a steady noise."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torch_bf.ops import whole

FLOOR_QUANTILE, LOUD_DB = 0.1, (3.0, 9.0)


def smoothed(values: Tensor, reach: int) -> Tensor:
    flat = pad(values.reshape(-1, 1, values.shape[-1]), (reach, reach), "replicate")
    return avg_pool1d(flat, 2 * reach + 1, 1).view(values.shape)


def loudest(values: Tensor, frames: int) -> Tensor:
    """The mean of the largest values along the last axis."""
    return values.topk(min(frames, values.shape[-1]))[0].mean(-1)


def loud_points(power: Tensor, decibels: tuple[float, float] = LOUD_DB) -> Tensor:
    """0 to 1 between these levels over each frequency's floor, which a steady noise sets."""
    heard = (power > 1 / whole.huge(power.dtype))[..., ::3]
    ranked = torch.where(heard, smoothed(power, 2)[..., ::3], torch.inf).sort()[0]
    floor = ranked.gather(-1, (heard.sum(-1, keepdim=True) * FLOOR_QUANTILE).long())
    share = (10 * (power / floor).log10() - decibels[0]) / (decibels[1] - decibels[0])
    return share.nan_to_num(0).clamp(0, 1)
