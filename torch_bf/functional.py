"""Stateless functions, one per equation.

An SCM or a filter matrix is ``(..., channel, channel)`` and a vector ``(..., channel)``; leading
axes broadcast, so an SCM may be per frequency or per frame. A filter W is applied as ``y = Wᴴ x``.
``gamma`` and the other settings are numbers, or tensors over the leading axes. These are the bare
equations: unlike the modules they have no guard, and a singular SCM gives NaN.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bf.padding import check_item_axes, per_item, within
from torch_bf.precision import product, weighted_outer_sum

__all__ = [
    "apply_weights",
    "estimate_noise_scm",
    "gev_mvdr_weights",
    "gev_vector",
    "lcmv_weights",
    "load_diagonal",
    "mod_pmwf_weights",
    "mvdr_weights",
    "pmwf_weights",
    "power_iteration",
    "principal_eigenvector",
    "sdw_mwf_weights",
    "spatial_covariance",
    "speech_presence",
    "update_scm",
    "ur_mwf_weights",
    "wiener_gain",
]

EIGH_MATRICES = 2**14  # At once. cuSOLVER is reported to fail past about 32,000.


def _per_matrix(setting: Tensor | float) -> Tensor | float:
    return setting[..., None, None] if isinstance(setting, Tensor) else setting


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def _solve(scm: Tensor, right: Tensor) -> Tensor:
    if scm.ndim < 2 or right.ndim < 2 or not scm.shape[-1] == scm.shape[-2] == right.shape[-2]:
        raise ValueError(
            "expected an SCM (..., channel, channel) and an operand with as many channels, "
            f"found shapes {tuple(scm.shape)} and {tuple(right.shape)}"
        )
    # Equal ranks stop torch from reading a stack of matrices as a stack of vectors.
    scm = scm.reshape((1,) * (right.ndim - scm.ndim) + scm.shape)
    right = right.reshape((1,) * (scm.ndim - right.ndim) + right.shape)
    return torch.linalg.solve_ex(scm, right)[0]


def _check_spectrogram(x: Tensor) -> None:
    if not x.is_complex() or x.ndim < 3:
        raise ValueError(
            "x must be a complex spectrogram (..., channel, freq, time), "
            f"found {x.dtype} of shape {tuple(x.shape)}"
        )


def spatial_covariance(x: Tensor, mask: Tensor | None = None, *, lengths: Any = None) -> Tensor:
    """``Φ = Σ m xxᴴ / Σ m`` over time, and zero where the mask sums to zero.

    ``x`` is ``(..., channel, freq, time)``, ``mask`` ``(..., freq, time)`` and the result
    ``(..., freq, channel, channel)``. ``lengths`` counts each item's frames in a padded batch.
    """
    _check_spectrogram(x)
    if mask is not None:
        check_item_axes("mask", tuple(mask.shape[:-2]), tuple(x.shape[:-3]))
    if lengths is not None:
        inside = within(per_item(torch.as_tensor(lengths), x.shape[:-3]), x)[..., None, :]
        x = torch.where(inside[..., None, :], x, 0)
        mask = torch.where(inside, 1.0 if mask is None else mask, 0).to(x.real.dtype)
    x = x.transpose(-3, -2).contiguous()  # The product would copy each of its operands.
    if mask is None:
        return product(x, x.mH) / max(1, x.shape[-1])
    total = mask.sum(-1, keepdim=True)
    weights = (mask / torch.where(total > 0, total, 1)).to(x.real.dtype)
    return weighted_outer_sum(x, weights)


def update_scm(scm: Tensor, x: Tensor, beta: Tensor | float, mask: Tensor | float = 1.0) -> Tensor:
    """One frame of ``Φ ← aΦ + (1 − a) xxᴴ`` with ``a = 1 − (1 − β) m``; ``x`` is a vector."""
    rate = _per_matrix((1 - beta) * mask)
    return (1 - rate) * scm + rate * x[..., :, None] * x[..., None, :].conj()


def load_diagonal(scm: Tensor, loading: Tensor | float) -> Tensor:
    """``Φ + loading · tr(Φ) / M · I``."""
    channels = scm.shape[-1]
    identity = torch.eye(channels, dtype=scm.dtype, device=scm.device)
    return scm + (loading * _trace(scm) / channels)[..., None, None] * identity


def pmwf_weights(speech_scm: Tensor, noise_scm: Tensor, gamma: Tensor | float = 0.0) -> Tensor:
    """``W = Φv⁻¹Φd / (γ + tr(Φv⁻¹Φd))``; the exact Mod-PMWF if Φd is a mixture's."""
    ratio = _solve(noise_scm, speech_scm)
    return ratio / (gamma + _trace(ratio))[..., None, None]


def mvdr_weights(speech_scm: Tensor, noise_scm: Tensor) -> Tensor:
    """``W = Φv⁻¹Φd / tr(Φv⁻¹Φd)``."""
    return pmwf_weights(speech_scm, noise_scm)


