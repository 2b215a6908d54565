"""Meetings in a corpus: a job per turn, and the work that neighbouring turns share."""

import bisect
import itertools
import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torch_bf.audio.chain import Reference
from torch_bf.audio.separation import CONTEXT_SECONDS, STRETCH_SECONDS, Separation
from torch_bf.corpus.jobs import Job, Outcome, Stretch, failure
from torch_bf.corpus.outputs import Observations, Task, Writer
from torch_bf.corpus.transfers import prefetched
from torch_bf.files.entries import Span
from torch_bf.files.limits import Samples
from torch_bf.files.recording import Recording
from torch_bf.files.turns import Turn, read_turns

logger = logging.getLogger("torch_bf")
FADE_SECONDS = 0.5


def _file_name(text: str) -> str:
    """An id as one part of a path, on any system, and never a hidden one."""
    return re.sub(r'^\.|[/\\:*?"<>|%\x00-\x1f]', lambda m: f"%{ord(m[0]):02X}", text) or "%"


def _turn_name(turn: Turn) -> str:
    return f"{_file_name(turn.speaker)}-{Span(turn.start, turn.end).name()}.wav"


def _stretches(turns: list[Turn]) -> Iterator[tuple[list[Turn], Stretch]]:
    """Sorted turns in runs that fit a stretch. A longer turn is a run of its own."""
    runs: list[list[Turn]] = []
    for turn in turns:
        if not runs or max(turn.end, runs[-1][0].end) - runs[-1][0].start > STRETCH_SECONDS:
            runs.append([])
        runs[-1].append(turn)
    starts, latest = [t.start for t in turns], [*itertools.accumulate((t.end for t in turns), max)]
    for run in runs:
        start, end = run[0].start, max(turn.end for turn in run)
        first = bisect.bisect(latest, start - CONTEXT_SECONDS)
        near = turns[first : bisect.bisect(starts, end + CONTEXT_SECONDS)]
        yield run, Stretch(start, end, tuple(t for t in near if t.end > start - CONTEXT_SECONDS))


def turn_jobs(recordings: list[Job], path: Path, joined: bool) -> list[Job]:
    """A joined recording has no name of its own, so it answers to any beginning of its files'."""
    jobs = [job for job in recordings if job.problem]
    by_id, spoken = defaultdict[str, list[Job]](list), defaultdict[str, dict[str, Turn]](dict)
    for job in recordings:
        by_id[job.name] += [] if job.problem else [job]
    for turn in read_turns(path):
        if not isinstance(turn, Turn):
            jobs.append(Job((path,), Path(), problem=f"{turn[0]}: {turn[1]}"))
            continue
        if round(1000 * turn.end) == round(1000 * turn.start):
            logger.warning("%s: the turn is empty, so nothing is written for it.", turn.where)
        elif (first := spoken[turn.recording].setdefault(_turn_name(turn), turn)) is not turn:
            logger.warning("%s repeats %s, and is written once.", turn.where, first.where)
    if not spoken and not jobs:
        raise ValueError(f"found no turn in {path}")
    unheard = {job.name for job in recordings if not job.problem}
    for recording, named in spoken.items():
        found = by_id.get(recording, [])
        if joined and not found and (len(spoken) == 1 or recordings[0].name.startswith(recording)):
            found = recordings
        if len(found) != 1:
            known = sorted(by_id)
            problem = f"{next(iter(named.values())).where}: the recording {recording!r} matches "
            problem += (
                f"{len(found)} inputs"
                if found
                else f"no input; the ids are {', '.join(known[:20])}"
            )
            problem += f" and {len(known) - 20} more" * (len(known) > 20 and not found)
            jobs.append(Job((path,), Path(_file_name(recording)), problem=problem))
            continue
        unheard.discard(found[0].name)
        for run, stretch in _stretches(
            sorted(named.values(), key=lambda t: (t.start, t.end, t.speaker))
        ):
            for turn in run:
                output = Path(_file_name(recording), _turn_name(turn))
                name = turn.id or f"{recording}-{output.stem}"
                jobs.append(replace(found[0], output=output, name=name, turn=turn, stretch=stretch))
    if unheard:
        logger.warning("%s has no turn for: %s", path, ", ".join(sorted(unheard)[:20]))
    return jobs


