"""Run methods on scenes and score them."""

import math
import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from pesq import PesqError
from threadpoolctl import threadpool_limits
from torch import Tensor
from torchmetrics.functional import audio as audio_metrics
from tqdm import tqdm

from torch_bf import metrics
from torch_bf.evaluation import methods, report, tables
from torch_bf.evaluation.examples import Example, write_examples
from torch_bf.files import manifest
from torch_bf.simulation import scene_sets, speech
from torch_bf.simulation.scenes import SceneConfig

PAPER_METHODS = (
    "mod-pmwf",
    "gev-mvdr",
    "ur-mwf",
    "isce",
    "imce",
    "mod-pmwf:noise=online",
    "souden-mvdr",
)
EXAMPLE_SCENES = 2
PESQ_RATE = 16000


@dataclass(frozen=True)
class Study:
    """Methods on one set of scenes. The unprocessed input is always added.

    Attributes:
        methods: Each as ``--method`` takes it.
        scenes: What to simulate.
        folder: A set on disk, in place of simulating.
        measured: Use the impulse responses that ``--responses`` names.
    """

    methods: tuple[str, ...]
    scenes: SceneConfig = field(default_factory=SceneConfig)
    folder: Path | None = None
    measured: bool = False


@dataclass(frozen=True)
class Studies:
    studies: dict[str, Study]


def _pesq(output: Tensor, desired: Tensor, rate: int) -> float:
    found, wanted = (
        torch.from_numpy(speech.resample(s.numpy(), rate, PESQ_RATE)) for s in (output, desired)
    )
    try:
        return float(
            audio_metrics.perceptual_evaluation_speech_quality(found, wanted, PESQ_RATE, "wb")
        )
    except (PesqError, ValueError):  # It found no speech.
        return math.nan


def score(parts: Tensor, filtered: Tensor, rate: int) -> dict[str, float]:
    """The paper's measures on all channels, and the others on the first."""
    desired, output = parts[0], filtered.sum(0)[0]
    before, after = (
        metrics.seg_dir(p[0], p[1], desired, sample_rate=rate) for p in (parts, filtered)
    )
    return {
        "seg_dir_gain": float(after - before),
        "seg_ddr": float(metrics.seg_ddr(desired, filtered[0], sample_rate=rate)),
        "si_sdr": float(audio_metrics.scale_invariant_signal_distortion_ratio(output, desired[0])),
        "stoi": float(audio_metrics.short_time_objective_intelligibility(output, desired[0], rate)),
        "pesq": _pesq(output, desired[0], rate),
    }


@torch.no_grad()
def _run_task(task: tuple[str, Study, Any, bool]) -> tuple[list[dict[str, Any]], list[Example]]:
    name, study, source, keeps_audio = task
    simulated = study.folder is None
    cases = (
        scene_sets.simulate_cases(study.scenes, source)
        if simulated
        else [scene_sets.read_case(source)]
    )
    rows, examples = [], []
    for case in cases:
        signals = {key: torch.from_numpy(signal) for key, signal in case.signals.items()}
        parts, outputs = torch.stack([signals["desired"], signals["interference"]]), {}
        for spec in dict.fromkeys((methods.UNPROCESSED, *study.methods)):
            filtered = methods.build(spec, case)(
                signals["mixture"], signals["noise"], parts, case.sample_rate
            )
            if filtered.shape != parts.shape:
                raise ValueError(
                    f"the method {spec!r} must return shape {tuple(parts.shape)}, found "
                    f"{tuple(filtered.shape)}"
                )
            scores = {
                key: round(v, 4) for key, v in score(parts, filtered, case.sample_rate).items()
            }
            rows.append({"study": name, **case.facts, "method": spec, **scores})
            outputs[spec] = filtered.sum(0)[0].numpy()
        if keeps_audio:
            examples.append(
                Example(
                    case.facts["id"],
                    case.facts["rmnr"],
                    case.sample_rate,
                    case.signals["desired"][0],
                    outputs,
                )
            )
    return rows, examples


def _tasks(studies: dict[str, Study]) -> Iterator[tuple[str, Study, Any, bool]]:
    """Audio is kept for the first study's first scenes at each level."""
    for position, (name, study) in enumerate(studies.items()):
        sources: Any = (
            range(study.scenes.count) if study.folder is None else scene_sets.list_set(study.folder)
        )
        seen: dict[Any, int] = {}
        for source in sources:
            level = None if study.folder is None else source["rmnr"]
            seen[level] = seen.get(level, 0) + 1
            yield name, study, source, position == 0 and seen[level] <= EXAMPLE_SCENES


def _results(tasks: list[Any], jobs: int) -> Iterator[Any]:
    """Always on one thread per process, so that the numbers do not depend on ``jobs``."""
    if jobs == 1:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield from map(_run_task, tasks)
        finally:
            torch.set_num_threads(threads)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _use_one_thread)
    try:
        yield from pool.map(_run_task, tasks)
    finally:
        pool.shutdown(cancel_futures=True)


def _use_one_thread() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)


def run(studies: dict[str, Study], folder: Path, jobs: int | None = None) -> str:
    """Write the results, the report and the example audio, and return the summary."""
    tasks, rows, examples = list(_tasks(studies)), [], []
    if not tasks:
        raise ValueError("there is no study to run")
    jobs = min(len(tasks), jobs or min(8, os.cpu_count() or 1))
    folder.mkdir(parents=True, exist_ok=True)
    for new_rows, new_examples in tqdm(
        _results(tasks, jobs), total=len(tasks), unit="scene", mininterval=1
    ):
        rows += new_rows
        examples += new_examples
    manifest.write_table(folder / "results.csv", rows)
    write_examples(folder, examples)
    summary = "\n".join(table.markdown() for table in tables.summarise(rows))
    (folder / "summary.md").write_text(summary, encoding="utf-8")
    (folder / "report.html").write_text(report.render(rows, examples), encoding="utf-8")
    return summary
