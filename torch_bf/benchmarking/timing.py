"""Fair timing: check agreement, warm up, interleave, synchronise, and keep the spread."""

import contextlib
import ctypes
import functools
import os
import platform
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bf.ops import recycling

AGREEMENT = 2e-3
# A contestant that takes longer than this runs in only some of the rounds.
SLOW_SECONDS = 1.0
SLOW_REPEATS = 2


class Contestant(NamedTuple):
    """``compared`` is the part of the output, counted from the start, that must agree."""

    run: Callable[[], Any]
    audio_seconds: float
    compared: slice | None = slice(None)
    tolerance: float = AGREEMENT


def hardware() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    facts: dict[str, Any] = {
        "python": platform.python_version(),
        "system": platform.system(),
        "cpu": processor,
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
    }
    facts |= {"simd": torch.backends.cpu.get_cpu_capability(), "torch": str(torch.__version__)}
    return facts | {"gpu": torch.cuda.get_device_name() if torch.cuda.is_available() else None}


def hardware_line() -> str:
    return ", ".join(f"{key}: {value}" for key, value in hardware().items())


def elapsed(run: Callable[[], Any], device: torch.device) -> float:
    synchronise = torch.get_device_module(device).synchronize
    synchronise(device)
    start = time.perf_counter()
    run()
    synchronise(device)
    return time.perf_counter() - start


def _resident(field: str) -> int:
    found = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(found[1]) if found else 0


def with_peak_memory(run: Callable[[], Any], device: torch.device) -> tuple[Any, int | None]:
    """The result and the bytes that the call added at its peak, where the system tells."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        return run(), torch.cuda.max_memory_allocated(device) - before
    before = 0
    recycling.spare.clear()
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets this process's high-water mark.
        before = _resident("VmRSS")
    return run(), max(0, _resident("VmHWM") - before) if before else None


def check_agreement(name: str, found: Any, expected: Tensor, frames: slice, most: float) -> None:
    found = torch.as_tensor(found).to(expected)
    expected = expected[tuple(slice(size) for size in found.shape)]
    error = float((found - expected)[..., frames].norm() / expected[..., frames].norm())
    if not error < most:
        raise ValueError(f"{name} disagrees with the first contestant: relative error {error:.2g}")


def race(
    contestants: dict[str, Contestant], device: torch.device, repeats: int
) -> list[dict[str, Any]]:
    """A row per contestant. The first is the one that the others are checked and rated against."""
    first = next(iter(contestants.values()))
    expected, memory, rounds = first.run(), {}, {}
    for name, contestant in contestants.items():
        start = time.perf_counter()
        output, memory[name] = with_peak_memory(contestant.run, device)
        slow = time.perf_counter() - start > SLOW_SECONDS and contestant is not first
        count = min(repeats, SLOW_REPEATS) if slow else repeats
        rounds[name] = np.linspace(0, repeats - 1, count).round()
        if contestant.compared is not None:
            check_agreement(name, output, expected, contestant.compared, contestant.tolerance)
        del output
    times: dict[str, list[float]] = {name: [] for name in contestants}
    for turn in range(repeats):
        for name, contestant in contestants.items():
            if turn in rounds[name]:
                times[name].append(elapsed(contestant.run, device))
    rows: list[dict[str, Any]] = [
        summarise(name, times[name], c.audio_seconds) | {"peak_bytes": memory[name]}
        for name, c in contestants.items()
    ]
    return [row | {"ratio": row["real_time_factor"] / rows[0]["real_time_factor"]} for row in rows]


def hop_times(
    name: str, push: Callable[[Tensor], Any], hops: Sequence[Tensor], seconds: float
) -> dict[str, Any]:
    """A row for one hop at a time, without the first tenth."""
    times = [elapsed(functools.partial(push, hop), hop.device) for hop in hops]
    return summarise(name, times[len(times) // 10 :], seconds)


def summarise(name: str, times: list[float], audio_seconds: float) -> dict[str, Any]:
    low, median, high, worst = np.percentile(times, [25, 50, 75, 99]).tolist()
    row = {"contestant": name, "runs": len(times), "median_ms": 1e3 * median, "p99_ms": 1e3 * worst}
    row |= {"quartiles_ms": [1e3 * low, 1e3 * high], "audio_seconds": audio_seconds}
    return row | {"throughput": audio_seconds / median, "real_time_factor": median / audio_seconds}