def mod_pmwf_weights(
    captured_scm: Tensor, noise_scm: Tensor, gamma: Tensor | float = 0.0
) -> Tensor:
    """``W = Φv⁻¹Φx / (γ + tr(Φv⁻¹Φx))``, the paper's approximation."""
    return pmwf_weights(captured_scm, noise_scm, gamma)


def wiener_gain(speech_scm: Tensor, noise_scm: Tensor, gamma: Tensor | float) -> Tensor:
    """``η = λ / (γ + λ)`` with ``λ = tr(Φv⁻¹Φd)``, over the leading axes."""
    snr = _trace(_solve(noise_scm, speech_scm))
    return snr / (gamma + snr)


def sdw_mwf_weights(speech_scm: Tensor, noise_scm: Tensor, gamma: Tensor | float = 1.0) -> Tensor:
    """``W = (Φd + γΦv)⁻¹ Φd``."""
    return _solve(speech_scm + _per_matrix(gamma) * noise_scm, speech_scm)


def ur_mwf_weights(captured_scm: Tensor, noise_scm: Tensor) -> Tensor:
    """``W = Φx⁻¹ (Φx − Φv)``."""
    return _solve(captured_scm, captured_scm - noise_scm)


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    pieces = matrix.reshape(-1, *matrix.shape[-2:]).split(EIGH_MATRICES)
    values, vectors = map(torch.cat, zip(*map(torch.linalg.eigh, pieces), strict=True))
    return values.reshape(matrix.shape[:-1]), vectors.reshape(matrix.shape)


def principal_projector(matrix: Tensor, rank: int) -> Tensor:
    """Onto the strongest eigenvectors. Its gradient divides only by their gaps to the others."""
    values, vectors = _eigh(matrix.detach())
    weak, strong = vectors[..., :-rank], vectors[..., -rank:]
    projector = product(strong, strong.mH)
    if not matrix.requires_grad:
        return projector
    gaps = values[..., None, -rank:] - values[..., :-rank, None]
    distinct = gaps > 100 * torch.finfo(gaps.dtype).eps * values[..., -1:, None].abs()
    inverse_gaps = torch.where(distinct, 1 / gaps, 0)
    turn = product(product(weak.mH, matrix - matrix.detach()), strong) * inverse_gaps
    change = product(product(weak, turn), strong.mH)
    return projector + change + change.mH


