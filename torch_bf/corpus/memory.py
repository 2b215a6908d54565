"""How much audio fits on a device, and how running out of memory shows."""

import torch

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
