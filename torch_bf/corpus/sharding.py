"""Share jobs among devices and machines through Lightning Fabric."""

import contextlib
import datetime
import functools
import heapq
import os
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed

from torch_bf.corpus.jobs import Job, Outcome

Work = Callable[[list[Job], torch.device, int], list[Outcome]]
# The processes meet again only at the end, perhaps days apart.
_PATIENCE = datetime.timedelta(days=30)


def launched_processes() -> int:
    """How many processes torchrun or SLURM's srun started."""
    # A batch script sees SLURM_NTASKS too, but it is one process and belongs to no step.
    batch_script = "SLURM_JOB_ID" in os.environ and "SLURM_STEP_ID" not in os.environ
    slurm = "1" if batch_script else os.environ.get("SLURM_NTASKS", "1")
    return int(os.environ.get("WORLD_SIZE", slurm) if "RANK" in os.environ else slurm)


def shard(jobs: list[Job], processes: int) -> list[list[Job]]:
    """Every job once, the largest first, each to the process with the least work so far.

    The turns of one stretch stay together, since they share their work.
    """
    units: dict[int, list[Job]] = defaultdict(list)
    for job in jobs:
        units[id(job.stretch or job)].append(job)
    users = Counter(unit[0].inputs for unit in units.values())

    def size(unit: list[Job]) -> int:
        with contextlib.suppress(OSError, ValueError):
            return 1 + sum(p.stat().st_size for p in unit[0].inputs) // users[unit[0].inputs]
        return 1

    shares: list[list[Job]] = [[] for _ in range(processes)]
    loads = [(0, rank) for rank in range(processes)]
    sized = [(size(unit), unit) for unit in units.values()]
    for weight, unit in sorted(sized, key=lambda pair: pair[0], reverse=True):
        load, rank = loads[0]
        heapq.heapreplace(loads, (load + weight, rank))
        shares[rank] += unit
    return shares


def _process(work: Work, jobs: list[Job], fabric: Any) -> tuple[list[Any], bool]:
    # Only Python objects travel, so gloo serves on GPUs too. Rank 0's split binds everyone.
    shares = [shard(jobs, fabric.world_size) if fabric.is_global_zero else []]
    torch.distributed.broadcast_object_list(shares)
    gathered: list[Any] = [None] * fabric.world_size
    own = work(shares[0][fabric.global_rank], fabric.device, fabric.global_rank)
    torch.distributed.all_gather_object(gathered, [(one.job.index, *one[1:]) for one in own])
    return [result for share in gathered for result in share], fabric.is_global_zero


def run_sharded(
    work: Work, jobs: list[Job], device: torch.device, devices: int
) -> tuple[list[Outcome], bool]:
    """Everyone's results, and whether this process is the one that reports them."""
    from lightning_fabric import Fabric
    from lightning_fabric.plugins.environments import LightningEnvironment
    from lightning_fabric.strategies import DDPStrategy
    from lightning_fabric.utilities.exceptions import MisconfigurationException

    processes, nodes = launched_processes(), 1
    if processes > 1:
        nodes = int(os.environ.get("SLURM_NNODES", "1"))
        devices = int(os.environ.get("LOCAL_WORLD_SIZE", processes // nodes))
        nodes = processes // devices
    start: Any = "popen" if processes > 1 else "spawn"
    strategy = DDPStrategy(process_group_backend="gloo", timeout=_PATIENCE, start_method=start)
    plugins: Any = None if processes > 1 else LightningEnvironment()
    first = device.index if device.type == "cuda" else None
    try:
        chosen = devices if first is None else [*range(first, first + devices)]
        layout = {"accelerator": device.type, "devices": chosen, "num_nodes": nodes}
        fabric = Fabric(**layout, strategy=strategy, plugins=plugins)  # type: ignore[arg-type]
    except (RuntimeError, MisconfigurationException) as error:
        raise ValueError(
            f"cannot start {devices} {device.type} processes per machine: {error}"
        ) from error
    results, reports = fabric.launch(functools.partial(_process, work, jobs))
    return [Outcome(jobs[index], *rest) for index, *rest in results], reports
