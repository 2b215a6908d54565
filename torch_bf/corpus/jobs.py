"""From files, folders and manifests to jobs, each with an output that is safe to write."""

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from torch_bf.files import manifest
from torch_bf.files import recording as files

PATH_COLUMNS = ("path", "input", "mixture", "audio", "wav", "file", "audio_filepath")


@dataclass(frozen=True)
class Job:
    inputs: tuple[Path, ...]
    output: Path  # Relative to the output folder until :func:`place` has run.
    noise: tuple[Path, ...] = ()
    problem: str = ""


class FileResult(NamedTuple):
    """``status`` is ``done``, ``skipped`` or ``failed``; ``cause`` also carries any warnings."""

    input: str
    output: str
    status: str
    cause: str = ""
    seconds: float = 0.0
    clipped: int = 0


def outcome(
    job: Job, status: str, cause: str = "", seconds: float = 0, clipped: int = 0
) -> FileResult:
    return FileResult(
        " + ".join(map(str, job.inputs)), str(job.output), status, cause, seconds, clipped
    )


def _locate(cell: str, table: Path) -> Path:
    """Relative to the manifest or, as in Kaldi, to the working directory; Windows paths too."""
    spellings = [Path(cell), Path(cell.replace("\\", "/"))]
    candidates = [*(table.parent / path for path in spellings), *spellings]
    return next((path for path in candidates if os.path.exists(path)), candidates[0])


def _manifest_jobs(table: Path) -> list[Job]:
    rows = manifest.read_table(table, PATH_COLUMNS)
    cells = [next((row.cells[c] for c in PATH_COLUMNS if c in row.cells), "") for row in rows]
    paths = [Path(os.path.abspath(_locate(cell, table))) for cell in cells]
    home = Path(os.path.abspath(table.parent))
    outside = [path.parent for path in paths if not path.is_relative_to(home)]
    elsewhere = Path(os.path.commonpath(outside)) if outside else home
    jobs = []
    for row, cell, path in zip(rows, cells, paths, strict=True):
        output, problem = path.relative_to(home if path.is_relative_to(home) else elsewhere), ""
        if name := row.cells.get("id"):
            output = Path(name + (".flac" if path.suffix.lower() == ".flac" else ".wav"))
        if not cell:
            problem = f"{table}, line {row.line}: no path among {sorted(row.cells)}"
        elif cell.endswith("|") or cell.startswith("|"):
            problem = f"{table}, line {row.line}: {cell!r} is a command, and commands are never run"
        noise = (_locate(row.cells["noise"], table),) if "noise" in row.cells else ()
        jobs.append(Job((table if problem else path,), output, noise, problem))
    return jobs


def _natural(job: Job) -> list[tuple[int, str]]:
    parts = re.split(r"(\d+)", job.inputs[0].name)
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in parts]


def _grouped(jobs: list[Job], pattern: str) -> list[Job]:
    """Files whose names are equal once the pattern is removed are one recording."""
    try:
        expression = re.compile(pattern)
    except re.error as error:
        raise ValueError(
            f"the group pattern {pattern!r} is not a regular expression: {error}"
        ) from error
    groups: dict[object, list[Job]] = {}
    for index, job in enumerate(jobs):
        name, matches = expression.subn("", job.inputs[0].name, count=1)
        groups.setdefault((job.inputs[0].parent, name) if matches else index, []).append(job)
    result = []
    for key, members in groups.items():
        first, inputs = members[0], tuple(job.inputs[0] for job in sorted(members, key=_natural))
        output = first.output.with_name(key[1]) if isinstance(key, tuple) else first.output
        result.append(replace(first, inputs=inputs, output=output))
    return result


def discover(inputs: Sequence[Path], output: Path, join: bool, group: str | None) -> list[Job]:
    if join:
        paths = [
            job.inputs[0]
            for p in inputs
            for job in sorted(discover([p], output, False, None), key=_natural)
        ]
        return [Job(tuple(paths), Path(paths[0].name))]
    jobs = []
    for path in inputs:
        if path.is_dir():
            prefix = Path(path.resolve().name if len(inputs) > 1 else "")
            found = files.audio_files(path, excluding=output)
            jobs += [Job((file,), prefix / file.relative_to(path)) for file in found]
        elif path.suffix.lower() in manifest.SUFFIXES:
            jobs += _manifest_jobs(path)
        else:
            jobs.append(Job((path,), Path(path.name)))
    if not jobs:
        raise ValueError(f"found no audio in {', '.join(map(str, inputs))}")
    return jobs if group is None else _grouped(jobs, group)


def identity(path: Path) -> object:
    """Equal for two names of one file, through links too."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.abspath(path)
    return status.st_dev, status.st_ino


def _can_name_a_file(path: Path) -> bool:
    try:
        return b"\0" not in os.fsencode(path)
    except UnicodeEncodeError:
        return False


def _impossible_name(paths: Iterable[Path]) -> str:
    """A manifest can hold text that no file name can."""
    for path in paths:
        if not _can_name_a_file(path):
            return f"{str(path)!r} holds a character that file names here cannot"
    return ""


def place(
    jobs: list[Job], folder: Path, protected: Iterable[Path], confine: bool = True
) -> list[Job]:
    """Give each job its full output path, or the reason why it may not have it."""
    read = {
        identity(p) for p in (*protected, *(p for job in jobs for p in (*job.inputs, *job.noise)))
    }
    root, taken, placed = os.path.realpath(folder), dict[str, Job](), []
    for job in jobs:
        output = folder / job.output
        problem = job.problem or _impossible_name((*job.inputs, *job.noise, output))
        if output.suffix.lower() not in files.OUTPUT_SUFFIXES:
            output = output.with_name(output.name + ".wav")
        real = "" if problem else os.path.realpath(output)
        # Some file systems do not tell letter cases or Unicode forms apart.
        key = unicodedata.normalize("NFC", real).casefold()
        if problem:
            pass
        elif identity(output) in read:
            problem = f"the output {output} would overwrite an input"
        elif confine and not Path(real).is_relative_to(root):
            problem = f"the output {output} would lie outside {folder}"
        elif taken.setdefault(key, job) is not job:
            problem = f"the output {output} already belongs to {taken[key].inputs[0]}"
        placed.append(replace(job, output=output, problem=problem))
    return placed
