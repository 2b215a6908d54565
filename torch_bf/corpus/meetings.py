"""Meetings in a corpus: which recording each turn belongs to, and a job for it."""

import logging
import re
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

from torch_bf.corpus.jobs import Job
from torch_bf.files.entries import Span
from torch_bf.files.recording import Recording
from torch_bf.files.turns import TO_THE_END, Turn, one_word, read_turns
from torch_bf.presets import Meeting
from torch_bf.separation.plan import stretches

logger = logging.getLogger("torch_bf")


def file_name(text: str) -> str:
    """An id as one part of a path, on any system, and never a hidden one."""
    return re.sub(r'^\.|[/\\:*?"<>|%\x00-\x1f]', lambda m: f"%{ord(m[0]):02X}", text) or "%"


def _turn_name(turn: Turn) -> str:
    span = Span(turn.start, None if turn.end == TO_THE_END else turn.end)
    return f"{file_name(turn.speaker)}-{span.name()}.wav"


def _spoken(path: Path, problems: list[Job]) -> dict[str, list[Turn]]:
    """Each recording's turns, once each."""
    spoken = defaultdict[str, dict[str, Turn]](dict)
    for turn in read_turns(path):
        if not isinstance(turn, Turn):
            problems.append(Job((path,), Path(), problem=f"{turn[0]}: {turn[1]}"))
        elif round(1000 * turn.end) == round(1000 * turn.start):
            logger.warning("%s: the turn is empty, so nothing is written for it.", turn.where)
        elif (first := spoken[turn.recording].setdefault(_turn_name(turn), turn)) is not turn:
            logger.warning("%s repeats %s, and is written once.", turn.where, first.where)
    if not spoken and not problems:
        raise ValueError(f"found no turn in {path}")
    return {recording: list(named.values()) for recording, named in spoken.items()}


def with_own_ids(jobs: list[Job]) -> list[Job]:
    """Files of one name take their folders' names too, since turns tell recordings by id alone."""
    counts, taken, named = Counter(one_word(job.name) for job in jobs), Counter[str](), []
    for job in jobs:
        if counts[one_word(job.name)] > 1 and not (job.entry and (job.entry.id or job.entry.span)):
            name = one_word("-".join(job.output.with_suffix("").parts))
            taken[name] += 1 + (name != one_word(job.name) and counts[name] > 0)
            job = replace(job, name=name + f"-{taken[name]}" * (taken[name] > 1))
        named.append(job)
    return named


def _file_ids(job: Job) -> set[str]:
    """What turns may call the whole recording that a job is, or is a part of."""
    record = (job.entry and job.entry.record) or {}
    whole = record.get("recording", {}).get("id") if job.entry and job.entry.kind == "cut" else None
    names = {str(name) for name in (whole, record.get("uniq_id"), job.inputs[0].stem) if name}
    parts = job.inputs[0].absolute().with_suffix("").parts
    names |= {"-".join(parts[-count:]) for count in range(2, len(parts))}
    is_whole = not job.entry or not job.entry.span
    return {*map(one_word, (names | {job.name}) if is_whole else names)}


def _whole(parts: list[Job], turns: list[Turn]) -> tuple[list[Job], list[Turn]]:
    """Parts of one recording as that recording, with the turns that reach into any of them."""
    first, spans = parts[0], [job.entry and job.entry.span for job in parts]
    if len({(job.inputs, job.entry and job.entry.channels) for job in parts}) > 1:
        return parts, turns
    if first.entry is None or not all(span and span.unit == "seconds" for span in spans):
        return parts[:1] if first.entry is None or not any(spans) else parts, turns
    ends = [(span.start, span.end or TO_THE_END) for span in spans if span]
    within = [turn for turn in turns if any(a < turn.end and turn.start < b for a, b in ends)]
    if len(within) < len(turns):
        some = f"{len(turns) - len(within)} turns of {turns[0].recording}"
        logger.warning("%s lie outside the manifest's parts of it, and are passed over.", some)
    whole = replace(first, entry=first.entry._replace(span=None), name=turns[0].recording)
    return [replace(whole, output=Path(f"{file_name(whole.name)}.wav"))], within


