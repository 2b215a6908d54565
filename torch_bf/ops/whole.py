"""Tensor pieces of the methods that sum over all of time, one frequency bin at a time.

Signals here are ``(batch, freq, channel, time)``.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_bf.ops.tensor_algebra import identity_like, trace
from torch_bf.ops.transforms import is_transformed
from torch_bf.precision import weighted_outer_sum, widest

# Bins go through in blocks whose largest tensor has about this many entries.
BLOCK_ENTRIES = {"cpu": 2**20, "other": 2**27}


def huge(dtype: torch.dtype) -> float:
    """Powers outside (1 / huge, huge) count as silence, as in the recursions."""
    return float(torch.finfo(dtype).tiny ** -0.8)


def power(x: Tensor) -> Tensor:
    real, imaginary = x.real, x.imag
    if is_transformed():
        return torch.addcmul(real * real, imaginary, imaginary)
    return (real * real).addcmul_(imaginary, imaginary)  # Faulting in memory costs more than this.


def ramp(values: Tensor, zero_at: float, one_at: float) -> Tensor:
    return ((values - zero_at) / (one_at - zero_at)).clamp(0, 1)


def total_power(x: Tensor, axis: int) -> Tensor:
    """The power summed over an axis, with no gradient. A GPU takes it in one pass."""
    x = x.detach()
    return torch.linalg.vector_norm(x, dim=axis).square() if x.is_cuda else power(x).sum(axis)


def heard_points(x: Tensor, lengths: Tensor | None) -> Tensor:
    """``(batch, freq, time)``: false for silence, padding and points that are not finite."""
    level = total_power(x, -2)
    heard = (level > 1 / huge(x.dtype)) & (level < huge(x.dtype))
    if lengths is not None:
        heard = heard & (torch.arange(x.shape[-1], device=x.device) < lengths[:, None, None])
    return heard


def audible(x: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    """``x`` with zeros where it is not heard, and :func:`heard_points`."""
    heard = heard_points(x, lengths)
    return torch.where(heard[..., None, :], x, 0), heard


def peak_scale(x: Tensor) -> Tensor:
    """Each bin's greatest norm, or 1, with no gradient."""
    peak = power(x.detach()).sum(-2, keepdim=True).amax(-1, keepdim=True)
    return torch.where(peak > 0, peak, 1).sqrt()


def normalised(x: Tensor, heard: Tensor) -> Tensor:
    """Frames of unit norm. They are scaled first, since a faint one's gradient would overflow."""
    for tracked in (False, True):
        level = power(x if tracked else x.detach()).sum(-2, keepdim=True)
        x = x * torch.where(heard, level, 1).rsqrt()
    return x


def weighted_covariance(x: Tensor, weights: Tensor, other: Tensor | None = None) -> Tensor:
    """``Σ w x otherᴴ``, summed in the input's precision and returned in double."""
    return widest(weighted_outer_sum(x, weights, other))


def least_loading(dtype: torch.dtype) -> float:
    """Covers the rounding of a covariance, so that a singular one can still be factorised."""
    return 16 * torch.finfo(dtype).eps


def loaded_factor(matrix: Tensor, loading: Tensor | float) -> tuple[Tensor, Tensor]:
    """The Cholesky factor after loading, which is the identity where it does not exist."""
    identity = identity_like(matrix)
    matrix = matrix + loading * trace(matrix) / matrix.shape[-1] * identity
    factor, failure = torch.linalg.cholesky_ex(matrix.detach())
    ready = (failure == 0)[..., None, None]
    if matrix.requires_grad or is_transformed():  # A failed factor would put NaN in the gradient.
        return torch.linalg.cholesky_ex(torch.where(ready, matrix, identity))[0], ready
    return torch.where(ready, factor, identity), ready


def loaded_solve(matrix: Tensor, right: Tensor, loading: Tensor | float) -> Tensor:
    """``(matrix + loading · its mean diagonal)⁻¹ right``, or zeros where that is singular."""
    factor, ready = loaded_factor(matrix, loading)
    return factor_solve(factor, torch.where(ready, right, 0))


def factor_solve(factor: Tensor, right: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)


def blocks_of_bins(entries_per_bin: int, *tensors: Any) -> Iterator[tuple[Any, ...]]:
    """A few bins of each at a time, which keeps memory small and the CPU's cache warm."""
    most = BLOCK_ENTRIES["cpu" if tensors[0].device.type == "cpu" else "other"]
    size = max(1, most // max(1, entries_per_bin))
    count = -(-tensors[0].shape[1] // size)
    parts = [[t] * count if t is None or t.shape[1] == 1 else t.split(size, 1) for t in tensors]
    return zip(*parts, strict=True)


def in_blocks_of_bins(
    run: Callable[..., Tensor], entries_per_bin: int, *tensors: Tensor | None
) -> Tensor:
    outputs = [run(*block) for block in blocks_of_bins(entries_per_bin, *tensors)]
    return torch.cat(outputs, 1) if outputs[1:] else outputs[0]
