"""Scenes with their facts, made in memory or kept in a folder under a manifest."""

from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from torch_bf.files import manifest
from torch_bf.files.recording import Recording
from torch_bf.files.writing import write_audio
from torch_bf.simulation.acoustics import Array
from torch_bf.simulation.scenes import SceneConfig, make_scene

MANIFEST = "manifest.csv"
SIGNALS = ("mixture", "desired", "interference", "noise")


class Case(NamedTuple):
    """One scene at one RMNR. The facts hold at least ``id``, ``rmnr`` and ``talkers``."""

    facts: dict[str, Any]
    signals: dict[str, Array]
    sample_rate: int


def simulate_cases(config: SceneConfig, index: int) -> list[Case]:
    scene = make_scene(config, index)
    facts = {
        "talkers": len(scene.speakers),
        "speakers": " ".join(name.replace(" ", "_") for name in scene.speakers),
        "room": scene.room.name,
        "t60": round(scene.room.t60, 3),
        "noise_kind": scene.noise_kind,
    }
    return [
        Case(
            {"id": f"{index:04}_{rmnr:g}dB", "rmnr": float(rmnr), **facts},
            scene.mix(rmnr),
            config.sample_rate,
        )
        for rmnr in config.rmnr
    ]


def write_set(config: SceneConfig, folder: Path) -> Path:
    rows = []
    (folder / MANIFEST).unlink(missing_ok=True)  # An old one must not vouch for a half-written set.
    for index in tqdm(range(config.count), unit="scene"):
        for facts, signals, rate in simulate_cases(config, index):
            paths = {name: f"{name}/{facts['id']}.wav" for name in SIGNALS}
            for name, path in paths.items():
                write_audio(folder / path, [signals[name]], rate, signals[name].shape)
            rows.append({**facts, **paths, "format_version": manifest.FORMAT_VERSION})
    manifest.write_table(folder / MANIFEST, rows)
    return folder / MANIFEST


def list_set(path: Path) -> list[dict[str, Any]]:
    """The manifest's rows, checked, with full paths."""
    path = path / MANIFEST if path.is_dir() else path
    rows = []
    for line, cells, _ in manifest.read_table(path, ["mixture"]):
        try:
            row = {
                "id": cells.get("id", str(line)),
                "rmnr": float(cells["rmnr"]),
                "talkers": int(float(cells["talkers"])),
            }
            rows.append({**row, **{name: path.parent / cells[name] for name in SIGNALS}})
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
        shapes = [
            (r.sample_rate, r.channels, r.frames * (name != "noise")) for r in (recording, mixture)
        ]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"{recording} has (rate, channels, samples) {shapes[0]}, and {mixture} "
                f"has {shapes[1]}"
            )
    facts = {key: value for key, value in row.items() if key not in SIGNALS}
    return Case(facts, {name: r.read() for name, r in recordings.items()}, mixture.sample_rate)
