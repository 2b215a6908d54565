"""Scenes with their facts, made in memory or kept in a folder under a manifest."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from torch_bf.files import manifest
from torch_bf.files.arrays import Array
from torch_bf.files.entries import locate
from torch_bf.files.ownership import claimed
from torch_bf.files.recording import Recording
from torch_bf.files.text import number
from torch_bf.files.turns import Turn, read_turns, rttm_line
from torch_bf.files.writing import write_audio
from torch_bf.simulation.scenes import Scene, SceneConfig, make_scene

MANIFEST, RTTM, SUPERVISIONS = "manifest.csv", "turns.rttm", "supervisions.jsonl"
SIGNALS = ("mixture", "desired", "interference", "noise")


class Case(NamedTuple):
    """One scene at one RMNR. The facts hold at least ``id``, ``rmnr`` and ``talkers``.

    A scene of whole utterances has turns, and the signal ``voices`` with a row for each talker.
    """

    facts: dict[str, Any]
    signals: dict[str, Array]
    sample_rate: int
    turns: tuple[Turn, ...] = ()

    @property
    def text(self) -> str:
        """Empty unless every turn has a transcript."""
        texts = [turn.text or "" for turn in self.turns]
        return " ".join(texts) if all(texts) else ""


def talker_of(turn: Turn) -> int:
    """A turn's speaker is named by its row of ``voices``, since a voice may be used twice."""
    return int(turn.speaker.partition("_")[0])


def overlapped_share(scene: Scene) -> float:
    """Of the time in which anyone speaks."""
    speaking = np.zeros(scene.early.shape[-1], int)
    for said in scene.utterances:
        speaking[said.start : said.stop] += 1
    return float((speaking > 1).sum() / (speaking > 0).sum())


def simulate_cases(config: SceneConfig, index: int) -> list[Case]:
    scene, rate, cases = make_scene(config, index), config.sample_rate, []
    names = [name.replace(" ", "_") for name in scene.speakers]
    facts = {
        "talkers": len(names),
        "speakers": " ".join(names),
        "room": scene.room.name,
        "t60": round(scene.room.t60, 3),
        "noise_kind": scene.noise_kind,
        **({"overlap": round(overlapped_share(scene), 3)} if scene.utterances else {}),
    }
    for rmnr in config.rmnr:
        name, signals = f"{index:04}_{rmnr:g}dB", scene.mix(rmnr)
        turns = tuple(
            Turn(name, f"{who}_{names[who]}", round(a / rate, 3), round(b / rate, 3), text=text)
            for who, a, b, text in scene.utterances
        )
        signals |= {"voices": scene.voices.astype(np.float32)} if turns else {}
        cases.append(Case({"id": name, "rmnr": float(rmnr), **facts}, signals, rate, turns))
    return cases


def _supervision(number: int, turn: Turn) -> dict[str, Any]:
    place = {"start": turn.start, "duration": round(turn.end - turn.start, 3), "channel": 0}
    who = {"id": f"{turn.recording}-{number}", "recording_id": turn.recording}
    return {**who, **place, "text": turn.text, "speaker": turn.speaker}


def write_set(config: SceneConfig, folder: Path) -> Path:
    audio = [f"{name}/[0-9][0-9][0-9][0-9]*dB.wav" for name in (*SIGNALS, "voices")]
    with claimed(folder, "simulate", [MANIFEST, RTTM, SUPERVISIONS, *audio]):
        return _write_set(config, folder)


def _write_set(config: SceneConfig, folder: Path) -> Path:
    rows, turns = [], list[Turn]()
    for name in (MANIFEST, RTTM, SUPERVISIONS):  # Old ones must not vouch for a half-written set.
        (folder / name).unlink(missing_ok=True)
    for index in tqdm(range(config.count), unit="scene"):
        for facts, signals, rate, said in simulate_cases(config, index):
            paths = {name: f"{name}/{facts['id']}.wav" for name in signals}
            for name, path in paths.items():
                write_audio(folder / path, [signals[name]], rate, signals[name].shape)
            rows.append({**facts, **paths, "format_version": manifest.FORMAT_VERSION})
            turns += said
    lists: dict[str, list[Any]] = {
        RTTM: [rttm_line(turn) for turn in turns],
        SUPERVISIONS: [_supervision(*numbered) for numbered in enumerate(turns)],
    }
    for name, lines in lists.items() if turns else ():
        (folder / name).write_bytes(manifest.encode_lines(name, lines))
    manifest.write_table(folder / MANIFEST, rows)
    return folder / MANIFEST


def list_set(path: Path) -> list[dict[str, Any]]:
    """The manifest's rows, checked, with full paths."""
    path = path / MANIFEST if path.is_dir() else path
    rows, turns = [], defaultdict(list)
    supervisions = path.with_name(SUPERVISIONS)
    for turn in read_turns(supervisions) if supervisions.is_file() else ():
        if not isinstance(turn, Turn):
            raise ValueError(": ".join(turn))
        turns[turn.recording].append(turn)
    for line, cells, _ in manifest.read_table(path, ["mixture"]):
        try:
            row: dict[str, Any] = {
                "id": cells.get("id", str(line)),
                "rmnr": number("rmnr", cells["rmnr"]),
                "talkers": int(number("talkers", cells["talkers"])),
            }
            if "voices" in cells:
                row |= {"voices": locate(cells["voices"], path), "turns": turns[row["id"]]}
            rows.append({**row, **{name: locate(cells[name], path) for name in SIGNALS}})
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"{path}, line {line}: needs {', '.join(SIGNALS)}, and numbers for rmnr "
                f"and talkers; found {cells}"
            ) from error
    if not rows or len({row["id"] for row in rows}) < len(rows):
        raise ValueError(f"{path} must list scenes with distinct ids, found {len(rows)} rows")
    return rows


def read_case(row: dict[str, Any]) -> Case:
    recordings = {name: Recording(row[name]) for name in SIGNALS}
    mixture = recordings["mixture"]
    for name, recording in recordings.items():
        frames = name != "noise"  # That may have any length.
        shapes = [(r.sample_rate, r.channels, r.frames * frames) for r in (recording, mixture)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"{recording} has (rate, channels, samples) {shapes[0]}, and {mixture} "
                f"has {shapes[1]}"
            )
    recordings |= {"voices": Recording(row["voices"])} if "voices" in row else {}
    facts = {key: value for key, value in row.items() if key not in (*recordings, "turns")}
    signals = {name: recording.read() for name, recording in recordings.items()}
    return Case(facts, signals, mixture.sample_rate, tuple(row.get("turns", ())))
