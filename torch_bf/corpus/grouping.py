"""A file per microphone: join them, and notice when they should have been joined."""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from torch_bf.corpus.jobs import Job
from torch_bf.files.limits import MOST_CHANNELS
from torch_bf.files.recording import MICROPHONE_SLACK_SECONDS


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
    return replace(
        first,
        inputs=tuple(path for job in members for path in job.inputs),
        noise=noises[0] if len(set(noises)) == 1 else tuple(p for paths in noises for p in paths),
        **{"output": output, "name": name, "problem": problem, "entry": entry},  # type: ignore[arg-type]
    )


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
    lacked = sorted(
        {label for kind in kinds if labels < kind for label in kind - labels}, key=natural
    )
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


def hints(monos: list[tuple[Path, float]], command: str) -> Iterator[tuple[list[Path], str]]:
    """For mono files and their seconds: those that look like one recording, and what to run."""
    sets: list[list[Path]] = []
    last = (Path(), -1.0)
    for folder, seconds, path in sorted((path.parent, seconds, path) for path, seconds in monos):
        if folder != last[0] or seconds - last[1] > MICROPHONE_SLACK_SECONDS:
            sets.append([])
            last = (folder, seconds)
        sets[-1].append(path)
    for alike in sets:
        by_name = defaultdict(list)
        for path in alike:
            by_name[re.sub(r"\d+(?=\D*$)", "", path.stem)].append(path)
        for paths in [alike] if len(alike) == len(monos) else by_name.values():
            pattern = _pattern(paths)
            if 2 <= len(paths) <= MOST_CHANNELS and (pattern or len(paths) == len(monos)):
                option = f"--group {shlex.quote(pattern)}" if pattern else "--join"
                yield paths, f"if these files are microphones of one array, run: {command} {option}"
