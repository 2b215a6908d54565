"""Manifests of the enhanced audio, of the kind that was given, for a recipe's next step."""

import logging
import os
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch_bf.corpus.jobs import Job
from torch_bf.corpus.journal import Journal
from torch_bf.files.atomic import atomic_path
from torch_bf.files.entries import NEMO_COLUMNS
from torch_bf.files.manifest import encode_lines
from torch_bf.files.recording import Recording
from torch_bf.files.turns import kaldi_table

logger = logging.getLogger("torch_bf")
TURNS = "cuts.jsonl"
KALDI_BY_UTTERANCE = ("text", "utt2spk", "utt2lang")
Record = dict[str, Any]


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


def _cut(job: Job, old: Record) -> Record:
    """Features were computed from the old audio, so they are left out."""
    recording = _recording(job)
    ids = recording["channel_ids"]
    link = {"recording_id": job.name, "channel": ids if ids[1:] else 0}
    return {
        **{key: value for key, value in old.items() if key != "features"},
        "id": job.name,
        "start": 0,
        "duration": recording["duration"],
        "channel": link["channel"],
        "supervisions": [
            {"duration": recording["duration"], **one, **link}
            for one in old.get("supervisions", [])
        ],
        "recording": recording,
        "type": "MultiCut" if ids[1:] else "MonoCut",
    }


def _turn(job: Job) -> Record:
    assert job.turn is not None
    turn = job.turn
    said = {**(turn.record or {}), "id": job.name, "start": 0, "speaker": turn.speaker}
    said.pop("duration", None)
    said |= {} if turn.text is None else {"text": turn.text}
    origin = {"source_recording": turn.recording, "source_start": turn.start}
    return _cut(job, {"supervisions": [said], "custom": origin})


def _nemo(job: Job, old: Record) -> Record:
    column = next(key for name in NEMO_COLUMNS for key in old if key.strip().lower() == name)
    new = {column: os.path.abspath(job.output), "duration": _recording(job)["duration"]}
    return {**old, **new, **({"offset": 0.0} if "offset" in old else {})}


def _kaldi(source: Path, jobs: list[Job]) -> dict[str, list[Any]]:
    """Each utterance is now a recording, so there is no ``segments``."""
    jobs = sorted(jobs, key=lambda job: job.name)
    files = {source.name: [f"{job.name} {os.path.abspath(job.output)}" for job in jobs]}
    for name in KALDI_BY_UTTERANCE if source.name.startswith("wav.scp") else ():
        table = kaldi_table(source.with_name(name))
        rows = [(j.name, table[j.entry.id]) for j in jobs if j.entry and j.entry.id in table]
        files[name] = [f"{utterance} {value}".rstrip() for utterance, value in rows]
        if name == "utt2spk":
            spoken, genders = defaultdict(list), kaldi_table(source.with_name("spk2gender"))
            for utterance, speaker in rows:
                spoken[speaker].append(utterance)
            files["spk2utt"] = [" ".join([who, *spoken[who]]) for who in sorted(spoken)]
            files["spk2gender"] = [
                f"{who} {genders[who]}" for who in sorted(spoken.keys() & genders)
            ]
    return files


def _contents(jobs: list[Job]) -> dict[str, list[Any]]:
    files, kaldi = defaultdict(list), defaultdict(list)
    for job in jobs:
        entry, source = job.entry, job.manifest
        if job.turn is not None:
            files[TURNS].append(_turn(job))
        elif entry is None or source is None or entry.kind == "table":
            continue
        elif entry.kind == "kaldi":
            kaldi[source].append(job)
        elif entry.kind == "recording":
            files[source.name].append(_recording(job, entry.record.get("channel_ids")))
        else:
            files[source.name].append((_cut if entry.kind == "cut" else _nemo)(job, entry.record))
    for source, members in kaldi.items():
        for name, lines in _kaldi(source, members).items():
            files[name] += lines
    return {name: lines for name, lines in files.items() if lines}


def write_manifests(
    finished: list[Job], folder: Path, journal: Journal, replaceable: Callable[[Path], bool]
) -> None:
    """If any of their names is someone else's file, all go to a subfolder."""
    files = _contents(finished)
    places = [folder, folder / "enhanced-manifests"]
    # Someone else's segments file would be applied to the new wav.scp.
    needed = [*files, *["segments"] * ("wav.scp" in files)]
    place = next((p for p in places if all(replaceable(p / name) for name in needed)), None)
    if place is None:
        logger.warning("No manifest was written: other files have its names in %s.", folder)
        return
    for name, lines in files.items():
        with atomic_path(place / name) as partial:
            partial.write_bytes(encode_lines(name, lines))
            journal.record(partial, place / name)
    if place != folder:
        logger.warning("The manifests are in %s, since other files have their names.", place)
