"""Directions from known microphone positions: steering vectors, delays and direction spectra.

Positions are ``(..., channel, 3)`` in metres, and frequencies ``(freq,)`` in Hz. Azimuth is in
degrees, from the x axis toward the y axis, and points at the source, which is far away. Leading
axes broadcast, and gradients reach the angles and the positions.
"""

import torch
from torch import Tensor

from torch_bf import functional
from torch_bf.files.arrays import SOUND_SPEED
from torch_bf.precision import product

__all__ = ["diffuse_coherence", "gcc_phat", "music", "srp_phat", "steering_vector"]
# The CPU sums this many points at once, which stay in its cache.
CACHED_POINTS = 2**18


def _check_positions(positions: Tensor) -> None:
    if positions.ndim < 2 or positions.shape[-1] != 3 or not positions.is_floating_point():
        raise ValueError(
            f"positions must be real, (..., channel, 3), found {positions.dtype} of shape "
            f"{tuple(positions.shape)}"
        )


def steering_vector(
    positions: Tensor, frequencies: Tensor, azimuth: Tensor | float, elevation: Tensor | float = 0.0
) -> Tensor:
    """``a = exp(j2πf · p·u / c)`` for the unit vector u toward the source.

    Returns:
        ``(..., freq, channel)``, relative to the origin.
    """
    _check_positions(positions)
    angles = (torch.as_tensor(one, dtype=positions.dtype) for one in (azimuth, elevation))
    around, up = torch.broadcast_tensors(*(one.to(positions.device).deg2rad() for one in angles))
    toward = torch.stack([around.cos() * up.cos(), around.sin() * up.cos(), up.sin()], -1)
    lead = (positions * toward[..., None, :]).sum(-1) / SOUND_SPEED
    phase = 2 * torch.pi * frequencies.to(lead)[:, None] * lead[..., None, :]
    return torch.complex(phase.cos(), phase.sin())


def diffuse_coherence(positions: Tensor, frequencies: Tensor) -> Tensor:
    """``Γ = sinc(2fd / c)``, of sound from all sides alike (Cook et al., 1955).

    Returns:
        ``(..., freq, channel, channel)``, complex like an SCM.
    """
    _check_positions(positions)
    gaps = positions[..., None, :] - positions[..., None, :, :]
    distances = torch.linalg.vector_norm(gaps, dim=-1)[..., None, :, :]
    coherence = torch.sinc(2 * frequencies.to(distances)[:, None, None] * distances / SOUND_SPEED)
    return coherence.to(coherence.dtype.to_complex())


def _unit(x: Tensor) -> Tensor:
    if not x.requires_grad:  # Faster, but its gradient would overflow on faint points.
        return x.sgn()
    power = x.real.square() + x.imag.square()
    heard = power > torch.finfo(power.dtype).tiny ** 0.8
    return x * (torch.where(heard, power, 1).rsqrt() * heard)


def _scm(x: Tensor | None, mask: Tensor | None, scm: Tensor | None, phase_only: bool) -> Tensor:
    if scm is not None and x is None and mask is None:
        return _unit(scm) if phase_only else scm
    if x is None or scm is not None:
        raise ValueError(
            "give a spectrogram, perhaps with a mask, or else scm; found "
            + ("neither" if x is None and scm is None else "both")
        )

    def summed(part: Tensor, weights: Tensor | None) -> Tensor:
        part = _unit(part) if phase_only and part.is_complex() else part
        return functional.spatial_covariance(part, weights)

    if not x.is_cpu or x.ndim < 3 or x.numel() <= CACHED_POINTS:
        return summed(x, mask)
    size = max(1, CACHED_POINTS * x.shape[-2] // x.numel())
    parts = x.split(size, -2)
    weights = mask if mask is None else mask.expand(*mask.shape[:-2], *x.shape[-2:]).split(size, -2)
    return torch.cat([*map(summed, parts, weights or [None] * len(parts))], -3)


def _responses(matrix: Tensor, steering: Tensor) -> Tensor:
    """``aᴴRa`` as ``(..., freq, direction)``."""
    if steering.ndim < 3 or steering.shape[-2:] != matrix.shape[-3:-1]:
        raise ValueError(
            f"steering must be (..., direction, freq, channel), with {matrix.shape[-3]} "
            f"frequencies and {matrix.shape[-1]} channels; found shape {tuple(steering.shape)}"
        )
    vectors = steering.movedim(-3, -1)
    if vectors.ndim > 3 or matrix.ndim == 3:
        return (vectors.conj() * product(matrix, vectors)).real.sum(-2)
    # One array for a batch: each frequency is one real product of packed matrices.
    outer = vectors[:, :, None] * vectors[:, None].conj()
    rows = (matrix.real + matrix.imag).flatten(-2).flatten(0, -3).transpose(0, 1)
    found = product(rows, (outer.real + outer.imag).flatten(1, 2))
    return found.transpose(0, 1).reshape(*matrix.shape[:-2], -1)


def gcc_phat(
    x: Tensor | None = None,
    mask: Tensor | None = None,
    *,
    scm: Tensor | None = None,
    upsampling: int = 1,
) -> Tensor:
    """The cross-correlation with phase transform of each pair (Knapp and Carter, 1976).

    Args:
        x: ``(..., channel, freq, time)``, with all the bins of an even window.
        mask: ``(..., freq, time)``, the weight of each point.
        scm: ``(..., freq, channel, channel)``, in place of those. Time may be a leading axis.
        upsampling: Lags per sample.

    Returns:
        ``(..., channel, channel, lag)``, with no delay at ``lags // 2``. Row m peaks later if
        microphone m hears the sound later than the column's.
    """
    cross = _scm(x, mask, scm, phase_only=True).movedim(-3, -1)
    lags = 2 * (cross.shape[-1] - 1) * upsampling
    return torch.fft.irfft(cross, lags).roll(lags // 2, -1) * upsampling


def srp_phat(
    steering: Tensor,
    x: Tensor | None = None,
    mask: Tensor | None = None,
    *,
    scm: Tensor | None = None,
) -> Tensor:
    """Steered response power with phase transform (DiBiase, 2000): the mean of ``aᴴRa / M²``.

    Args:
        steering: ``(..., direction, freq, channel)``, for the frequencies that are given.
        x, mask, scm: As for :func:`gcc_phat`, with any bins.

    Returns:
        ``(..., direction)``, which reaches 1 for a lone source in free field.
    """
    responses = _responses(_scm(x, mask, scm, phase_only=True), steering)
    return responses.mean(-2) / steering.shape[-1] ** 2


def music(
    steering: Tensor,
    x: Tensor | None = None,
    mask: Tensor | None = None,
    *,
    scm: Tensor | None = None,
    sources: int = 1,
) -> Tensor:
    """Multiple signal classification, ``1 / aᴴEEᴴa`` for the noise's subspace E (Schmidt, 1986).

    Each frequency is scaled to peak at 1 before the mean (Salvati et al., 2014).

    Args:
        steering, x, mask, scm: As for :func:`srp_phat`.
        sources: How many there are, which must be fewer than the microphones.

    Returns:
        ``(..., direction)``.
    """
    matrix, channels = _scm(x, mask, scm, phase_only=False), steering.shape[-1]
    if not 0 < sources < channels:
        raise ValueError(f"sources must lie between 1 and {channels - 1}, found {sources}")
    distances = channels - _responses(functional.principal_projector(matrix, sources), steering)
    distances = distances.clamp(min=100 * torch.finfo(distances.dtype).eps)
    return (distances.amin(-1, keepdim=True) / distances).mean(-2)
