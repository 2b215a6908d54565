"""What goes on one batch axis: files, windows of long ones, or meetings' stretches."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import torch

logger = logging.getLogger("torch_bf")
Item = TypeVar("Item")
Result = TypeVar("Result")
# At its peak, a chain holds so many bytes for each sample of each channel, and so many more for
# each instant, in its networks. benchmarks/cuda_counts.py measures them.
CAUSAL_BYTES, BLOCK_BYTES = (200, 200), (400, 200)
# The rest is for the next batch's input, the last one's output, and fragmentation.
USED_SHARE = 0.5
_SIGNS = ("DefaultCPUAllocator", "out of memory", "ALLOC_FAILED", "cudaErrorMemoryAllocation")


def bytes_per_instant(channels: int, causal: bool) -> int:
    each, shared = CAUSAL_BYTES if causal else BLOCK_BYTES
    return each * channels + shared


def usable_bytes(device: torch.device) -> float:
    """The driver counts what torch has cached as used, though torch can use it again."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return USED_SHARE * (torch.cuda.mem_get_info(device)[0] + cached)


def is_out_of_memory(error: Exception) -> bool:
    """cuBLAS, cuFFT, cuDNN and pinned memory report it as a plain RuntimeError."""
    named = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return named or (isinstance(error, RuntimeError) and any(s in str(error) for s in _SIGNS))


def buckets(
    items: Iterable[Item], size: Callable[[Item], float], most: float
) -> Iterator[list[Item]]:
    """Neighbours that fit ``most`` together when padded to their largest, or else one item."""
    bucket, largest = list[Item](), 0.0
    for item in items:
        if bucket and (len(bucket) + 1) * max(largest, size(item)) > most:
            yield bucket
            bucket, largest = [], 0.0
        bucket.append(item)
        largest = max(largest, size(item))
    yield from [bucket] * bool(bucket)


class Halving:
    """A batch that fails, for a bad item or for memory, is tried again in halves.

    ``too_large`` is the least size for which memory has run out. No such batch is tried again.
    """

    def __init__(self, items_are: str) -> None:
        self._items_are, self.too_large = items_are, math.inf

    def __call__(
        self, items: list[Item], size: Callable[[Item], float], run: Callable[[list[Item]], Result]
    ) -> Iterator[tuple[list[Item], Result | Exception]]:
        """Parts of the batch with their results, and single items with their errors."""
        total, found = len(items) * max(map(size, items)), list[Result | Exception]()
        if total < self.too_large or not items[1:]:
            try:
                found.append(run(items))
            except Exception as error:
                if is_out_of_memory(error):
                    self.too_large = min(self.too_large, total)
                if items[1:]:
                    cause = str(error).partition("\n")[0] or type(error).__name__
                    message = "A batch of %d %s failed, and is tried in halves: %s"
                    logger.warning(message, len(items), self._items_are, cause)
                else:
                    found.append(error.with_traceback(None))  # Its frames hold the tensors.
        if found:
            yield items, found[0]
            return
        for half in (items[: len(items) // 2], items[len(items) // 2 :]):
            yield from self(half, size, run)
