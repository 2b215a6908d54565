"""A file per microphone: join them, and notice when they should have been joined."""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from torch_bf.corpus.jobs import Job
from torch_bf.files.limits import MOST_CHANNELS
from torch_bf.files.recording import MICROPHONE_SLACK_SECONDS, Recording
from torch_bf.lags import lag_of

COMPARED_SECONDS = 4
_SIDE = r"(?<![a-z])(left|right|l|r)$"
_CHANNEL_NAME = re.compile(
    rf"(?<![a-z])(ch|chan|channel|mic|microphone)[ ._-]?\d+\D*$|{_SIDE}", re.I
)
# What tells a recording's microphones apart: a side, or the name's last number.
_MICROPHONE_NAME = re.compile(rf"\d+(?=\D*$)|{_SIDE}", re.I)


def natural(path: Path | str) -> list[tuple[int, str]]:
    """A key that puts CH2 before CH10."""
    parts = re.split(r"(\d+)", path if isinstance(path, str) else path.name)
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in parts]


def joined(members: list[Job], output: Path, name: str) -> Job:
    """One recording, with its channels, and those of its noise, in the members' order."""
    first, noises = members[0], [job.noise for job in members]
    problem = next((job.problem for job in members if job.problem), "")
    entries = [job.entry for job in members if job.entry is not None]
    if any(noises) and not all(noises):
        problem = f"only some rows for {name} name a noise file; {first.manifest} must give all"
    if len({job.entry and job.entry.span for job in members}) > 1:
        problem = f"the rows for {name} in {first.manifest} select different segments"
    entry = first.entry
    if entry is not None and len(members) > 1:
        if any(e.channels and e.channels != tuple(range(len(e.channels))) for e in entries):
            problem = f"the rows for {name} select channels, so they cannot be joined"
        entry = entry._replace(channels=None)
    inputs = tuple(path for job in members for path in job.inputs)
    noise = noises[0] if len(set(noises)) == 1 else tuple(p for paths in noises for p in paths)
    return Job(inputs, output, name, noise, problem, entry=entry, manifest=first.manifest)


def _group_name(members: list[Job], expression: re.Pattern[str]) -> tuple[Path, str]:
    first, ids = members[0], [job.entry.id if job.entry else "" for job in members]
    names = set(ids) if len(set(ids)) == 1 else {expression.sub("", i, count=1) for i in ids}
    if len(names) == 1 and (name := names.pop()).strip("."):
        return Path(name + first.output.suffix), name
    own = first.inputs[0].name if ids[0] else first.output.name
    name = expression.sub("", own, count=1)
    if not name or name.startswith("."):  # Nothing else is left, and it would be a hidden file.
        name = (first.inputs[0].resolve().parent.name or "recording") + name
    return first.output.with_name(name), Path(name).stem


def _missing(labels: frozenset[str], kinds: Iterable[frozenset[str]]) -> tuple[str, bool]:
    """Which microphones a group lacks, and whether other groups show that this shifts channels."""
    fuller = [kind for kind in kinds if labels < kind]
    lacked = sorted(set[str]().union(*fuller) - labels, key=natural)
    if lacked:
        shifts = natural(lacked[0]) < max(map(natural, labels))
        return f"it lacks {', '.join(lacked)}, which other recordings have", shifts
    numbers = sorted({int(n) for label in labels for n in re.findall(r"\d+", label)[-1:]})
    if len(numbers) == len(labels) and 0 < numbers[-1] - numbers[0] - len(numbers) + 1 < 8:
        return f"its microphones are numbered {numbers}, with a gap", False
    return "", False


