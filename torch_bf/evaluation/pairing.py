"""Which files ``torch-bf score`` compares, and the same channel and time in each."""

import contextlib
import functools
import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_bf.corpus import grouping
from torch_bf.corpus.discovery import Reading, discover
from torch_bf.corpus.jobs import Job, recording_of
from torch_bf.corpus.journal import REPORT, reported_outputs
from torch_bf.corpus.manifests import TURNS
from torch_bf.corpus.meetings import jobs_of_turns, matched_turns, turn_jobs, turn_of, with_turns
from torch_bf.files import folders, manifest
from torch_bf.files.arrays import Array
from torch_bf.files.entries import TARGET_COLUMNS, read_entries
from torch_bf.files.turns import Turn, kaldi_table, read_turns
from torch_bf.lags import lag_of
from torch_bf.presets import Meeting
from torch_bf.simulation import speech
from torch_bf.simulation.scene_sets import SUPERVISIONS

# Tools pad, trim or delay a little. A greater difference is another recording.
SLACK_SECONDS, ALIGNED_SECONDS = 0.5, 30


def _parts(path: Path) -> tuple[str, ...]:
    """Whatever format a tool wrote it in."""
    while path.suffix.lower() in folders.SUFFIXES:
        path = path.with_suffix("")
    return path.parts


class Recordings:
    """A folder, a manifest or a file. Each answers to its path within that, and to its id."""

    def __init__(self, source: Path, jobs: list[Job]) -> None:
        self.source, self.jobs = source, jobs
        listed = [job.inputs[0].parent for job in jobs if job.entry and not job.problem]
        self._root = Path(os.path.commonpath(listed)) if listed else None
        self._by_name = defaultdict[str, list[tuple[tuple[str, ...], Job]]](list)
        for job in jobs:
            for path in self._paths(job):
                self._by_name[path[-1]].append((path, job))

    @classmethod
    def of(cls, source: Path, excluded: Path, reading: Reading = Reading()) -> "Recordings":
        if not source.exists():
            raise FileNotFoundError(f"{source}: no such file or folder")
        found = discover([source], excluded, reading, segments=reading.rttm is None)
        return cls(source, found.jobs)

    def _paths(self, job: Job) -> list[tuple[str, ...]]:
        paths = [_parts(job.output)]
        if job.entry and self._root and not (job.problem or job.entry.span or job.turn):
            paths.append(_parts(job.inputs[0].relative_to(self._root)))
        return [path for path in dict.fromkeys(paths) if path]

    def _matches(self, path: tuple[str, ...]) -> list[Job]:
        """Those with this path or, failing that, with more or fewer folders in front."""
        named = self._by_name.get(path[-1], [])
        alike = [job for own, job in named if own == path]
        alike = alike or [job for own, job in named if own[-len(path) :] == path[-len(own) :]]
        return [*dict.fromkeys(alike)]

    def like(self, job: Job, others: "Recordings") -> Job:
        """The one that stands for a job of the ``others``, and for no second one of theirs."""
        are_folders = self.source.is_dir() and others.source.is_dir()
        if len(self.jobs) == len(others.jobs) == 1 and not are_folders:
            return self.jobs[0]
        for path in others._paths(job):
            found = self._matches(path)
            if len(found) == 1 and [job] in map(others._matches, self._paths(found[0])):
                return found[0]
            if found:
                raise ValueError(f"{self.source} has no file that is {job.output} and no other")
        raise ValueError(f"{self.source} has no file named {job.output}")


def _written_turns(path: Path) -> dict[str, list[Turn]]:
    """From the cuts that ``enhance`` and ``separate`` list."""
    spoken = defaultdict(list)
    for row in read_entries(path)[0] if path.is_file() else ():
        origin = (row.record or {}).get("custom") or {}
        if "source_recording" in origin:
            name, start = origin["source_recording"], origin["source_start"]
            said = row.record["supervisions"][0]
            end = start + row.record["duration"]
            turn = Turn(name, said["speaker"], start, end, text=said.get("text"))
            spoken[name].append(turn._replace(id=str(row.paths[0])))
    return spoken


def recordings_before(source: Path, after: Path, reading: Reading) -> Recordings:
    """As ``enhance`` reads them. If it wrote a file for each turn, they are those turns."""
    jobs = Recordings.of(source, after, reading).jobs
    jobs = jobs if reading.separately else grouping.refusing_lone_microphones(jobs)
    if reading.rttm is not None:
        jobs = turn_jobs(with_turns(jobs, reading.rttm, reading.join))
    elif spoken := _written_turns(after / TURNS):
        meetings, jobs = matched_turns(jobs, spoken, after / TURNS, reading.join), []
        for meeting in meetings:
            turns = jobs_of_turns(meeting, [*(meeting.turns or ())], Path(), Meeting())
            jobs += [replace(job, output=Path(os.path.relpath(job.name, after))) for job in turns]
            jobs += [meeting] * bool(meeting.problem)
    return Recordings(source, jobs)


