"""The complex angular central Gaussian mixture (cACGMM), by expectation and maximisation.

With z a frame of unit norm, class k has the density ``π_k / det B_k · (zᴴB_k⁻¹z)^−M``. Signals are
``(batch, freq, channel, time)`` and masks ``(batch, freq, class, time)``.
"""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bf.ops import dispatch, whole
from torch_bf.ops.cuda import clustering as on_cuda
from torch_bf.ops.tensor_algebra import identity_like
from torch_bf.ops.transforms import is_recorded
from torch_bf.precision import product, widest

# Added to the masks in each maximisation, so that a class with no frames is the whole input's.
LEAST_MASK = 1e-8
# Added to a frame's counts under shared priors, so that a class can come back to it.
LEAST_COUNT = 1e-3


def packed(matrix: Tensor) -> Tensor:
    """A Hermitian matrix as M² reals, whose dot product is ``tr(AB)``."""
    return (matrix.real + matrix.imag).flatten(-2)


def unpacked(reals: Tensor) -> Tensor:
    """Twice the matrix."""
    square = reals.unflatten(-1, (math.isqrt(reals.shape[-1]), -1))
    return torch.complex(square + square.mT, square - square.mT)


def outer_products(z: Tensor) -> Tensor:
    """``zzᴴ`` of each frame, packed: ``(..., M², time)``."""
    a, b = z.real, z.imag
    outer = (a + b)[..., None, :] * a[..., None, :, :]
    return torch.addcmul(outer, (b - a)[..., None, :], b[..., None, :, :]).flatten(-3, -2)


def forms_of(outer: Tensor, shapes: Tensor, loading: Tensor | float) -> tuple[Tensor, Tensor]:
    """``zᴴB⁻¹z`` and ``log det B``, for each shape B scaled to a mean diagonal of 1."""
    channels, total = shapes.shape[-1], whole.trace(shapes)
    factor = whole.loaded_factor(shapes * channels / torch.where(total > 0, total, 1), loading)[0]
    root = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
    forms = product(packed(root.mH @ root).to(outer.dtype), outer).clamp(min=0.5 / channels)
    determinants = 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)
    return forms, determinants.to(outer.dtype)


def posteriors(outer: Tensor, shapes: Tensor, loading: float) -> Tensor:
    """One E step under equal priors."""
    forms, determinants = forms_of(outer, shapes, loading)
    return (-determinants - shapes.shape[-1] * forms.log()).softmax(-2)


def _guided(scores: Tensor, activity: Tensor) -> Tensor:
    scores = scores + activity.clamp(min=torch.finfo(scores.dtype).tiny).log()
    return scores.masked_fill(activity == 0, -math.inf)


class Fit(NamedTuple):
    """How a mixture is fitted. The tensors' batch and freq axes may have size one."""

    iterations: int
    loading: Tensor  # (batch, freq, 1)
    activity: Tensor | None = None  # Like the masks. It scales the priors, and no frame is zeros.
    last_unguided: bool = False  # The last E step ignores the activity.
    shared_priors: bool = False  # They vary with time and are shared by all bins, not the reverse.
    saliency: Tensor | None = None  # (batch, freq, time): each point's weight in shared priors.
    lengths: Tensor | None = None

    def activity_in(self, iteration: int) -> Tensor | None:
        return None if self.last_unguided and iteration == self.iterations - 1 else self.activity

    def log_priors(self, masks: Tensor) -> Tensor:
        if not self.shared_priors:
            counts = masks.sum(-1, keepdim=True) + LEAST_MASK
        else:
            weighted = masks if self.saliency is None else masks * self.saliency[..., None, :]
            counts = weighted.sum(-3, keepdim=True) + LEAST_COUNT
        return (counts / counts.sum(-2, keepdim=True)).log()


