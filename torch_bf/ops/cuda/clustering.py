"""Launch ``cacgmm.cu``. Shapes are as in :mod:`torch_bf.ops.clustering`."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bf.ops import whole
from torch_bf.ops.cuda import driver
from torch_bf.ops.cuda.compiler import Source

MOST_CHANNELS, MOST_CLASSES = 16, 16


@functools.cache
def source(channels: int, classes: int, dtype: torch.dtype) -> Source:
    pairs, entry = channels * (channels + 1) // 2, dtype.itemsize
    threads = 128 if pairs <= 128 else 160
    per_class = 16 * (pairs + channels) + pairs * entry + (threads + 2) * entry // 2 + 9
    shared_bytes = classes * per_class + channels * (threads + 1) * entry + 64
    title = f"cACGMM kernel for {channels} channels and up to {classes} classes in {dtype}"
    return Source("cacgmm", title, dtype, threads, shared_bytes, M=channels, K=classes)


def _source_for(x: Tensor, classes: int) -> Source:
    """Counts of classes share a kernel in twos, since a meeting meets many."""
    return source(x.shape[-2], classes + classes % 2, x.dtype)


def too_large(x: Tensor, classes: int) -> str | None:
    if x.shape[-2] > MOST_CHANNELS or classes > MOST_CLASSES:
        return (
            f"it serves up to {MOST_CHANNELS} channels and {MOST_CLASSES} classes, and the input "
            f"has {x.shape[-2]} and {classes}"
        )
    needed, present = _source_for(x, classes).shared_bytes, driver.limits(x.device).shared_bytes
    if needed > present:
        return f"it needs {needed} bytes of shared memory, and this GPU has {present}"
    return None


class Step(NamedTuple):
    masks: Tensor
    quadratic_forms: Tensor  # Empty unless they were asked for.
    log_likelihood: Tensor


def iterate(
    x: Tensor,
    masks: Tensor,
    loading: Tensor,
    *,
    least_mask: float,
    iterations: int = 1,
    activity: Tensor | None = None,
    last_unguided: bool = False,
    lengths: Tensor | None = None,
    quadratic_forms: Tensor | None = None,
    log_priors: Tensor | None = None,
    keeps_forms: bool = False,
) -> Step:
    """The arguments are ``cacgmm.cu``'s. A caller that iterates passes the kept forms back."""
    (batch, bins, _, frames), classes = x.shape, masks.shape[-2]
    found = masks.new_empty(batch, bins, classes, frames)
    forms = masks.new_empty(batch, bins, classes * keeps_forms, frames)
    step = Step(found, forms, masks.new_empty(batch, bins, frames))
    guided = 0 if activity is None else iterations - last_unguided
    driver.launch(
        _source_for(x, classes),
        batch * bins,
        [x, masks, quadratic_forms, activity, log_priors, loading, lengths],
        list(step),
        [bins, frames, classes, iterations, guided, int(keeps_forms)],
        [least_mask, whole.huge(x.dtype), torch.finfo(masks.dtype).tiny],
    )
    return step
