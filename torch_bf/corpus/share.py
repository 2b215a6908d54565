"""One process's share of the jobs: skip what is finished, keep off others' files, run the rest."""

import contextlib
import functools
import logging
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import torch
from tqdm import tqdm

from torch_bf import storage
from torch_bf.corpus import track_writer
from torch_bf.corpus.file_writer import FileWriter
from torch_bf.corpus.fingerprints import released_fingerprints
from torch_bf.corpus.jobs import Job, Outcome, failure, identity, recording_of
from torch_bf.corpus.journal import Journal
from torch_bf.corpus.meetings import turn_of
from torch_bf.corpus.one_clock import OnOneClock
from torch_bf.corpus.outputs import AudioWriter, Task
from torch_bf.corpus.settings import WorkSettings
from torch_bf.corpus.turn_writer import TurnWriter
from torch_bf.files.recording import DEVICE_SLACK_SECONDS, MICROPHONE_SLACK_SECONDS, Recording
from torch_bf.pipeline.worker import Worker
from torch_bf.presets import Meeting, Toward
from torch_bf.separation import guided

logger = logging.getLogger("torch_bf")
LONG_SECONDS = 30  # One file that is shorter is enhanced without a search for drifting clocks.


def warn(message: str) -> None:
    # A name that is not valid Unicode would break a handler that writes UTF-8.
    logger.warning("%s", message.encode(errors="backslashreplace").decode())


@dataclass(frozen=True)
class Destination:
    """``folder`` is None for the one file that the user named, which is always replaced.

    What lies under the real paths in ``corpora`` is an input, unless this program wrote it.
    """

    folder: Path | None
    overwrite: bool
    corpora: tuple[Path, ...]

    def refusal(self, path: Path, journal: Journal) -> str:
        """Why a file may not be replaced, if this version's journal does not list it."""
        if not os.path.isfile(path) or not path.stat().st_size or journal.wrote(path):
            return ""
        if any(path.resolve().is_relative_to(corpus) for corpus in self.corpora):
            return f"the output {path} would overwrite an input: it lies in the corpus"
        if self.overwrite:
            return ""
        advice = "--overwrite replaces it"
        return f"{path} exists, and torch-bf is not known to have written it; {advice}"


class _Planner:
    def __init__(self, settings: WorkSettings, to: Destination, journal: Journal | None) -> None:
        self._settings, self._to, self._journal = settings, to, journal
        self._described = functools.cache(self._describe)
        self._aligns = functools.cache(self._most_offset_seconds)
        self._on_one_clock = dict[object, Recording]()
        # Segments and turns share a file, and a compressed one is decoded to learn its length.
        self._opened = functools.lru_cache(1024)(Recording)

    def _describe(self, rate: int, is_turn: bool) -> list[str]:
        """The settings as this release writes them in a key, and then as earlier ones did."""
        settings, choice = self._settings, self._settings.choice
        if is_turn or settings.separating:
            changed = "" if settings.meeting == Meeting() else f" {settings.meeting}"
            models = [f"turns {guided.VERSION} {choice.reference}{changed}"]
            if settings.separating:
                models[0] += f" separate {track_writer.VERSION} {settings.separating}"
        else:
            models = [storage.fingerprint(choice.at(rate))]
            if self._journal and not storage.own_arguments(choice.at(rate)):
                models += released_fingerprints(choice, rate)
        shared = settings.noise_mode, settings.channels, settings.subtype
        return [str((model, *shared)) for model in dict.fromkeys(models)]

    def _recording(self, job: Job) -> Recording:
        is_session = job.turn or self._settings.separating or (job.entry and job.entry.paths[1:])
        slack = DEVICE_SLACK_SECONDS if is_session else MICROPHONE_SLACK_SECONDS
        recording = recording_of(job, self._opened(job.inputs, None, slack))
        recording.select(self._settings.channels)
        is_long = recording.frames > LONG_SECONDS * recording.sample_rate
        if self._settings.separating and self._settings.separating.positions:
            return recording
        if job.turn or self._settings.separating:
            most = self._settings.meeting.most_offset_seconds
        elif not (is_long or job.inputs[1:]) or not (most := self._aligns(recording.sample_rate)):
            return recording
        part = job.inputs, job.entry and str((job.entry.channels, job.entry.span))
        return self._on_one_clock.setdefault(part, OnOneClock(recording, most))

    def _most_offset_seconds(self, rate: int) -> float:
        """Up to which the enhancer aligns devices. An array with a direction is one device."""
        stages = self._settings.choice.at(rate).route().stages
        if isinstance(self._settings.choice.preset, Toward):
            return 0
        return max(getattr(stage, "most_offset_seconds", 0) for stage in (None, *stages))

    def __call__(self, job: Job) -> Task | Outcome:
        if job.problem:
            raise ValueError(job.problem)
        recording, journal = self._recording(job), self._journal
        described = self._described(recording.sample_rate, job.turn is not None)
        if job.turn is not None:
            turn_of(recording, job.turn)
        if journal is None:
            return Task(job, recording)
        key = journal.key(job, described[0])
        for one in described if os.path.exists(job.output) else ():
            if earlier := journal.finished(job, one):
                return earlier
        refusal = self._to.refusal(job.output, journal)
        if refusal and not journal.wrote_in_version_1(job):
            raise ValueError(refusal)
        replaces = job.output.is_file() and not self._to.overwrite
        if replaces and (source := journal.other_source(job)):
            raise ValueError(
                f"{job.output} was made from {source}: name another folder, or replace it with "
                "--overwrite"
            )
        return Task(job, recording, key)