def fit_outer_products(
    outer: Tensor, heard: Tensor, masks: Tensor, fit: Fit
) -> tuple[Tensor, Tensor]:
    """In plain PyTorch: the masks, and the scores of which they are the softmax."""
    channels, forms = math.isqrt(outer.shape[-2]), torch.ones_like(masks)
    heard = heard[..., None, :]
    for iteration in range(fit.iterations):
        masks = (masks + LEAST_MASK) * heard
        shapes = unpacked(widest(product(masks / forms, outer.mT)))
        forms, determinants = forms_of(outer, shapes, fit.loading[..., None, None])
        scores = torch.add(fit.log_priors(masks) - determinants, forms.log(), alpha=-channels)
        if (activity := fit.activity_in(iteration)) is not None:
            scores = _guided(scores, activity)
        masks = scores.softmax(-2)
    return masks * heard, scores


def _on_tensors(x: Tensor, masks: Tensor, fit: Fit) -> tuple[Tensor, Tensor]:
    def rows(x: Tensor, masks: Tensor, activity: Tensor | None, loading: Tensor) -> Tensor:
        x, heard = whole.audible(x, fit.lengths)
        outer = outer_products(whole.normalised(x, heard[..., None, :]))
        own = fit._replace(activity=activity, loading=loading)
        masks, scores = fit_outer_products(outer, heard, masks, own)
        return torch.cat([masks, (scores.logsumexp(-2) * heard)[..., None, :]], -2)

    operands, entries = (x, masks, fit.activity, fit.loading), x[:, 0].numel() * x.shape[-2]
    in_blocks = functools.partial(whole.in_blocks_of_bins, rows, entries)
    found = (rows if fit.shared_priors else in_blocks)(*operands)
    return found[..., :-1, :], found[..., -1, :]


def _on_cpu(x: Tensor, masks: Tensor, fit: Fit) -> tuple[Tensor, Tensor]:
    from torch_bf.ops.cpu import clustering, per_bin

    batch, bins, _, frames = x.shape
    counts = torch.full((batch,), frames) if fit.lengths is None else fit.lengths
    activity = torch.ones_like(masks) if fit.activity is None else fit.activity
    rows = masks.new_zeros(batch, bins, masks.shape[-2] + 1, frames)
    tensors = (x.resolve_conj(), masks, activity, fit.loading[..., 0], counts)
    settings = fit.iterations, fit.last_unguided, LEAST_MASK, whole.huge(x.dtype)
    per_bin.over_bins(clustering.fit_masks, batch * bins, *tensors, *settings, rows)
    return rows[..., :-1, :], rows[..., -1, :]


def _on_cuda(x: Tensor, masks: Tensor, fit: Fit) -> tuple[Tensor, Tensor]:
    x, masks = x.contiguous(), masks.to(x.dtype.to_real())  # Every iteration reads x along time.
    iterate = functools.partial(on_cuda.iterate, least_mask=LEAST_MASK, lengths=fit.lengths)
    if not fit.shared_priors:
        guidance: Any = {"activity": fit.activity, "last_unguided": fit.last_unguided}
        step = iterate(x, masks, fit.loading, iterations=fit.iterations, **guidance)
        return step.masks, step.log_likelihood
    # Shared priors join all bins, so each iteration is a launch.
    masks, forms = masks * whole.heard_points(x, fit.lengths)[..., None, :], None
    for iteration in range(fit.iterations):
        masks, forms, likelihood = iterate(
            x,
            masks,
            fit.loading,
            activity=fit.activity_in(iteration),
            quadratic_forms=forms,
            log_priors=fit.log_priors(masks),  # LEAST_MASK is lost in LEAST_COUNT.
            keeps_forms=True,
        )
    return masks, likelihood


def backend_for(backend: str, x: Tensor, masks: Tensor, fit: Fit) -> str:
    """The kernels record no gradients, and the CPU's has no shared priors."""
    too_large = functools.partial(on_cuda.too_large, x, masks.shape[-2])
    chosen = dispatch.backend_per_bin(backend, "the cACGMM", x, too_large)
    needs_gradients = is_recorded(x, masks, fit.loading, fit.activity, fit.saliency)
    return "torch" if needs_gradients or (chosen == "numba" and fit.shared_priors) else chosen


