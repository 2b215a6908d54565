"""Enhance files, folders and manifests: the job behind ``torch-bf enhance``."""

import functools
import logging
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from tqdm import tqdm

from torch_bf.audio import storage
from torch_bf.audio.choice import EnhancerChoice
from torch_bf.audio.enhancer import Enhancer
from torch_bf.audio.noise import NOISE_MODES
from torch_bf.corpus import jobs as job_lists
from torch_bf.corpus import sharding
from torch_bf.corpus.jobs import FileResult, Job, outcome
from torch_bf.corpus.journal import Journal
from torch_bf.corpus.worker import Task, Worker, WorkSettings, failure
from torch_bf.files import manifest
from torch_bf.files import recording as files

logger = logging.getLogger("torch_bf")
REPORT = "torch-bf-report.csv"
AnyPath = str | os.PathLike[str]


def _paths(paths: AnyPath | Sequence[AnyPath]) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]


def _device(name: str | torch.device | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use the device {name!r}: {str(error).splitlines()[0]}") from error
    return device


def _work(
    settings: WorkSettings,
    folder: Path | None,
    progress: bool,
    jobs: list[Job],
    device: torch.device,
    rank: int,
) -> list[FileResult]:
    journal = None if folder is None else Journal(folder, rank)
    results, tasks, keys = [], [], {}

    @functools.cache
    def key_for(rate: int) -> str:
        model = storage.fingerprint(settings.choice.at(rate))
        return str((model, settings.noise_mode, settings.channels, settings.subtype))

    def finish(result: FileResult) -> None:
        results.append(result)
        if result.cause and result.status != "skipped":
            opening = "Failed" if result.status == "failed" else "Note on"
            message = f"{opening} {result.input}: {result.cause}"
            with tqdm.external_write_mode(sys.stderr):
                # A name that is not valid Unicode would break a handler that writes UTF-8.
                logger.warning("%s", message.encode(errors="backslashreplace").decode())

    for job in jobs:
        try:
            if job.problem:
                raise ValueError(job.problem)
            recording = files.Recording(job.inputs, settings.channels)
            if recording.frames == 0:
                raise ValueError(f"{recording} holds no samples")
            keys[job] = key_for(recording.sample_rate)
        except (OSError, ValueError) as error:
            finish(failure(job, error))
            continue
        if journal is not None and (earlier := journal.finished(job, keys[job])):
            finish(earlier)
        else:
            tasks.append(Task(job, recording))

    with tqdm(
        total=sum(task.recording.frames / task.recording.sample_rate for task in tasks) + 1e-6,
        bar_format="{l_bar}{bar}| {n:.0f}/{total:.0f} s of audio [{elapsed}, {remaining} left]",
        disable=not (progress and tasks),
        position=rank,
        mininterval=0.2 if sys.stderr.isatty() else 10,
    ) as bar:
        worker = Worker(
            settings, device, lambda seconds: bar.update(min(seconds, bar.total - bar.n))
        )
        for job, result in worker.run(tasks):
            recorded = journal is not None and result.status == "done"
            finish(journal.record(job, keys[job], result) if journal and recorded else result)
    return results


def enhance_files(
    inputs: AnyPath | Sequence[AnyPath],
    output: AnyPath,
    *,
    method: str | None = None,
    preset: str | None = None,
    model: AnyPath | Enhancer | None = None,
    noise: AnyPath | Sequence[AnyPath] = "auto",
    reference_channel: int | str | None = None,
    channels: Sequence[int] | None = None,
    join: bool = False,
    group: str | None = None,
    subtype: str | None = None,
    device: str | torch.device | None = None,
    devices: int = 1,
    batch_seconds: float = 60.0,
    chunk_seconds: float = 30.0,
    progress: bool = False,
) -> list[FileResult]:
    """Enhance recordings and return a result for each. A bad file fails alone and raises nothing.

    ``output`` is a folder, or a ``.wav`` or ``.flac`` file for a single recording. The other
    arguments are the options of ``torch-bf enhance``; ``model`` may also be an :class:`Enhancer`.
    """
    sources, target = _paths(inputs), Path(output)
    if not min(devices, batch_seconds, chunk_seconds) > 0:
        raise ValueError(
            f"devices, batch_seconds and chunk_seconds must be positive, found {devices}, "
            f"{batch_seconds} and {chunk_seconds}"
        )
    if subtype is not None and subtype not in files.SUBTYPE_BYTES:
        raise ValueError(
            f"subtype must be one of {', '.join(files.SUBTYPE_BYTES)}, found {subtype!r}"
        )
    choice, chosen_device = (
        EnhancerChoice(method, preset, model, reference_channel),
        _device(device),
    )
    mode = noise if isinstance(noise, str) and noise in NOISE_MODES else "recording"
    noise_files = tuple(_paths(noise)) if mode == "recording" else ()
    if noise_files:
        files.Recording(noise_files, channels)  # Fail once, and not for every input.
    jobs = [
        replace(j, noise=j.noise or noise_files)
        for j in job_lists.discover(sources, target, join, group)
    ]

    to_file = target.suffix.lower() in files.SUFFIXES and not target.is_dir()
    if to_file and len(jobs) > 1:
        raise ValueError(
            f"{len(jobs)} recordings cannot go to the one file {target}: name a folder, "
            "or use --join if the files are the microphones of one recording"
        )
    if to_file and target.suffix.lower() not in files.OUTPUT_SUFFIXES:
        raise ValueError(f"the output must be .wav or .flac, found {target.name}")
    folder = target.parent if to_file else target
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"the output folder {folder} is an existing file")
    if job_lists.identity(folder / REPORT) in map(job_lists.identity, sources):
        raise ValueError(f"the report {folder / REPORT} would overwrite an input")
    jobs = [replace(jobs[0], output=Path(target.name))] if to_file else jobs
    protected = [*sources, *noise_files, *filter(None, [choice.model_path])]
    jobs = job_lists.place(jobs, folder, protected, confine=not to_file)

    selected = None if channels is None else list(channels)
    settings = WorkSettings(choice, mode, selected, subtype, batch_seconds, chunk_seconds)
    work = functools.partial(_work, settings, None if to_file else folder, progress)
    if devices > 1 or sharding.launched_processes() > 1:
        results, reports = sharding.run_sharded(work, jobs, chosen_device, devices)
    else:
        results, reports = work(jobs, chosen_device, 0), True
    order = {(r.input, r.output): i for i, r in enumerate(outcome(job, "") for job in jobs)}
    results.sort(key=lambda result: order[result.input, result.output])
    if reports and not to_file:
        manifest.write_table(folder / REPORT, [result._asdict() for result in results])
    return results
