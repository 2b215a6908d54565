"""Faults of whole channels, found from how they relate: offsets in time, copies, and clicks."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bf.pipeline.deciding import may_be_any
from torch_bf.precision import product
from torch_bf.spatial.levels import mean_where

# Offsets are sought at about this rate, since the filters mind no error under a millisecond.
SEARCH_RATE = 4000
# Sound needs this long to cross a room. Whatever lags by more has another clock.
ACOUSTIC_SECONDS = 0.015
# A peak counts if it is this many deviations high, and this many times the best acoustic one.
PEAK_DEVIATIONS, PEAK_RATIO = 10.0, 3.0
SIGN_DEVIATIONS = 5.0
COPY_DB = 45.0  # A channel that another predicts to within this is a copy of it.
CLICK_DB, CLICK_SECONDS = 50.0, 0.02


def without_clicks(x: Tensor, rate: int) -> Tensor:
    """Zeroes samples far above all but the few loudest moments. No room lets a sound end so."""
    size, magnitude = round(CLICK_SECONDS * rate), x.detach().abs()
    peaks = pad(magnitude.amax(1), (0, -x.shape[-1] % size + 4 * size)).unflatten(-1, (-1, size))
    ranked = peaks.amax(-1).topk(4)[0][:, None]
    limit = torch.where(ranked[..., -1:] > 0, ranked[..., -1:] * 10 ** (CLICK_DB / 20), torch.inf)
    if not may_be_any(ranked[..., :1] > limit):
        return x
    return x * (magnitude <= limit)


def _preferred(energy: Tensor, reference: int | Tensor | None) -> Tensor:
    """Lower for the channel that others are compared with: the reference, or the first alive."""
    order = torch.arange(energy.shape[1], device=energy.device)
    if reference is not None:
        wanted = reference[:, None] if isinstance(reference, Tensor) else reference
        order = torch.where(order == wanted, -1, order)
    return order + 2 * energy.shape[1] * (energy <= 1e-4 * energy.mean(1, keepdim=True))


def _liveliness(coarse: Tensor) -> Tensor:
    """A channel's variance, or 0 if its level stands still while another's follows speech."""
    size = min(SEARCH_RATE // 10, coarse.shape[-1])
    powers = coarse.unfold(-1, size, size).var(-1, correction=0)
    # Padding and mutes would count as swings.
    heard = (powers > 0).any(1, keepdim=True)
    levels = (powers + 1e-30).log()
    swings = mean_where((levels - mean_where(levels, heard)).square(), heard)[..., 0]
    follows_speech = swings.clamp(max=1) >= 0.1 * swings.amax(1, keepdim=True).clamp(max=1)
    return powers.mean(-1) * follows_speech


def _coarse(x: Tensor, rate: int) -> Tensor:
    step = max(1, rate // SEARCH_RATE)
    return x.detach().float().unfold(-1, step, step).sum(-1)


def first_working(x: Tensor, rate: int) -> int:
    """Of one recording's channels, the one that offsets are counted from."""
    return int(_preferred(_liveliness(_coarse(x, rate)), None).argmin())


def find_offsets(x: Tensor, rate: int, most_seconds: float, reference: int | None) -> Tensor:
    """Samples by which each channel is late, ``(batch, channel)``, or 0 if sound could explain it.

    It is the peak of the cross-correlation with phase transform (Knapp and Carter, 1976).
    """
    step = max(1, rate // SEARCH_RATE)
    near = round(ACOUSTIC_SECONDS * rate / step)
    reach = min(round(most_seconds * rate), x.shape[-1] // 2) // step
    if x.shape[1] == 1 or reach <= near:
        return torch.zeros(x.shape[:2], dtype=torch.int64, device=x.device)
    coarse = _coarse(x, rate)
    anchor = _preferred(_liveliness(coarse), reference).argmin(1)[:, None, None]
    size = -(-(coarse.shape[-1] + reach) // 4096) * 4096
    phases = torch.fft.rfft(coarse, size).sgn()
    correlation = torch.fft.irfft(phases * phases.take_along_dim(anchor, 1).conj(), size)
    lags = correlation.roll(reach, -1)[..., : 2 * reach + 1].abs()
    peak, place = lags.amax(-1), lags.argmax(-1)
    acoustic = lags[..., reach - near : reach + near + 1].amax(-1)
    deviation = correlation.square().mean(-1).sqrt()
    is_offset = (peak > PEAK_RATIO * acoustic) & (peak > PEAK_DEVIATIONS * deviation)
    if may_be_any(is_offset):
        # A click, or the two ends of a hum, can make a peak. A shared sound agrees throughout.
        signs = torch.fft.irfft(phases, size)[..., : coarse.shape[-1]].sign()
        agreement = (shifted(signs, place - reach) * signs.take_along_dim(anchor, 1)).sum(-1)
        is_offset = is_offset & (agreement.abs() > SIGN_DEVIATIONS * coarse.shape[-1] ** 0.5)
    return (place - reach) * step * is_offset


def shifted(x: Tensor, offsets: Tensor) -> Tensor:
    """Each channel earlier by its offset, with zeros where it has nothing."""
    if not may_be_any(offsets):
        return x
    places = torch.arange(x.shape[-1], device=x.device) + offsets[..., None]
    inside = (places >= 0) & (places < x.shape[-1])
    return x.gather(-1, (places * inside).expand(x.shape)) * inside


def find_originals(x: Tensor, reference: int | Tensor | None) -> tuple[Tensor, Tensor]:
    """The channel that each is a multiple of, which is mostly itself, and that multiple."""
    # Differences weigh the high frequencies, at which even close microphones differ.
    slopes = x.detach()[..., 1::4] - x.detach()[..., :-1:4]
    slopes = slopes / slopes.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
    gram = product(slopes, slopes.mT)
    energy, own = gram.diagonal(dim1=1, dim2=2), torch.eye(x.shape[1], device=x.device).bool()
    alike = gram.square() > (1 - 10 ** (-COPY_DB / 10)) * energy[:, None] * energy[..., None]
    order = _preferred(torch.ones_like(energy), reference)[:, None]
    originals = torch.where(alike | own, order, 4 * x.shape[1]).argmin(-1)
    gains = gram.gather(-1, originals[..., None])[..., 0] / energy.gather(-1, originals)
    return originals, gains.nan_to_num(1)