def turn_of(recording: Recording, turn: Turn) -> Recording:
    start, stop = (round(time * recording.sample_rate) for time in (turn.start, turn.end))
    seconds = recording.frames / recording.sample_rate
    if start >= min(stop, recording.frames):
        raise ValueError(
            f"{turn.where}: the turn starts at {turn.start:g} s, "
            f"and {recording} ends at {seconds:g} s"
        )
    part = recording.part(start, stop)
    if stop > recording.frames:
        part.notes.append(f"{turn.where}: the turn runs past the end, and was cut at {seconds:g} s")
    return part


class MeetingWorker:
    """Its tasks hold whole recordings, and their jobs say which turn to write."""

    def __init__(self, reference: Reference, device: torch.device, write: Writer) -> None:
        self.reference, self.device, self.write = reference, device, write

    def run(self, tasks: list[Task]) -> Iterator[Outcome]:
        ordered = sorted(tasks, key=lambda task: task.job.index)
        for _, together in itertools.groupby(ordered, lambda task: id(task.job.stretch)):
            known: dict[tuple[int, int], tuple[Separation, int, Observations]] = {}
            for task in together:
                assert task.job.turn is not None
                try:
                    seen, part = Observations(), turn_of(task.recording, task.job.turn)
                    count = part.channels if self.reference is None else 1
                    blocks = prefetched(self._pieces(task, part.frames, known, seen))
                    yield self.write(task._replace(recording=part), blocks, count, seen)
                except Exception as error:  # No one turn may stop the rest.
                    yield failure(task.job, error)

    def _separate(self, task: Task, start: int, stop: int) -> tuple[Separation, int, Observations]:
        """With context on both sides; the number is the sample at which that starts."""
        assert task.job.stretch is not None
        rate, seen = task.recording.sample_rate, Observations()
        context = round(CONTEXT_SECONDS * rate)
        first = max(0, start - context)
        samples = torch.from_numpy(seen.see(task.recording.part(first, stop + context).read()))
        turns = [
            (turn.speaker, round(turn.start * rate) - first, round(turn.end * rate) - first)
            for turn in task.job.stretch.turns
        ]
        return Separation(samples.to(self.device), rate, turns, self.reference), first, seen

    @torch.no_grad()
    def _pieces(
        self,
        task: Task,
        frames: int,
        known: dict[tuple[int, int], tuple[Separation, int, Observations]],
        seen: Observations,
    ) -> Iterator[Samples]:
        """One piece, unless the turn is longer than a stretch. ``known`` keeps the last stretch."""
        turn, stretch, rate = task.job.turn, task.job.stretch, task.recording.sample_rate
        assert turn is not None and stretch is not None
        begin, fade, tail = round(turn.start * rate), round(FADE_SECONDS * rate), None
        count = math.ceil(frames / math.ceil(STRETCH_SECONDS * rate + 2))
        lost = np.zeros(task.recording.channels)
        for index in range(count):
            start, end = (begin + frames * n // count for n in (index, index + 1))
            stop = end + fade * (index < count - 1)
            span = (
                (start, stop)
                if count > 1
                else (round(stretch.start * rate), round(stretch.end * rate))
            )
            if span not in known:
                known.clear()
                known[span] = self._separate(task, *span)
            separation, first, read = known[span]
            piece = separation.turn(turn.speaker, start - first, stop - first).cpu().numpy()
            if tail is not None:
                piece[:, :fade] += (tail - piece[:, :fade]) * np.linspace(1, 0, fade, dtype="f4")
            lost += separation.left_out(start - first, end - first)
            seen.not_finite, seen.variance = read.not_finite, read.variance
            seen.reference, seen.chosen = separation.reference, self.reference == "auto"
            seen.left_out, tail = (lost / rate).tolist(), piece[:, end - start :]
            yield piece[:, : end - start]
