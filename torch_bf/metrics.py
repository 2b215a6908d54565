"""Differentiable measures in dB: SI-SDR, and the paper's two on ``(..., channel, time)``.

Each of those two is a mean over segments in which speech is active, of a ratio of energies summed
over the channels. A last partial segment is left out, a segment's ratio is held within ±150 dB, and
an item with no active segment scores 0. ``lengths`` counts each item's samples in a padded batch.
"""

from typing import Any

import torch
from torch import Tensor

from torch_bf.padding import within

__all__ = ["seg_ddr", "seg_dir", "si_sdr"]

_SMALLEST_RATIO = 1e-15


def _segment_energy(waveform: Tensor, size: int) -> Tensor:
    whole = waveform.shape[-1] // size * size
    return waveform[..., :whole].unflatten(-1, (-1, size)).square().sum((-3, -1))


def _decibels(above: Tensor, below: Tensor) -> Tensor:
    floor = (above + below).detach() * _SMALLEST_RATIO
    floor = floor.clamp(min=torch.finfo(floor.dtype).tiny ** 0.8)
    return 10 * (above.maximum(floor).log10() - below.maximum(floor).log10())


def _segmental_ratio(
    signal: Tensor, error: Tensor, desired: Tensor, size: int, active_db: float, lengths: Any
) -> Tensor:
    if lengths is not None:
        inside = within(torch.as_tensor(lengths) // size * size, desired)[..., None, :]
        signal, error, desired = (torch.where(inside, x, 0) for x in (signal, error, desired))
    energy = _segment_energy(desired.detach(), size)
    active = (energy > 0) & (energy >= energy.amax(-1, keepdim=True) * 10 ** (-active_db / 10))
    ratio = _decibels(_segment_energy(signal, size), _segment_energy(error, size))
    return torch.where(active, ratio, 0).sum(-1) / active.sum(-1).clamp(min=1)


def _segment_size(sample_rate: int, seconds: float, **waveforms: Tensor) -> int:
    size = round(sample_rate * seconds)
    shapes = {tuple(waveform.shape[-2:]) for waveform in waveforms.values()}
    usable = all(w.is_floating_point() and w.ndim >= 2 for w in waveforms.values())
    if not usable or len(shapes) > 1 or not 0 < size <= shapes.pop()[-1]:
        found = ", ".join(f"{name} {w.dtype} {tuple(w.shape)}" for name, w in waveforms.items())
        raise ValueError(
            "expected real waveforms of the same (channel, time), at least one segment of "
            f"{size} samples long; found {found}"
        )
    return size


def si_sdr(estimate: Tensor, target: Tensor, *, lengths: Any = None) -> Tensor:
    """Scale-invariant signal-to-distortion ratio: ``10 log10(‖αt‖² / ‖e − αt‖²)``, α = e·t / ‖t‖².

    Both are ``(..., time)``, and the result is ``(...)``. It is held within ±150 dB, and is 0 where
    the estimate is silent.
    """
    real = estimate.is_floating_point() and target.is_floating_point()
    if not real or not estimate.ndim or estimate.shape[-1:] != target.shape[-1:]:
        raise ValueError(
            f"expected real waveforms of one length; found {estimate.dtype} "
            f"{tuple(estimate.shape)} and {target.dtype} {tuple(target.shape)}"
        )
    if lengths is not None:
        lengths = torch.as_tensor(lengths)  # They count from the first axis, as a batch's do.
        further = max(estimate.ndim, target.ndim) - 1 - lengths.ndim
        inside = within(lengths.view(*lengths.shape, *[1] * further), target)
        estimate, target = (torch.where(inside, x, 0) for x in (estimate, target))
    energy = target.square().sum(-1, keepdim=True)
    part = target * (estimate * target).sum(-1, keepdim=True) / torch.where(energy > 0, energy, 1)
    return _decibels(part.square().sum(-1), (estimate - part).square().sum(-1))


def seg_dir(
    d_hat: Tensor,
    v_hat: Tensor,
    d: Tensor | None = None,
    *,
    sample_rate: int = 16000,
    segment: float = 0.05,
    active_db: float = 30.0,
    lengths: Any = None,
) -> Tensor:
    """Segmental desired-to-interference ratio: the mean of ``10 log10(Σ|d̂|² / Σ|v̂|²)``.

    ``d_hat`` and ``v_hat`` are the desired signal and the interference after the same filters.
    Segments last ``segment`` seconds and are active within ``active_db`` of the loudest of ``d``.
    Without ``d``, ``d_hat`` decides; pass it to compare methods on the same segments.
    """
    d = d_hat if d is None else d
    size = _segment_size(sample_rate, segment, d_hat=d_hat, v_hat=v_hat, d=d)
    return _segmental_ratio(d_hat, v_hat, d, size, active_db, lengths)


def seg_ddr(
    d: Tensor,
    d_hat: Tensor,
    *,
    sample_rate: int = 16000,
    segment: float = 0.05,
    active_db: float = 30.0,
    lengths: Any = None,
) -> Tensor:
    """Segmental desired-to-distortion ratio: the mean of ``10 log10(Σ|d|² / Σ|d̂ − d|²)``."""
    size = _segment_size(sample_rate, segment, d=d, d_hat=d_hat)
    return _segmental_ratio(d, d_hat - d, d, size, active_db, lengths)