def fit_masks(x: Tensor, masks: Tensor, fit: Fit, backend: str) -> tuple[Tensor, Tensor]:
    """From first ``masks``: the last, and the log-likelihood, ``(batch, freq, time)``, up to a
    constant."""
    run = {"torch": _on_tensors, "numba": _on_cpu, "cuda": _on_cuda}
    return run[backend_for(backend, x, masks, fit)](x, masks, fit)


def fit_unit_frames(z: Tensor, outer: Tensor, heard: Tensor, masks: Tensor, fit: Fit) -> Tensor:
    """The masks, for a caller that has the outer products. The batch axis may be absent."""
    if not z.is_cuda or backend_for("auto", z, masks, fit) != "cuda":
        return fit_outer_products(outer, heard, masks, fit._replace(loading=fit.loading[0]))[0]
    if z.ndim == 4:
        return _on_cuda(z, masks, fit)[0]
    activity = None if fit.activity is None else fit.activity[None]
    return _on_cuda(z[None], masks[None], fit._replace(activity=activity))[0][0]


def _greedy_order(scores: Tensor) -> Tensor:
    """For ``scores[..., wanted, found]``, the found class of each wanted one, best pairs first."""
    classes = scores.shape[-1]
    index = torch.arange(classes, device=scores.device)
    order = index.expand(scores.shape[:-1])
    for _ in range(classes):
        best = scores.flatten(-2).argmax(-1, keepdim=True)
        row, column = index == best // classes, index == best % classes
        order = torch.where(row, best % classes, order)
        scores = scores.masked_fill(row[..., None] | column[..., None, :], -math.inf)
    return order


def aligned(masks: Tensor) -> Tensor:
    """Reorder each bin's classes so that a class is active at the same times in all bins.

    Bins are matched to the mean of a band, which grows from the lower middle of the spectrum,
    where speech is strong and the array resolves directions.
    """
    bins, courses = masks.shape[1], masks.detach()
    heard = courses.sum(-2, keepdim=True)
    mean = courses.sum(-1, keepdim=True) / heard.sum(-1, keepdim=True).clamp(min=1)
    courses = torch.nn.functional.normalize(courses - mean * heard, dim=-1)
    middle, reach, centre = bins // 5, 1, courses[:, bins // 5]
    while True:
        for _ in range(2):
            band = courses[:, max(0, middle - reach) : middle + reach + 1]
            order = _greedy_order(product(centre[:, None], band.mT))[..., None]
            centre = torch.nn.functional.normalize(band.take_along_dim(order, -2).sum(1), dim=-1)
        if reach >= bins:
            return masks.take_along_dim(order, -2)
        reach *= 2


def first_masks(x: Tensor, classes: int, lengths: Tensor | None) -> Tensor:
    """A start for the blind mixture, with no randomness, ``(batch, 1, class, time)``.

    Frames are clustered by their directions over all bins together, from seeds that are loud and
    unlike each other, so that the classes start out aligned.
    """
    x = whole.audible(x.detach(), lengths)[0]
    x = x / whole.peak_scale(x)
    pairs = x * x.roll(1, -2).conj()
    # The root keeps some weight on loud points without letting them decide alone.
    pairs = pairs * whole.power(pairs).clamp(min=1e-30) ** -0.375
    points = torch.view_as_real(pairs).permute(0, 3, 1, 2, 4).flatten(2)
    size = points.norm(dim=-1, keepdim=True)
    units = points / size.clamp(min=1e-30)
    nearest, centres = torch.zeros_like(size), []
    for _ in range(classes):
        seed = units.take_along_dim((size * (1 - nearest) ** 4).argmax(1, keepdim=True), 1)
        centres.append(seed)
        likeness = product(units, seed.mT)
        typical = (likeness * (likeness < 0.999)).amax(1, keepdim=True).clamp(min=1e-3)
        nearest = torch.maximum(nearest, (likeness / typical).clamp(0, 1))
    centre = torch.cat(centres, 1)
    for _ in range(5):
        shares = (20 * product(units, centre.mT)).softmax(-1)
        centre = torch.nn.functional.normalize(product(shares.mT, points), dim=-1)
    return (0.98 * shares + 0.02 / classes).mT[:, None]