def listed_targets(table: Path) -> dict[int, Job]:
    """By line, what a manifest's column of targets names."""
    with contextlib.suppress(ValueError):
        rows = read_entries(table, columns=TARGET_COLUMNS)[0] if manifest.is_manifest(table) else []
        named = (row for row in rows if not row.problem and row.kind in ("table", "nemo"))
        return {row.line: Job(row.paths, Path(), entry=row) for row in named}
    return {}


@functools.cache
def _references(report: Path, time: int) -> dict[str, str]:
    return {name: row.get("reference", "") for name, row in reported_outputs(report)}


def chosen_reference(output: Path, after: Path) -> int | None:
    """The microphone whose sound ``enhance`` gave this output, if its report lies beside it."""
    report = (after if after.is_dir() else after.parent) / REPORT
    if not report.is_file():
        return None
    name = Path(os.path.relpath(output, report.parent)).as_posix()
    reference = _references(report, report.stat().st_mtime_ns).get(name, "")
    return int(reference) if reference.isdecimal() else None


def read_channel(
    job: Job, channel: int, rate: int | None, kept: list[int] | None = None
) -> tuple[Array, int]:
    """That channel of the ``kept`` ones, or a file's only one."""
    recording = recording_of(job)
    recording.select(kept if recording.channels > 1 else None)
    recording = recording if job.turn is None else turn_of(recording, job.turn)
    recording.select([channel if recording.channels > 1 else 0])
    samples = np.nan_to_num(recording.read()[0], posinf=0, neginf=0)
    rate = rate or recording.sample_rate
    return speech.resample(samples, recording.sample_rate, rate), rate


def in_step(signals: list[Array], rate: int) -> list[Array]:
    """The part that all hold, once each is moved to line up with the last."""
    if max(lengths := [*map(len, signals)]) - min(lengths) > SLACK_SECONDS * rate:
        raise ValueError(f"the files last {' and '.join(f'{n / rate:.2f}' for n in lengths)} s")
    size = min(ALIGNED_SECONDS * rate, *lengths)
    loudest = np.square(signals[-1][: lengths[-1] // size * size]).reshape(-1, size).sum(1).argmax()
    heard = [x[loudest * size :][:size] for x in signals]
    lags = [lag_of(part, heard[-1], round(SLACK_SECONDS * rate)) for part in heard]
    starts = [lag.samples * lag.is_clear for lag in lags]
    moved = [x[start - min(starts) :] for x, start in zip(signals, starts, strict=True)]
    return [x[: min(map(len, moved))] for x in moved]


@functools.cache
def _listed_texts(home: Path) -> dict[str, str]:
    """By id, from whichever list lies there: Kaldi's, the simulator's or LibriSpeech's."""
    texts = {**speech.transcripts(home), **kaldi_table(home / "text")}
    for turn in read_turns(home / SUPERVISIONS) if (home / SUPERVISIONS).is_file() else ():
        if isinstance(turn, Turn) and turn.text:
            texts[turn.recording] = f"{texts.get(turn.recording, '')} {turn.text}".strip()
    return texts


def _home(source: Path) -> Path:
    return source if source.is_dir() else source.parent


def _records(job: Job) -> list[dict[str, str]]:
    """A row, and then its supervisions in order of time."""
    record = (job.turn.record if job.turn else job.entry and job.entry.record) or {}
    return [record, *sorted(record.get("supervisions", ()), key=lambda one: one.get("start", 0))]


def transcript(job: Job, source: Path) -> str:
    if job.turn is not None:
        return job.turn.text or ""
    record, *said = _records(job)
    own = next((record[k] for k in ("text", "transcript", "wrd", "sentence") if record.get(k)), "")
    spoken = " ".join(one.get("text") or "" for one in said)
    return str(own or spoken or _listed_texts(_home(source)).get(job.name, "")).strip()


@functools.cache
def _listed_languages(home: Path) -> dict[str, str]:
    return kaldi_table(home / "utt2lang")


def language_of(job: Job, source: Path) -> str:
    named = (one[k] for one in _records(job) for k in ("language", "lang", "locale") if one.get(k))
    return str(next(named, _listed_languages(_home(source)).get(job.name, "")))
