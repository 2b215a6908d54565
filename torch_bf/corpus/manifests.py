"""Manifests of the enhanced audio, of the kind that was given, for a recipe's next step."""

import contextlib
import json
import logging
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torch_bf.corpus.fields import Record, lhotse_fields, nemo_row
from torch_bf.corpus.jobs import Job
from torch_bf.corpus.journal import Journal
from torch_bf.files import manifest
from torch_bf.files.entries import read_entries
from torch_bf.files.recording import Recording
from torch_bf.files.text import suffix_of
from torch_bf.files.turns import kaldi_table

logger = logging.getLogger("torch_bf")
TURNS, ASIDE = "cuts.jsonl", "enhanced-manifests"
KALDI_BY_UTTERANCE = ("text", "utt2spk", "utt2lang")
Files = dict[str, bytes]  # The first lists the audio.


def _recording(job: Job, ids: list[int] | None = None) -> Record:
    audio = Recording(job.output)
    ids = ids[: audio.channels] if ids and len(ids) >= audio.channels else [*range(audio.channels)]
    return {
        "id": job.name,
        "sources": [{"type": "file", "channels": ids, "source": os.path.abspath(job.output)}],
        "sampling_rate": audio.sample_rate,
        "num_samples": audio.frames,
        "duration": audio.frames / audio.sample_rate,
        "channel_ids": ids,
    }


def _cut(job: Job, old: Record, shift: float, dropped: set[str]) -> Record:
    recording, home = _recording(job), job.manifest or job.inputs[0]
    ids, length = recording["channel_ids"], {"duration": recording["duration"]}
    link = {"recording_id": job.name, "channel": ids if ids[1:] else 0}
    said = [lhotse_fields(one, shift, home, dropped) for one in old.get("supervisions", [])]
    return {
        **lhotse_fields(old, shift, home, dropped),
        **{"id": job.name, "start": 0, **length, "channel": link["channel"]},
        "supervisions": [{**length, **one, **link} for one in said],
        "recording": recording,
        "type": "MultiCut" if ids[1:] else "MonoCut",
    }


def _turn(job: Job, dropped: set[str]) -> Record:
    assert job.turn is not None
    turn = job.turn
    said = {**(turn.record or {}), "id": job.name, "start": 0, "speaker": turn.speaker}
    said.pop("duration", None)
    said |= {} if turn.text is None else {"text": turn.text}
    origin = {"source_recording": turn.recording, "source_start": turn.start}
    return _cut(job, {"supervisions": [said], "custom": origin}, turn.start, dropped)


def _row(job: Job, dropped: set[str]) -> Record:
    entry, source = job.entry, job.manifest
    assert entry is not None and source is not None
    shift = entry.span.start if entry.span else 0
    if entry.kind == "recording":
        return _recording(job, entry.record.get("channel_ids"))
    if entry.kind == "cut":
        return _cut(job, entry.record, shift, dropped)
    return nemo_row(entry.record, job.output, _recording(job)["duration"], shift, source, dropped)


def _kaldi(name: str, jobs: list[Job]) -> Files:
    """Each utterance is now a recording, so there is no ``segments``. Every table is sorted."""
    tables = defaultdict[str, dict[str, str]](dict)
    tables[name] = {job.name: os.path.abspath(job.output) for job in jobs}
    by_source, spoken = defaultdict(list), defaultdict(list)
    for job in jobs if name.startswith("wav.scp") else ():
        by_source[job.manifest].append(job)
    for source, members in by_source.items():
        assert source is not None
        for table in KALDI_BY_UTTERANCE:
            old = kaldi_table(source.with_name(table))
            own = ((job.name, job.entry.id) for job in members if job.entry)
            tables[table] |= {new: old[given] for new, given in own if given in old}
        tables["spk2gender"] |= kaldi_table(source.with_name("spk2gender"))
    for utterance, speaker in sorted(tables["utt2spk"].items()):
        spoken[speaker].append(utterance)
    tables["spk2utt"] = {speaker: " ".join(utterances) for speaker, utterances in spoken.items()}
    tables["spk2gender"] = {who: sex for who, sex in tables["spk2gender"].items() if who in spoken}
    rows = {n: [" ".join(row).rstrip() for row in sorted(t.items())] for n, t in tables.items()}
    return {n: manifest.encode_lines(n, own) for n, own in rows.items() if own}


