"""What goes on one batch axis: files, windows of long ones, or meetings' stretches."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_bf.pipeline.transfers import moved

Item = TypeVar("Item")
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


def lengths_on(device: torch.device, lengths: list[int]) -> Tensor | None:
    """None for one item, which has no padding."""
    return moved(lengths, device) if lengths[1:] else None


class Group(NamedTuple):
    """The items of a batch that have the same working channels, with their lengths."""

    items: list[int]
    channels: tuple[int, ...]
    lengths: list[int]

    def of(self, values: Tensor) -> Tensor:
        is_everyone = len(self.items) == len(values)
        return values if is_everyone else values[moved(self.items, values.device)]

    def cut(self, x: Tensor) -> Tensor:
        """From the batch's waveforms, ``(item, channel, time)``."""
        x = self.of(x)[..., : max(self.lengths)]
        return x if len(self.channels) == x.shape[1] else x[:, moved(self.channels, x.device)]


def by_channels(working: Tensor, lengths: list[int]) -> list[Group]:
    """From ``(item, channel)``. It waits for the device, since how many microphones work decides
    every later shape."""
    items = defaultdict[tuple[int, ...], list[int]](list)
    for item, row in enumerate(working.tolist()):
        items[tuple(channel for channel, works in enumerate(row) if works)].append(item)
    return [Group(own, channels, [lengths[n] for n in own]) for channels, own in items.items()]
