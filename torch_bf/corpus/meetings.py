"""Meetings in a corpus: a job per turn, and the work that neighbouring turns share."""

import itertools
import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torch_bf.corpus.jobs import Job, Outcome, failure
from torch_bf.corpus.outputs import Observations, Task, Writer
from torch_bf.corpus.transfers import prefetched
from torch_bf.files.entries import Span
from torch_bf.files.limits import Samples
from torch_bf.files.recording import Recording
from torch_bf.files.turns import Turn, read_turns
from torch_bf.presets import Meeting
from torch_bf.route import Reference
from torch_bf.separation.guided import GuidedSeparation, stretches

logger = logging.getLogger("torch_bf")


def _file_name(text: str) -> str:
    """An id as one part of a path, on any system, and never a hidden one."""
    return re.sub(r'^\.|[/\\:*?"<>|%\x00-\x1f]', lambda m: f"%{ord(m[0]):02X}", text) or "%"


def _turn_name(turn: Turn) -> str:
    return f"{_file_name(turn.speaker)}-{Span(turn.start, turn.end).name()}.wav"


def turn_jobs(
    recordings: list[Job], path: Path, joined: bool, settings: Meeting = Meeting()
) -> list[Job]:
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
        for run, stretch in stretches(
            sorted(named.values(), key=lambda t: (t.start, t.end, t.speaker)), settings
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

    def __init__(
        self, reference: Reference, settings: Meeting, device: torch.device, write: Writer
    ) -> None:
        self.reference, self.settings, self.device, self.write = reference, settings, device, write

    def run(self, tasks: list[Task]) -> Iterator[Outcome]:
        ordered = sorted(tasks, key=lambda task: task.job.index)
        for _, together in itertools.groupby(ordered, lambda task: id(task.job.stretch)):
            yield from self._of_one_stretch(list(together))

    def _of_one_stretch(self, tasks: list[Task]) -> Iterator[Outcome]:
        recording, heard = tasks[0].recording, Observations()
        rate = recording.sample_rate

        def read(start: int, stop: int) -> Tensor:
            return torch.from_numpy(heard.see(recording.part(start, stop).read())).to(self.device)

        def pieces(job: Job, samples: int, seen: Observations) -> Iterator[Samples]:
            assert job.turn is not None and job.stretch is not None
            for piece in separation.pieces(job.turn, job.stretch, samples):
                seen.not_finite, seen.variance = heard.not_finite, heard.variance
                seen.add(piece.findings, 0, rate)
                seen.remarks += piece.remarks
                yield piece.audio.cpu().numpy()

        separation = GuidedSeparation(read, rate, self.reference, self.settings)
        for task in tasks:
            assert task.job.turn is not None
            try:
                seen, part = Observations(), turn_of(recording, task.job.turn)
                count = part.channels if self.reference is None else 1
                blocks = prefetched(pieces(task.job, part.frames, seen))
                yield self.write(task._replace(recording=part), blocks, count, seen)
            except Exception as error:  # No one turn may stop the rest.
                yield failure(task.job, error)
