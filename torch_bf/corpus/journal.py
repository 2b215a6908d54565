"""Which outputs are finished, and which files this program wrote.

Each process appends JSON lines to a file of its own in the output folder. A line is written before
its output gets its name, so a kill never leaves an output that a rerun takes for someone else's.
"""

import contextlib
import functools
import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from torch_bf.corpus.jobs import Job, Outcome
from torch_bf.files.manifest import read_table
from torch_bf.files.ownership import HOME, checksum
from torch_bf.files.writing import naming, write_bytes

FORMAT_VERSION = 3  # It adds each output's source to version 2.
REPORT = "torch-bf-report.csv"


def _hashed(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _facts(paths: Iterable[Path]) -> list[tuple[str, int, int]]:
    return [(p.name, (status := p.stat()).st_size, status.st_mtime_ns) for p in paths]


def _stamps(job: Job) -> list[tuple[Path, int, int]]:
    """These change with any write, copy or replacement, and cost no reading."""
    return [(p, (s := p.stat()).st_ino, s.st_ctime_ns) for p in (*job.inputs, *job.noise)]


def reported_outputs(report: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row that did not fail, under every tail of its output's path: the folder may move."""
    for _, row, _ in read_table(report, ["output"]):
        parts = Path(row["output"]).parts if row.get("status") != "failed" else ()
        yield from (("/".join(parts[at:]), row) for at in range(len(parts)))


class Journal:
    """An entry holds while the settings, the inputs and the output itself stay as they were."""

    def __init__(self, folder: Path, rank: int) -> None:
        self._folder, self._path = folder, folder / HOME / f"finished-{rank}.jsonl"
        self._entries: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._version_1: dict[str, tuple[str, float, int]] = {}
        self._contents = functools.cache(lambda stamp: checksum(stamp[0]))
        for path in self._path.parent.glob("finished-*.jsonl"):
            for line in path.read_bytes().splitlines():
                # A kill can tear a line.
                with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError):
                    entry = json.loads(line)
                    if entry["format_version"] in (2, FORMAT_VERSION):
                        self._entries[entry["output"]].append(entry)
                    elif entry["format_version"] == 1:
                        result = entry["cause"], entry["seconds"], entry["clipped"]
                        self._version_1[entry["key"]] = result

    def _name(self, output: Path) -> str:
        return output.relative_to(self._folder).as_posix()

    @staticmethod
    def key(job: Job, settings: str) -> str:
        """Take it before the inputs are read, so that a change during the run is noticed."""
        part = job.entry and (job.entry.span, job.entry.channels)
        heard = job.stretch and (job.stretch[:2], [turn[1:4] for turn in job.stretch.turns])
        heard = heard if job.turns is None else [turn[1:4] for turn in job.turns]  # type: ignore[assignment]
        return _hashed([settings, part, heard, _facts((*job.inputs, *job.noise))])

    def _holds(self, entry: dict[str, Any], job: Job, time: int) -> bool:
        """Whether the output, its companions and the inputs are unchanged. Few are read."""
        stamps, others = _stamps(job), (self._folder / name for name in entry.get("with", ()))
        is_untouched = entry["stamps"] == _hashed([stamp[1:] for stamp in stamps])
        return (
            all(self.wrote(path, time=True) for path in others)
            and (entry["time"] == time or entry["checksum"] == checksum(job.output))
            and (is_untouched or entry["contents"] == [*map(self._contents, stamps)])
        )

    def finished(self, job: Job, settings: str) -> Outcome | None:
        with contextlib.suppress(OSError, KeyError, TypeError):
            key = self.key(job, settings)
            [(_, size, time)] = _facts([job.output])
            for entry in reversed(entries := self._entries.get(self._name(job.output), [])):
                if (entry["key"], entry["size"]) == (key, size) and self._holds(entry, job, time):
                    return Outcome(job, "skipped", *entry["result"])
            # Version 1 knew no segments, and wrote whole files for them.
            if not entries and not (job.entry and job.entry.span):
                key = _hashed([settings, _facts((*job.inputs, *job.noise, job.output))])
                return Outcome(job, "skipped", *self._version_1[key])
        return None

    @functools.cached_property
    def _reported(self) -> tuple[set[str], int]:
        """Every tail of the outputs' paths in a version 1 report, and the report's time."""
        report = self._folder / REPORT
        with contextlib.suppress(OSError, ValueError, KeyError):
            return {name for name, _ in reported_outputs(report)}, report.stat().st_mtime_ns
        return set(), 0

    def lists(self, path: Path) -> bool:
        """Whether this program may have written a file of that name."""
        return bool(self._version_1) or self._name(path) in self._entries

    def wrote(self, path: Path, time: bool = False) -> bool:
        """With ``time``, an unchanged modification time spares reading the file."""
        entries, status = self._entries.get(self._name(path), []), path.stat()
        alike = [entry for entry in entries if entry.get("size") == status.st_size]
        if time and status.st_mtime_ns in [entry.get("time") for entry in alike]:
            return True
        return bool(alike) and checksum(path) in [entry.get("checksum") for entry in alike]

    def remove_own(self, paths: Iterable[Path]) -> None:
        """Of an earlier run's outputs, those that nobody has changed since."""
        for path in paths:
            if path.is_file() and self.wrote(path):
                path.unlink()

    def _source(self, job: Job) -> list[str]:
        """The input's place from the output folder, and from the root: either may have moved."""
        place = os.path.realpath(job.inputs[0])
        with contextlib.suppress(ValueError):  # It is on another drive.
            return [os.path.relpath(place, os.path.realpath(self._folder)), place]
        return [place]

    def other_source(self, job: Job) -> str | None:
        """The recording that the job's output was made from, if that is not the job's own."""
        entries, present = self._entries.get(self._name(job.output), []), checksum(job.output)
        made = [e for e in entries if "contents" in e and e.get("checksum") == present]
        if not made or any(set(e.get("source", ())) & set(self._source(job)) for e in made):
            return None
        first = self._contents(_stamps(job)[0])
        if any(entry["contents"][0] == first for entry in made):
            return None
        return made[-1].get("source", ["another recording"])[-1]

    def wrote_in_version_1(self, job: Job) -> bool:
        """Its lines name no output, so its report must."""
        if not self._version_1 or self._name(job.output) in self._entries:
            return False
        names, time = self._reported
        return self._name(job.output) in names and job.output.stat().st_mtime_ns <= time

    def write(self, path: Path, data: bytes, *more: Any) -> None:
        """``more`` is as for :meth:`record`."""
        write_bytes(path, data, lambda partial: self.record(partial, path, *more))

    def record(
        self,
        partial: Path,
        output: Path,
        done: tuple[str, Outcome] | None = None,
        others: Iterable[Path] = (),
    ) -> None:
        """``partial`` is about to become ``output``, for a job's key and outcome if any.

        That job is finished only while its ``others`` are there too.
        """
        [(_, size, time)] = _facts([partial])
        entry: dict[str, Any] = {"format_version": FORMAT_VERSION, "output": self._name(output)}
        entry.update(size=size, time=time, checksum=checksum(partial), key=None)
        if done is not None:
            entry["key"], found = done
            stamps = _stamps(found.job)
            entry["stamps"] = _hashed([stamp[1:] for stamp in stamps])
            entry["contents"] = [*map(self._contents, stamps)]
            entry["source"] = self._source(found.job)
            entry["result"] = [found.cause, found.seconds, found.clipped, found.reference]
        if names := [*map(self._name, others)]:
            entry["with"] = names
        with naming(self._path):
            self._path.parent.mkdir(exist_ok=True)
        with naming(self._path), self._path.open("ab") as file:
            file.write(b"\n" + json.dumps(entry).encode())
