"""A job is one output to write. Here each is given a path that is safe to write."""

import os
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from torch_bf.files.entries import Entry
from torch_bf.files.recording import Recording
from torch_bf.files.turns import Turn
from torch_bf.files.writing import OUTPUT_SUFFIXES
from torch_bf.separation.plan import Stretch


@dataclass(frozen=True, eq=False)
class Job:
    """``name`` is its id. Turns that are separated together share one ``stretch``."""

    inputs: tuple[Path, ...]
    output: Path  # Relative to the output folder until :func:`place` has run.
    name: str = ""
    noise: tuple[Path, ...] = ()
    problem: str = ""
    notes: tuple[str, ...] = ()
    entry: Entry | None = None
    manifest: Path | None = None
    turn: Turn | None = None
    stretch: Stretch | None = None
    index: int = 0
    turns: tuple[Turn, ...] | None = None  # All of a recording's, if ``separate`` was given them.


class FileResult(NamedTuple):
    """What became of one output.

    Attributes:
        input: The files that were read.
        output: The file that was, or would have been, written.
        status: ``done``, ``skipped`` or ``failed``.
        cause: Why it failed, or any warnings.
        seconds: The length of the audio.
        clipped: How many samples were clipped. It is 0, unless an earlier release wrote the file.
    """

    input: str
    output: str
    status: str
    cause: str = ""
    seconds: float = 0.0
    clipped: int = 0


class Outcome(NamedTuple):
    """As a :class:`FileResult`, with the reference for the report."""

    job: Job
    status: str
    cause: str = ""
    seconds: float = 0
    clipped: int = 0
    reference: str = ""

    @property
    def result(self) -> FileResult:
        names = " + ".join(map(str, self.job.inputs)), str(self.job.output)
        return FileResult(*names, self.status, self.cause, self.seconds, self.clipped)


def failure(job: Job, error: BaseException) -> Outcome:
    expected = isinstance(error, OSError | ValueError)
    return Outcome(job, "failed", str(error) if expected else f"{type(error).__name__}: {error}")


def recording_of(job: Job, whole: Recording | None = None) -> Recording:
    """The channels and the segment that its row selects."""
    if job.problem:
        raise ValueError(job.problem)
    whole = whole or Recording(job.inputs)
    recording = whole.part(0, whole.frames)
    if recording.frames == 0:
        raise ValueError(f"{recording} holds no samples")
    if job.entry is not None:
        recording.select(job.entry.channels)
        recording = recording if job.entry.span is None else job.entry.span.of(recording)
    if recording.frames == 0:
        raise ValueError(f"the segment of {recording} is shorter than one sample")
    return recording


def identity(path: Path) -> object:
    """Equal for two names of one file, through links too."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.abspath(path)
    return status.st_dev, status.st_ino


def _impossible_name(paths: Iterable[Path]) -> str:
    """A manifest can hold text that no file name can."""
    for path in paths:
        with suppress(UnicodeEncodeError):
            if b"\0" not in os.fsencode(path):
                continue
        return f"{str(path)!r} holds a character that file names here cannot"
    return ""


def place(
    jobs: list[Job], folder: Path, read: set[object], confine: bool = True, audio: bool = True
) -> list[Job]:
    """Give each job its full output path, or the reason why it may not have it.

    ``read`` holds the identities of the files that may never be replaced.
    """
    root, taken, placed = os.path.realpath(folder), dict[str, Job](), []
    for index, job in enumerate(jobs):
        output = folder / job.output
        problem = job.problem or _impossible_name((*job.inputs, *job.noise, output))
        if audio and not problem and output.suffix.lower() not in OUTPUT_SUFFIXES:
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
        placed.append(replace(job, output=output, problem=problem, index=index))
    return placed