def grouped(jobs: list[Job], pattern: str, positional: bool) -> list[Job]:
    """Files whose names are equal once the pattern is removed are one recording."""
    try:
        expression = re.compile(pattern)
    except re.error as error:
        raise ValueError(
            f"the group pattern {pattern!r} is not a regular expression: {error}"
        ) from error
    groups: dict[object, list[tuple[str, Job]]] = defaultdict(list)
    for index, job in enumerate(jobs):
        path = job.inputs[0]
        match = None if job.problem else expression.search(path.name)
        rest = (path.parent, expression.sub("", path.name, count=1), job.entry and job.entry.span)
        groups[rest if match else index].append((match[0] if match else "", job))
    labels = {key: frozenset(label for label, _ in group) for key, group in groups.items()}
    kinds = set(labels.values())
    lacks = {kind: _missing(kind, kinds if len(kinds) < 1000 else ()) for kind in kinds}
    result = []
    for key, group in groups.items():
        members = sorted((job for _, job in group), key=lambda job: natural(job.inputs[0]))
        if isinstance(key, int):
            result += members
            continue
        job, (note, shifts) = joined(members, *_group_name(members, expression)), lacks[labels[key]]
        if shifts and positional:
            job = replace(job, problem=f"{note}, so channel numbers would mean other microphones")
        elif note:
            job = replace(job, notes=(f"{note}; channels are counted without what is missing",))
        result.append(job)
    return result


def _pattern(paths: list[Path]) -> str | None:
    """The one number in which the names differ, with the letters before it."""
    columns = list(zip(*(re.split(r"(\d+)", path.name) for path in paths), strict=False))
    differing = [at for at, column in enumerate(columns) if len(set(column)) > 1]
    if len(differing) != 1 or differing[0] % 2 == 0:
        return None
    parts = [column[0] for column in columns]
    before = re.search(r"[._-]?[A-Za-z]*$", parts[differing[0] - 1])
    pattern = re.escape(before[0] if before else "") + r"\d+"
    ambiguous = len(re.findall(pattern, paths[0].name)) > 1
    return pattern + f"(?={re.escape(''.join(parts[differing[0] + 1 :]))}$)" * ambiguous


def _same_sound(first: Recording, second: Recording) -> bool:
    """From the middle of each."""
    middle, rate = first.frames // 2, first.sample_rate
    start = max(0, middle - COMPARED_SECONDS * rate // 2)
    heard = [one.part(start, start + COMPARED_SECONDS * rate).read()[0] for one in (first, second)]
    return lag_of(heard[0], heard[1], round(MICROPHONE_SLACK_SECONDS * rate)).is_clear


def _equally_long(paths: list[Path]) -> Iterator[list[Recording]]:
    """Sets of mono files. A corpus of arrays is known by its first file."""
    monos = []
    for path in paths:
        with suppress(OSError, ValueError):  # It fails later, with its cause.
            monos.append(Recording(path))
            if monos[-1].channels > 1:
                return
    alike = list[Recording]()
    for one in sorted(monos, key=lambda one: (one.sample_rate, one.frames)):
        slack = MICROPHONE_SLACK_SECONDS * one.sample_rate
        first = alike[0] if alike else one
        if one.sample_rate != first.sample_rate or one.frames > first.frames + slack:
            yield alike
            alike = []
        alike.append(one)
    yield alike


def _lone_microphones(paths: list[Path]) -> Iterator[list[Path]]:
    """Sets of equally long mono files whose names or sound say that they are one recording."""
    by_name = defaultdict(list)
    for path in paths:
        by_name[path.parent, _MICROPHONE_NAME.sub("", path.stem, count=1), path.suffix].append(path)
    for named in by_name.values():
        for alike in _equally_long(named) if named[1:] else ():
            own = [recording.paths[0] for recording in alike]
            if 2 <= len(own) <= MOST_CHANNELS:
                with suppress(OSError, ValueError):
                    is_named = all(_CHANNEL_NAME.search(path.stem) for path in own)
                    if is_named or _same_sound(alike[0], alike[1]):
                        yield sorted(own, key=natural)


def refusing_lone_microphones(jobs: list[Job]) -> list[Job]:
    """Such files could also be versions of one recording, so the user must say which."""
    lone = [job.inputs[0] for job in jobs if len(job.inputs) == 1 and not job.problem]
    problems = dict[tuple[Path, ...], str]()  # By a job's inputs.
    for paths in _lone_microphones([*dict.fromkeys(lone)]):
        pattern = _pattern(paths)
        option = f"--group {shlex.quote(pattern)}" if pattern else "--join"
        problem = (
            f"{paths[0]} and {len(paths) - 1} more seem to be the microphones of one recording: "
            f"add {option} to join them, or --separately if each is a recording"
        )
        problems |= {(path,): problem for path in paths}
    return [replace(j, problem=problems[j.inputs]) if j.inputs in problems else j for j in jobs]