def _encoded(name: str, rows: list[Record]) -> Files:
    """To Lhotse, ``.json`` is one document. To NeMo, it is a line for each row."""
    is_lhotse = any("sources" in row or "recording" in row for row in rows)
    is_document = is_lhotse and suffix_of(Path(name)) == ".json"
    lines: list[Any] = [json.dumps(rows, ensure_ascii=False)] if is_document else rows
    return {name: manifest.encode_lines(name, lines)}


def _listed(path: Path) -> list[tuple[Path, Any]]:
    """The outputs that one of our manifests lists and that still exist, with their rows."""
    with contextlib.suppress(OSError, ValueError):
        entries = read_entries(path, segments=False)[0]
        return [(e.paths[0], e.record) for e in entries if e.paths and e.paths[0].is_file()]
    return []


def _places(folder: Path, source: Path, shared_name: bool) -> Iterator[Path]:
    """Manifests of one name go in folders named as those that they came from."""
    parts = source.resolve().parent.parts[1:]
    yield from [folder] * (not shared_name)
    yield from [folder / ASIDE] * (not shared_name)
    yield from (folder.joinpath(ASIDE, *parts[-n:]) for n in range(1, len(parts) + 1))


class ManifestWriter:
    """``jobs`` are all of this run's, and ``finished`` those whose output is there."""

    def __init__(
        self, jobs: list[Job], folder: Path, journal: Journal, replaceable: Callable[[Path], bool]
    ) -> None:
        self._folder, self._journal, self._replaceable = folder, journal, replaceable
        self._outputs = {Path(os.path.abspath(job.output)) for job in jobs}
        self._taken = set[Path]()

    def _is_free(self, place: Path, files: Files, joins: bool) -> bool:
        first = place / next(iter(files))
        # Someone else's segments file would be applied to the new wav.scp.
        needed = [*files, *["segments"] * ("wav.scp" in files)]
        if first in self._taken or not all(self._replaceable(place / name) for name in needed):
            return False
        listed = [] if joins or not first.is_file() else [path for path, _ in _listed(first)]
        return not listed or not self._outputs.isdisjoint(listed)  # Else it is another run's.

    def _save(self, place: Path | None, files: Files, dropped: set[str]) -> None:
        first = next(iter(files))
        if place is None:
            logger.warning(
                "%s was not written: other files have its name in %s.", first, self._folder
            )
            return
        self._taken.add(path := place / first)
        for name, data in files.items():
            self._journal.write(place / name, data)
        if place != self._folder:
            logger.warning("The manifest is %s, since other files have its name.", path)
        if dropped:
            names = ", ".join(sorted(dropped))
            logger.warning("%s leaves out %s, which would not fit the new audio.", path, names)

    def _write_turns(self, jobs: list[Job]) -> None:
        """Meetings add up in one manifest. A meeting that is run again replaces its own rows."""
        dropped, folders = set[str](), {Path(os.path.abspath(job.output.parent)) for job in jobs}
        rows, places = [_turn(job, dropped) for job in jobs], (self._folder, self._folder / ASIDE)
        for place in (p for p in places if self._is_free(p, {TURNS: b""}, joins=True)):
            earlier = _listed(place / TURNS) if self._journal.lists(place / TURNS) else []
            if all("source_recording" in (row.get("custom") or {}) for _, row in earlier):
                kept = [row for path, row in earlier if path.parent not in folders]
                return self._save(place, _encoded(TURNS, [*kept, *rows]), dropped)
        return self._save(None, {TURNS: b""}, dropped)

    def write(self, finished: list[Job]) -> None:
        groups = defaultdict[tuple[str, Any], list[Job]](list)
        for job in finished:
            if job.turn is None and job.entry and job.manifest and job.entry.kind != "table":
                # Kaldi's folders are meant to be combined, and their tables name each utterance.
                source = None if job.entry.kind == "kaldi" else job.manifest
                groups[job.manifest.name, source].append(job)
        names = Counter(name for name, _ in groups)
        for (name, source), jobs in groups.items():
            dropped = set[str]()
            rows = source and [_row(job, dropped) for job in jobs]
            files = _encoded(name, rows) if rows else _kaldi(name, jobs)
            places = _places(self._folder, jobs[0].manifest or Path(), names[name] > 1)
            free = (place for place in places if self._is_free(place, files, joins=False))
            self._save(next(free, None), files, dropped)
        if turns := [job for job in finished if job.turn is not None]:
            self._write_turns(turns)
