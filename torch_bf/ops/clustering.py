"""The complex angular central Gaussian mixture (cACGMM), by expectation and maximisation.

With z a frame of unit norm, class k has the density ``π_k / det B_k · (zᴴB_k⁻¹z)^−M``. Signals are
``(batch, freq, channel, time)`` and masks ``(batch, freq, class, time)``.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_bf.ops import recycling, whole
from torch_bf.ops.tensor_algebra import identity_like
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


def _maximised(outer: Tensor, weights: Tensor, loading: Tensor | float) -> tuple[Tensor, Tensor]:
    return forms_of(outer, unpacked(widest(product(weights, outer.mT))), loading)


def forms_of(outer: Tensor, shapes: Tensor, loading: Tensor | float) -> tuple[Tensor, Tensor]:
    """``zᴴB⁻¹z`` and ``log det B``, for each shape B scaled to a mean diagonal of 1."""
    channels, total = shapes.shape[-1], whole.trace(shapes)
    factor = whole.loaded_factor(shapes * channels / torch.where(total > 0, total, 1), loading)[0]
    root = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
    forms = product(packed(root.mH @ root).to(outer.dtype), outer).clamp(min=0.5 / channels)
    determinants = 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)
    return forms, determinants.to(outer.dtype)


def _guided(scores: Tensor, allowed: Tensor) -> Tensor:
    scores = scores + allowed.clamp(min=torch.finfo(scores.dtype).tiny).log()
    return scores.masked_fill(allowed == 0, -math.inf)


def shared_rounds(
    outer: Tensor,
    masks: Tensor,
    heard: Tensor,
    allowed: Tensor | None,
    votes: Tensor | None,
    loading: Tensor | float,
    iterations: int,
    last_unguided: bool = False,
) -> tuple[Tensor, Tensor]:
    """The masks and their scores, under priors that vary with time and are shared by all bins.

    ``votes``, ``(..., freq, time)``, weighs each point's say in its frame's priors.
    """
    channels, forms = math.isqrt(outer.shape[-2]), torch.ones_like(masks)
    for iteration in range(iterations):
        masks = (masks + LEAST_MASK) * heard
        counts = (masks if votes is None else masks * votes[..., None, :]).sum(-3, keepdim=True)
        counts = counts + LEAST_COUNT
        forms, determinants = _maximised(outer, masks / forms, loading)
        priors = (counts / counts.sum(-2, keepdim=True)).log()
        scores = torch.add(priors - determinants, forms.log(), alpha=-channels)
        if allowed is not None and not (last_unguided and iteration == iterations - 1):
            scores = _guided(scores, allowed)
        masks = scores.softmax(-2)
    return masks * heard, scores


def fit_shared(
    x: Tensor, masks: Tensor, allowed: Tensor, loading: Tensor, lengths: Tensor | None, *rounds: Any
) -> tuple[Tensor, Tensor]:
    """As :func:`fit_masks`. Every round needs all bins, so no kernel takes them one by one."""
    x, heard = whole.audible(x, lengths)
    heard, loading = heard[..., None, :], loading[..., None, None] + whole.least_loading(x.dtype)
    outer = outer_products(whole.normalised(x, heard))
    masks, scores = shared_rounds(outer, masks, heard, allowed, None, loading, *rounds)
    return masks, scores.logsumexp(-2) * heard[..., 0, :]


def _on_tensors(
    x: Tensor,
    masks: Tensor,
    allowed: Tensor,
    loading: Tensor,
    lengths: Tensor | None,
    iterations: int,
    last_unguided: bool,
) -> Tensor:
    """The masks, with each frame's log-likelihood as one more row."""
    x, heard = whole.audible(x, lengths)
    channels, heard = x.shape[-2], heard[..., None, :]
    outer, forms = outer_products(whole.normalised(x, heard)), torch.ones_like(masks)
    for iteration in range(iterations):
        masks = (masks + LEAST_MASK) * heard
        forms, determinants = _maximised(outer, masks / forms, loading[..., None, None])
        counts = masks.sum(-1, keepdim=True) + LEAST_MASK
        priors = (counts / counts.sum(-2, keepdim=True)).log() - determinants
        scores = priors - channels * forms.log()
        if not (last_unguided and iteration == iterations - 1):
            scores = _guided(scores, allowed)
        masks = scores.softmax(-2)
    return torch.cat([masks, scores.logsumexp(-2, keepdim=True)], -2) * heard


def fit_masks(
    x: Tensor,
    masks: Tensor,
    allowed: Tensor,
    loading: Tensor,
    lengths: Tensor | None,
    iterations: int,
    last_unguided: bool,
    fused: bool,
) -> tuple[Tensor, Tensor]:
    """The masks and the log-likelihood, ``(batch, freq, time)``, up to a constant.

    ``masks`` start the iteration and ``allowed`` scales the priors; both have a freq axis of size
    one or more. Every frame must allow some class.
    """
    batch, bins, channels, frames = x.shape
    loading, classes = loading + whole.least_loading(x.dtype), masks.shape[-2]
    if fused:
        from torch_bf.ops.cpu import clustering, per_bin

        counts = torch.full((batch,), frames) if lengths is None else lengths
        rows = masks.new_zeros(batch, bins, classes + 1, frames)
        tensors = (x.resolve_conj(), masks, allowed, loading[..., 0], counts)
        per_bin.over_bins(
            clustering.fit_masks,
            batch * bins,
            *(recycling.contiguous(tensor).numpy() for tensor in tensors),
            *(iterations, last_unguided, LEAST_MASK, whole.huge(x.dtype), rows.numpy()),
        )
    else:
        rows = whole.in_blocks_of_bins(
            lambda *block: _on_tensors(*block, lengths, iterations, last_unguided),  # type: ignore[call-arg]
            batch * channels**2 * frames,
            *(x, masks, allowed, loading),
        )
    return rows[..., :-1, :], rows[..., -1, :]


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
