"""From files, folders and manifests to jobs."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from torch_bf.corpus import grouping
from torch_bf.corpus.jobs import Job
from torch_bf.files.entries import read_entries
from torch_bf.files.folders import audio_files
from torch_bf.files.manifest import is_manifest


@dataclass(frozen=True)
class Reading:
    """The options by which ``enhance`` makes recordings of its inputs, and ``score`` again."""

    join: bool = False
    group: str | None = None
    separately: bool = False
    rttm: Path | None = None
    channels: list[int] | None = None


@dataclass
class Found:
    """``named`` are the files that manifests name. ``passed_over`` may hold the output folder."""

    jobs: list[Job] = field(default_factory=list)
    named: set[Path] = field(default_factory=set)
    passed_over: list[Path] = field(default_factory=list)


def _manifest_jobs(table: Path, segments: bool, found: Found) -> list[Job]:
    entries, named = read_entries(table, segments)
    found.named |= named
    home = Path(os.path.abspath(table.parent))
    firsts = [entry.paths[0] for entry in entries if entry.paths]
    outside = {path.parent for path in firsts if not path.is_relative_to(home)}
    elsewhere = Path(os.path.commonpath(outside)) if outside else home
    jobs = []
    for entry in entries:
        if entry.problem:
            jobs.append(Job((table,), Path(entry.id), problem=entry.problem))
            continue
        path = entry.paths[0]
        if entry.id:
            output = Path(entry.id + (".flac" if path.suffix.lower() == ".flac" else ".wav"))
        else:
            output = path.relative_to(home if path.is_relative_to(home) else elsewhere)
            if entry.span is not None:
                output = output.parent / f"{output.stem}-{entry.span.name()}{output.suffix}"
        name = entry.id or output.stem
        jobs.append(Job(entry.paths, output, name, entry.noise, entry=entry, manifest=table))
    return jobs


def discover(
    inputs: Sequence[Path],
    output: Path,
    reading: Reading,
    positional: bool = False,
    segments: bool = True,
) -> Found:
    """``positional`` says that options count channels, so a missing microphone is an error."""
    found = Found()
    for path in inputs:
        if path.is_dir():
            prefix = Path(path.resolve().name if len(inputs) > 1 else "")
            is_kaldi = (path / "wav.scp").is_file()
            files = audio_files(path, output, [] if is_kaldi else found.passed_over)
            files = sorted(files, key=grouping.natural) if reading.join else files
            if is_kaldi and not files:
                found.jobs += _manifest_jobs(path / "wav.scp", segments, found)
            found.jobs += [Job((f,), prefix / f.relative_to(path), f.stem) for f in files]
        elif is_manifest(path):
            found.jobs += _manifest_jobs(path, segments, found)
        else:
            found.jobs.append(Job((path,), Path(path.name), path.stem))
    if not found.jobs:
        raise ValueError(f"found no audio in {', '.join(map(str, inputs))}")
    if reading.join:
        first = found.jobs[0].inputs[0]
        found.jobs = [grouping.joined(found.jobs, Path(first.name), first.stem)]
    elif reading.group is not None:
        found.jobs = grouping.grouped(found.jobs, reading.group, positional)
    return found
