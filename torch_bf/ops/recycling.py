"""Large CPU outputs reuse the memory of freed ones, as CUDA's allocator does.

The system takes large blocks back at once, and faulting in a new one takes longer than a kernel
needs to fill it. At most ``SPARE_BLOCKS`` freed blocks of up to ``LARGEST_BYTES`` are kept.
"""

import collections
import contextlib
import math
import weakref

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

SMALLEST_BYTES, LARGEST_BYTES = 2**23, 2**27
SPARE_BLOCKS = 2
ALIGNMENT, COPIED_FRAMES = 64, 64

# A finaliser can run at any moment in any thread, so this relies on atomic operations, not a lock.
spare: collections.deque[NDArray[np.uint8]] = collections.deque(maxlen=SPARE_BLOCKS)


def _block(size: int) -> NDArray[np.uint8]:
    with contextlib.suppress(IndexError):
        for _ in range(SPARE_BLOCKS):
            block = spare.popleft()
            if size <= len(block) <= 1.25 * size:
                return block
            spare.append(block)
    return np.empty(size, np.uint8)  # NumPy asks Linux for huge pages, which fault in faster.


def contiguous(tensor: Tensor) -> Tensor:
    """Without its gradient."""
    tensor = tensor.detach()
    if tensor.is_contiguous():
        return tensor
    copy = empty(tensor, tuple(tensor.shape), tensor.dtype)
    # Transposed in one go, a long signal's cache lines would be gone before their second use.
    for start in range(0, tensor.shape[-1], COPIED_FRAMES):
        piece = slice(start, start + COPIED_FRAMES)
        copy[..., piece] = tensor[..., piece]
    return copy


def empty(like: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    if type(like) is not Tensor or not like.is_cpu or size < SMALLEST_BYTES:
        return like.new_empty(shape, dtype=dtype)
    block = _block(size + ALIGNMENT)
    lent = block[-block.ctypes.data % ALIGNMENT :][:size]
    if size <= LARGEST_BYTES:
        weakref.finalize(lent, spare.append, block)
    # The tensor's storage holds ``lent`` for as long as any view of it lives.
    return like.new_empty(0, dtype=dtype).set_(torch.from_numpy(lent).untyped_storage()).view(shape)
