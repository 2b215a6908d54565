"""Launch ``wpe.cu``. Signals are ``(batch, freq, channel, time)``."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bf.ops import whole
from torch_bf.ops.cuda import driver
from torch_bf.ops.cuda.compiler import Source

MOST_CHANNELS, MOST_UNKNOWNS = 16, 320
MOST_THREADS, MOST_TILE_BYTES = 256, 24 * 1024
# More blocks than can run at once would only need more room of their own.
MOST_THREADS_PER_PROCESSOR = 768


def too_large(channels: int, taps: int) -> str | None:
    if channels > MOST_CHANNELS or channels * taps > MOST_UNKNOWNS:
        return (
            f"it serves up to {MOST_CHANNELS} channels and {MOST_UNKNOWNS} channels × taps, and "
            f"the input has {channels} × {taps}"
        )
    return None


class Plan(NamedTuple):
    source: Source
    own_solver_bytes: int  # For each block, where shared memory cannot hold the solver.


@functools.cache
def plan(channels: int, taps: int, dtype: torch.dtype, most_shared_bytes: int) -> Plan:
    stacked, entry = channels * (taps + 1), dtype.itemsize
    side = -(-stacked // 4)
    threads = min(MOST_THREADS, max(64, -(-side * (side + 1) // 64) * 32))
    fitting = (n for n in (128, 64) if 2 * channels * (n + taps + 1) * entry <= MOST_TILE_BYTES)
    tile = next(fitting, 32)
    tile_bytes = 2 * channels * (tile + taps + 1) * entry + (tile + threads) * entry // 2 + 32
    solver_bytes = 8 * stacked * (stacked + 1) + -(-taps * channels**2 * entry // 16) * 16
    is_shared = tile_bytes + solver_bytes <= most_shared_bytes
    source = Source(
        "wpe",
        f"WPE kernel for {channels} channels and {taps} taps in {dtype}",
        dtype,
        threads,
        tile_bytes + solver_bytes * is_shared,
        M=channels,
        TAPS=taps,
        TILE=tile,
        SOLVER_IS_SHARED=is_shared,
        SOLVER_BYTES=solver_bytes,
    )
    return Plan(source, 0 if is_shared else solver_bytes)


def dereverberate(problem: Any, operands: Any, solutions: Tensor) -> Tensor:
    """As ``ops/prediction.py`` has them. ``solutions`` receives each iteration's, or is empty."""
    x, power, loading, floor = operands
    (batch, bins, channels, frames), gpu = x.shape, driver.limits(x.device)
    source, own_solver_bytes = plan(channels, problem.taps.taps, x.dtype, gpu.shared_bytes)
    fitting = gpu.shared_bytes // source.shared_bytes
    at_once = min(fitting, MOST_THREADS_PER_PROCESSOR // source.threads)
    blocks = min(batch * bins, gpu.processors * at_once)
    y = torch.empty_like(x)
    room = [
        x.new_empty(blocks, channels * frames),
        loading.new_empty(blocks, frames),
        x.new_empty(blocks, own_solver_bytes, dtype=torch.uint8),
    ]
    driver.launch(
        source,
        blocks,
        [x, power, loading, floor, problem.lengths, problem.later],
        [y, solutions.flatten(-2), *room],
        [batch, bins, frames, problem.taps.delay, problem.iterations, int(solutions.numel() > 0)],
        [whole.huge(x.dtype)],
    )
    return y