def with_turns(recordings: list[Job], path: Path, joined: bool) -> list[Job]:
    """A job with sorted ``turns`` for each recording that has any, and one for each problem.

    A joined recording has no name of its own, so it answers to any beginning of its files'.
    """
    problems = list[Job]()
    return [*matched_turns(recordings, _spoken(path, problems), path, joined), *problems]


def matched_turns(
    recordings: list[Job], spoken: dict[str, list[Turn]], path: Path, joined: bool
) -> list[Job]:
    jobs = [job for job in recordings if job.problem]
    by_id, by_file = defaultdict[str, list[Job]](list), defaultdict[str, list[Job]](list)
    for job in (job for job in recordings if not job.problem):
        by_id[job.name].append(job)
        for name in _file_ids(job):
            by_file[name].append(job)
    unheard = set(by_id)
    for recording, turns in spoken.items():
        found, where = by_id.get(recording) or by_file.get(one_word(recording), []), turns[0].where
        if joined and not found and (len(spoken) == 1 or recordings[0].name.startswith(recording)):
            found = recordings
        unheard -= {job.name for job in found}
        if found and recording not in by_id:
            found, turns = _whole(found, turns)
        if len(found) == 1:
            in_order = sorted(turns, key=lambda turn: (turn.start, turn.end, turn.speaker))
            jobs.append(replace(found[0], turns=tuple(in_order)))
            continue
        known = ", ".join(sorted(by_id)[:20]) + f" and {len(by_id) - 20} more" * (len(by_id) > 20)
        matches = f"{len(found)} inputs" if found else f"no input; the ids are {known}"
        problem = f"{where}: the recording {recording!r} matches {matches}"
        jobs.append(Job((path,), Path(file_name(recording)), problem=problem))
    if unheard:
        logger.warning("%s has no turn for: %s", path, ", ".join(sorted(unheard)[:20]))
    return jobs


def jobs_of_turns(recording: Job, turns: list[Turn], folder: Path, settings: Meeting) -> list[Job]:
    jobs = []
    for run, stretch in stretches(turns, settings):
        for turn in run:
            output = folder / _turn_name(turn)
            name = turn.id or f"{turn.recording}-{output.stem}"
            own = replace(recording, output=output, name=name, turns=None)
            jobs.append(replace(own, turn=turn, stretch=stretch))
    return jobs


def turn_jobs(recordings: list[Job], settings: Meeting = Meeting()) -> list[Job]:
    """From those of :func:`with_turns`."""
    jobs = []
    for job in recordings:
        if job.turns:
            folder = Path(file_name(job.turns[0].recording))
            jobs += jobs_of_turns(job, [*job.turns], folder, settings)
        elif job.problem:
            jobs.append(job)
    return jobs


def stale_turns(jobs: list[Job]) -> list[Path]:
    """Files in the meetings' folders that are none of their turns."""
    outputs = {job.output for job in jobs if job.turn is not None}
    folders = {output.parent for output in outputs}
    return [path for folder in folders for path in folder.glob("*.wav") if path not in outputs]


def turn_of(recording: Recording, turn: Turn) -> Recording:
    start, stop = (round(time * recording.sample_rate) for time in (turn.start, turn.end))
    seconds = recording.frames / recording.sample_rate
    if start >= min(stop, recording.frames):
        raise ValueError(
            f"{turn.where}: the turn starts at {turn.start:g} s, "
            f"and {recording} ends at {seconds:g} s"
        )
    part = recording.part(start, stop)
    if stop > recording.frames and turn.end != TO_THE_END:
        part.notes.append(f"{turn.where}: the turn runs past the end, and was cut at {seconds:g} s")
    return part
