"""Run methods on scenes and score them."""

import math
import multiprocessing
import os
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor
from tqdm import tqdm

from torch_bf.evaluation import methods, report, scores, tables, turns
from torch_bf.evaluation.examples import Example, write_examples
from torch_bf.files import manifest
from torch_bf.files.ownership import claimed
from torch_bf.pipeline.transfers import torch_threads
from torch_bf.simulation import scene_sets
from torch_bf.simulation.scenes import SceneConfig

PAPER_METHODS = ("mod-pmwf", "gev-mvdr", "ur-mwf", "isce", "imce", tables.BLIND, "souden-mvdr")
RESULTS = ("results.csv", "summary.md", "report.html", "examples/[0-9]*.wav", "examples/index.json")
EXAMPLE_SCENES = 2


@dataclass(frozen=True)
class Study:
    """Methods on one set of scenes. The unprocessed input is always added.

    Attributes:
        methods: Each as ``--method`` takes it.
        scenes: What to simulate.
        folder: A set on disk, in place of simulating.
        measured: Use the impulse responses that ``--responses`` names.
        score: ``all-channels`` adds the paper's measures to those of ``first-channel``. ``turns``
            scores each turn of a meeting against its talker.
        recogniser: A Hugging Face model's name or folder, for word error.
    """

    methods: tuple[str, ...]
    scenes: SceneConfig = field(default_factory=SceneConfig)
    folder: Path | None = None
    measured: bool = False
    score: Literal["all-channels", "first-channel", "turns"] = "all-channels"
    recogniser: str | None = None


@dataclass(frozen=True)
class Studies:
    studies: dict[str, Study]


def _rounded(scores: dict[str, float]) -> dict[str, float]:
    return {key: round(value, 4) for key, value in scores.items()}


def _score_turns(spec: str, study: Study, case: scene_sets.Case) -> Iterator[dict[str, Any]]:
    if not case.turns:
        raise ValueError(f"the scene {case.facts['id']} has no turns: simulate it with utterances")
    found = zip(case.turns, turns.run(spec, case), turns.clean(case), strict=True)
    for number, (turn, output, clean) in enumerate(found):
        own = scores.of_one_channel(output, clean, case.sample_rate, turn.text, study.recogniser)
        yield {"method": spec, "turn": number, **_rounded(own)}


def _score(spec: str, study: Study, case: scene_sets.Case) -> tuple[dict[str, Any], Tensor]:
    rate, own = case.sample_rate, dict.fromkeys(("seg_dir_gain", "seg_ddr"), math.nan)
    if study.score == "first-channel" or spec.startswith(methods.NARA_WPE):
        output = methods.first_channel(spec, case)
    else:
        filtered = methods.filtered_parts(spec, case)
        output, own = filtered.sum(0)[0], scores.segmental(methods.parts_of(case), filtered, rate)
    desired = torch.from_numpy(case.signals["desired"][0])
    own |= scores.of_one_channel(output, desired, rate, case.text, study.recogniser)
    return {"method": spec, **_rounded(own)}, output


@torch.no_grad()
def _run_task(task: tuple[str, Study, Any, bool]) -> tuple[list[dict[str, Any]], list[Example]]:
    name, study, source, keeps_audio = task
    if study.folder is None:
        cases = scene_sets.simulate_cases(study.scenes, source)
    else:
        cases = [scene_sets.read_case(source)]
    rows, examples = [], []
    for case in cases:
        if study.recogniser and not case.text:
            raise ValueError(
                f"word error needs transcripts, and the scene {case.facts['id']} has none: "
                "simulate with utterances, from speech that has a transcripts.tsv"
            )
        facts, outputs = {"study": name, **case.facts}, {}
        for spec in dict.fromkeys((methods.UNPROCESSED, *study.methods)):
            if study.score == "turns":
                rows += [facts | row for row in _score_turns(spec, study, case)]
                continue
            row, output = _score(spec, study, case)
            rows.append(facts | row)
            outputs[spec] = output.numpy()
        if keeps_audio and outputs:
            known = (case.facts["id"], case.facts["rmnr"], case.sample_rate)
            examples.append(Example(*known, case.signals["desired"][0], outputs))
    return rows, examples


def _tasks(studies: dict[str, Study]) -> Iterator[tuple[str, Study, Any, bool]]:
    """Audio is kept for the first study's first scenes at each level."""
    for position, (name, study) in enumerate(studies.items()):
        folder = study.folder
        sources: Any = range(study.scenes.count) if folder is None else scene_sets.list_set(folder)
        seen = Counter[Any]()
        for source in sources:
            level = None if study.folder is None else source["rmnr"]
            seen[level] += 1
            yield name, study, source, position == 0 and seen[level] <= EXAMPLE_SCENES


def _results(tasks: list[Any], jobs: int) -> Iterator[Any]:
    """Always on one thread per process, so that the numbers do not depend on ``jobs``."""
    if jobs == 1:
        with torch_threads(1):
            yield from map(_run_task, tasks)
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
    with claimed(folder, "evaluate", RESULTS):
        results = tqdm(_results(tasks, jobs), total=len(tasks), unit="scene", mininterval=1)
        for new_rows, new_examples in results:
            rows += new_rows
            examples += new_examples
        manifest.write_table(folder / "results.csv", rows)
        write_examples(folder, examples)
        summary = "\n".join(table.markdown() for table in tables.summarise(rows))
        (folder / "summary.md").write_text(summary, encoding="utf-8")
        (folder / "report.html").write_text(report.render(rows, examples), encoding="utf-8")
    return summary
