"""Spatial filters for whole recordings, one for each short segment of time.

Spectrograms are ``(batch, channel, freq, time)``, with a whole number of segments.
"""

import torch
from torch import Tensor

from torch_bf import functional
from torch_bf.modules import sums
from torch_bf.ops import dispatch, whole
from torch_bf.ops.cuda import clustering as cuda_clustering
from torch_bf.ops.cuda import one_pass
from torch_bf.precision import product

SEGMENT_FRAMES = 16
# A segment's SCMs weigh the others by exp(−distance / this), in segments.
REACH = 6.0
# How far directions may move the guide's mask, in log odds per unit of log likelihood ratio.
DIRECTION_WEIGHT = 0.4
# A point this far under its frequency's peak is rounding, and has no direction.
FAINTEST = 1e-10
SHRINKAGE = 5.0
CLASS_LOADING = 1e-3


def masks_of(share: Tensor) -> tuple[Tensor, Tensor]:
    """For speech and noise. The noise's is the stricter: speech in its SCM would be cancelled."""
    return share * share.clamp(min=1e-12).sqrt(), (1 - share).square().square()


def _unit_trace(scm: Tensor) -> Tensor:
    total = whole.trace(scm)
    return scm / torch.where(total > 0, total, 1)


def _log_ratio_on_cuda(x: Tensor, masks: list[Tensor], heard: Tensor) -> Tensor:
    """Under equal priors, the posteriors' ratio is the likelihoods'."""
    speech, noise = cuda_clustering.iterate(
        x.transpose(1, 2),
        torch.stack(masks, 2) * heard[:, :, None],
        masks[0].new_full((1, 1), CLASS_LOADING),
        least_mask=0.0,
        log_priors=masks[0].new_zeros(1),
    ).masks.unbind(2)
    return (speech / noise).nan_to_num(1).masked_fill(~heard, 1).log()


def _log_ratio(
    x: Tensor, masks: list[Tensor], heard: Tensor, level: Tensor, backend: str
) -> Tensor:
    """Of the speech's likelihood to the noise's, once a class is fitted to each mask."""
    channels, peak = x.shape[1], level.detach().amax(-1, keepdim=True)
    is_bare = backend != "torch" and dispatch.is_bare_cuda(x, *masks)
    if is_bare and not cuda_clustering.too_large(x.transpose(1, 2), len(masks)):
        return _log_ratio_on_cuda(x, masks, heard)
    level = torch.where(heard, level, 1)
    inverse = heard * (peak / level)  # Frames count as if of unit norm.
    identity, scores = torch.eye(channels, dtype=x.dtype, device=x.device), []
    for mask in masks:
        scm = _unit_trace(sums.mean_scm(x, mask * inverse, backend))
        loaded = functional.load_diagonal(scm, CLASS_LOADING) + 1e-12 * identity
        lower = torch.linalg.cholesky_ex(loaded)[0]
        determinant = 2 * lower.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)
        form = (sums.white_power(x, lower, backend) / level).clamp(min=1e-9)
        scores.append(determinant + channels * form.log())
    return scores[1] - scores[0]


def refined(x: Tensor, level: Tensor, share: Tensor, backend: str) -> Tensor:
    """The speech's share of each point, after one step of a two-class cACGMM from that prior."""
    peak = level.detach().amax(-1, keepdim=True)
    heard = level > (FAINTEST * peak).clamp(min=1 / whole.huge(x.dtype))
    log_ratio = _log_ratio(x, [mask + 1e-6 for mask in masks_of(share)], heard, level, backend)
    return torch.add(share.logit(0.02), log_ratio, alpha=DIRECTION_WEIGHT).sigmoid()


def _in_segments(values: Tensor) -> Tensor:
    """From ``(batch, ..., freq, time)`` to ``(batch · segment, ..., freq, frame)``."""
    return values.mT.unflatten(-2, (-1, SEGMENT_FRAMES)).movedim(-3, 1).flatten(0, 1).mT


def working_channels(silent: Tensor) -> Tensor:
    """``(batch, segment, channel)``: those that are silent in no more frames than any other."""
    counts = silent.unflatten(-1, (-1, SEGMENT_FRAMES)).sum(-1).mT
    return counts == counts.amin(-1, keepdim=True)


def neighbours(working: Tensor) -> Tensor:
    """``(batch, segment, segment)``. Only segments that have all of a segment's channels count."""
    index = torch.arange(working.shape[1], device=working.device)
    fits = (working[:, None] | ~working[:, :, None]).all(-1)
    return fits * (-(index[:, None] - index).abs() / REACH).exp()


def shrinkage(working: Tensor, heard: Tensor) -> Tensor:
    """More loading, ``(batch, 1, 1)``, where a filter has few frames for its many channels."""
    frames = heard.any(-2).sum(-1).clamp(1, round(2 * REACH * SEGMENT_FRAMES))
    return SHRINKAGE * (working.any(1).sum(-1) / frames - 0.1).relu().square()[:, None, None]


def weights(
    x: Tensor,
    masks: tuple[Tensor, Tensor],
    working: Tensor,
    columns: Tensor,
    loading: Tensor,
    mu: Tensor,
    backend: str,
) -> Tensor:
    """Columns of W, ``(batch, segment, channel, freq, column)``.

    Each segment's filter uses the channels in its row of ``working``. ``columns`` is ``(batch,
    segment, column)``, ``mu`` ``(freq, 1)`` and ``loading`` ``(batch, freq, 1)``. The masks must be
    zero in silence.
    """
    (batch, count, channels), spans = working.shape, neighbours(working).to(x.real.dtype)
    pairs = (working[..., None] & working[..., None, :]).flatten(-2)[..., None]
    backend = sums.backend_for("guided_weights", x, backend)

    def solve(x: Tensor, *planes: Tensor) -> Tensor:
        pieces, scms = _in_segments(x.transpose(1, 2)), []
        for mask in map(_in_segments, planes[:2]):
            scm = sums.scm_sum(pieces, mask, backend).reshape(batch, count, -1)
            total = product(spans, mask.sum(-1).reshape(batch, count, -1))
            scm = product(spans, scm).view(batch, count, channels**2, -1)
            scms.append(scm * (pairs / total.clamp(min=1e-12)[:, :, None]))
        settings = planes[2].repeat_interleave(count, 0), planes[3]
        packed = torch.cat(scms, 2).flatten(0, 1)
        found = sums.guided_weights(packed, columns.flatten(0, 1), *settings, backend)
        return found.transpose(1, 2)

    # The kernels need no more memory than the SCMs; the portable backend needs many times that.
    entries = batch * count * channels**2 // (4 if backend != "torch" else 1)
    found = whole.in_blocks_of_bins(solve, entries, x.transpose(1, 2), *masks, loading, mu[None])
    return found.transpose(1, 2).unflatten(0, (batch, count))


def filtered(x: Tensor, columns: Tensor) -> Tensor:
    """``y = Wᴴx`` with a filter for each segment. ``x`` may have more leading axes."""
    if x.ndim == 4 and dispatch.is_bare_cuda(x, columns):
        return one_pass.filter_segments(x, columns, SEGMENT_FRAMES)
    frames, columns = x.mT.unflatten(-2, (-1, SEGMENT_FRAMES)), columns.conj().resolve_conj()
    columns = columns.permute(0, 2, 4, 1, 3)[..., None, :].contiguous()
    y = frames[..., :1, :, :, :] * columns[:, 0]
    for channel in range(1, x.shape[-3]):
        y = torch.addcmul(y, frames[..., channel : channel + 1, :, :, :], columns[:, channel])
    return y.flatten(-3, -2).mT