def _check_writable(to: Destination, read: frozenset[object], journal: Journal, path: Path) -> None:
    if identity(path) in read:
        raise ValueError(f"the output {path} would overwrite an input")
    if to.folder and not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(to.folder)):
        raise ValueError(f"the output {path} would lie outside {to.folder}")
    if refusal := to.refusal(path, journal):
        raise ValueError(refusal)


def _seconds(task: Task) -> float:
    part = task.recording if task.job.turn is None else turn_of(task.recording, task.job.turn)
    return part.frames / part.sample_rate


def work(
    settings: WorkSettings,
    to: Destination,
    progress: bool,
    jobs: list[Job],
    device: torch.device,
    rank: int,
) -> list[Outcome]:
    journal = None if to.folder is None else Journal(to.folder, rank)
    plan, outcomes, tasks = _Planner(settings, to, journal), [], []

    def finish(found: Outcome) -> None:
        outcomes.append(found)
        if (result := found.result).cause and result.status != "skipped":
            opening = "Failed" if result.status == "failed" else "Note on"
            warn(f"{opening} {result.input}: {result.cause}")

    for job in sorted(jobs, key=lambda job: job.index):
        try:
            planned = plan(job)
        except (OSError, ValueError) as error:
            planned = failure(job, error)
        if isinstance(planned, Task):
            tasks.append(planned)
        else:
            finish(planned)

    bar = tqdm(
        total=sum(map(_seconds, tasks)) + 1e-6,
        bar_format="{l_bar}{bar}| {n:.0f}/{total:.0f} s of audio [{elapsed}, {remaining} left]",
        disable=not (progress and tasks),
        position=rank,
        mininterval=0.2 if sys.stderr.isatty() else 10,
    )
    with bar, torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        write = AudioWriter(
            settings.subtype, journal, lambda s: bar.update(min(s, bar.total - bar.n))
        )
        shared = settings, Worker(device, settings.batch_seconds), write
        if settings.separating is not None and journal is not None:
            check = functools.partial(_check_writable, to, settings.separating.read, journal)
            running = track_writer.TrackWriter(*shared, journal, check).run(tasks)
        elif any(task.job.turn for task in tasks):
            running = TurnWriter(*shared).run(tasks)
        else:
            running = FileWriter(*shared).run(tasks)
        for found in running:
            finish(found)
    return outcomes