class _PrincipalEigenvector(torch.autograd.Function):
    """``eigh``'s own gradient divides by every gap between eigenvalues, the irrelevant ones too."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        values, vectors = _eigh(matrix)
        ctx.save_for_backward(values, vectors)
        return vectors[..., -1].clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            raise RuntimeError("the exact eigenvector has no second derivative; use iterations")
        values, vectors = ctx.saved_tensors
        gaps = values[..., -1:] - values
        distinct = gaps > 100 * torch.finfo(values.dtype).eps * values[..., -1:].abs()
        inverse_gaps = torch.where(distinct, 1 / gaps, 0)[..., None]
        shares = inverse_gaps * product(vectors.mH, gradient[..., None])
        half = product(vectors, shares) * vectors[..., -1:].mH
        return (half + half.mH) / 2


def principal_eigenvector(matrix: Tensor) -> Tensor:
    """The unit eigenvector of a Hermitian matrix's largest eigenvalue, up to its phase.

    The gradient leaves out directions whose eigenvalue equals the largest, so it stays finite.
    """
    return _PrincipalEigenvector.apply(matrix)


def gev_vector(captured_scm: Tensor, noise_scm: Tensor) -> Tensor:
    """``u = MaxEig(Φv⁻¹Φx)``, the MaxSNR direction, scaled so that ``uᴴΦv u = 1``."""
    lower = torch.linalg.cholesky_ex(noise_scm)[0]
    white = _solve(lower, _solve(lower, captured_scm).mH)
    return _solve(lower.mH, principal_eigenvector(white)[..., None])[..., 0]


def power_iteration(vector: Tensor, captured_scm: Tensor, noise_scm: Tensor) -> Tensor:
    """``u ← Φv⁻¹Φx u / |u|``."""
    unit = vector / torch.linalg.vector_norm(vector, dim=-1, keepdim=True)
    return _solve(noise_scm, product(captured_scm, unit[..., None]))[..., 0]


def gev_mvdr_weights(vector: Tensor, noise_scm: Tensor) -> Tensor:
    """``W = u uᴴΦv / tr(u uᴴΦv)`` for u from :func:`gev_vector` or :func:`power_iteration`."""
    weights = product(vector[..., :, None] * vector[..., None, :].conj(), noise_scm)
    return weights / _trace(weights)[..., None, None]


def lcmv_weights(steering: Tensor, noise_scm: Tensor, response: Tensor | None = None) -> Tensor:
    """``W = Φv⁻¹H (HᴴΦv⁻¹H)⁻¹ G``: the least noise subject to ``HᴴW = G``.

    ``steering`` H is ``(..., channel, source)`` and ``response`` G ``(..., source, output)``. The
    default, ``G = Hᴴ``, keeps every source as each microphone hears it: ``WᴴH = H``.
    """
    directions = _solve(noise_scm, steering)
    response = steering.mH if response is None else response
    return product(directions, _solve(product(steering.mH, directions), response))


def speech_presence(
    x: Tensor, captured_scm: Tensor, noise_scm: Tensor, absence: float = 0.5
) -> Tensor:
    """``p = 1 / (1 + q/(1−q) · (1+ξ) · exp(−ψ/(1+ξ)))`` for the vector x and prior absence q.

    ``ξ = tr(Φv⁻¹Φx) − M`` and ``ψ = xᴴΦv⁻¹(Φx − Φv)Φv⁻¹x``, each taken as 0 where negative.
    """
    z = _solve(noise_scm, x[..., None])
    xi = (_trace(_solve(noise_scm, captured_scm)) - x.shape[-1]).clamp(min=0)
    psi = _trace(product(product(z.mH, captured_scm - noise_scm), z)).clamp(min=0)
    return 1 / (1 + absence / (1 - absence) * (1 + xi) * torch.exp(-psi / (1 + xi)))


def apply_weights(weights: Tensor, x: Tensor) -> Tensor:
    """``y = Wᴴ x`` for W ``(..., freq, time, channel, output)`` and a spectrogram x.

    W's time axis may have size one. The result is ``(..., output, freq, time)``.
    """
    _check_spectrogram(x)
    if weights.ndim < 4 or weights.shape[-2] != x.shape[-3]:
        raise ValueError(
            f"weights must be (..., freq, time, {x.shape[-3]}, output) for x of shape "
            f"{tuple(x.shape)}, found {tuple(weights.shape)}"
        )
    return (weights.conj() * x.movedim(-3, -1)[..., None]).sum(-2).movedim(-1, -3)


def _sorted_at(rows: Tensor, ranks: Tensor) -> Tensor:
    return rows.sort()[0].gather(-1, ranks)


def _box_sum(values: Tensor) -> Tensor:
    """Over 9 bins and 10 frames."""
    v = pad(values.mT, (4, 4, 5, 4))
    v = v[..., :-2] + v[..., 1:-1] + v[..., 2:]
    v = v[..., :-6] + v[..., 3:-3] + v[..., 6:]
    pairs = v[..., :-1, :] + v[..., 1:, :]
    fours = pairs[..., :-2, :] + pairs[..., 2:, :]
    return (fours[..., :-6, :] + fours[..., 4:-2, :] + pairs[..., 8:, :]).mT


@torch.no_grad()
def quiet_points(
    power: Tensor,
    heard: Tensor,
    mean_scm: Callable[[Tensor], Tensor],
    white_power: Callable[[Tensor], Tensor],
    ranked_at: Callable[[Tensor, Tensor], Tensor] = _sorted_at,
) -> Tensor:
    """:func:`estimate_noise_scm`'s mask, from whichever kernels give an SCM and ``|L⁻¹x|²``."""
    count, neighbours = heard.sum(-1, keepdim=True), _box_sum(heard.to(power.dtype)).clamp(min=1)

    def quietest(level: Tensor, share: float) -> Tensor:
        """Its edge is a ramp, so rounding flips no frame."""
        rows = torch.where(heard, level, torch.inf).contiguous()
        limit = ranked_at(rows, (count * share).long().clamp(max=level.shape[-1] - 1))
        ramp = torch.addcdiv(level.new_full((), 10.5), level, limit, value=-10)
        return ramp.clamp(0, 1).nan_to_num(0) * heard

    mask = quietest(power, 0.2)
    for _ in range(3):
        scm = load_diagonal(mean_scm(mask), 1e-4)
        identity = torch.eye(scm.shape[-1], dtype=scm.dtype, device=scm.device)
        lower = torch.linalg.cholesky_ex(torch.where(count[..., None] > 0, scm, identity))[0]
        mask = quietest(_box_sum(white_power(lower)) / neighbours, 0.25)
    return mask


def estimate_noise_scm(x: Tensor) -> Tensor:
    """The noise SCM of a whole recording, ``(..., freq, channel, channel)``, from its quiet parts.

    Start from the quietest fifth of each bin. Then, three times, whiten by the estimate, smooth
    ``xᴴΦv⁻¹x`` over 10 frames × 9 bins, and average its lowest quarter. Points that are digital
    silence or not finite are left out. The choice of points carries no gradient; their mean does.
    """
    _check_spectrogram(x)
    if x.shape[-1] == 0:
        return spatial_covariance(x)
    limits = torch.finfo(x.dtype)
    x = x.transpose(-3, -2).contiguous()
    power = torch.view_as_real(x.detach().resolve_conj()).square().sum(-3).sum(-1)
    heard = (power > limits.tiny**0.8) & (power < limits.tiny**-0.8)
    x = torch.where(heard[..., None, :], x, 0).transpose(-3, -2)

    def white_power(lower: Tensor) -> Tensor:
        identity = torch.eye(x.shape[-3], dtype=x.dtype, device=x.device)
        whitener = torch.linalg.solve_triangular(lower, identity, upper=False)
        return torch.view_as_real(product(whitener, x.transpose(-3, -2))).square().sum(-3).sum(-1)

    mask = quiet_points(power, heard, lambda own: spatial_covariance(x, own), white_power)
    return spatial_covariance(x, mask)
