"""A manifest's fields, carried from the old recording to the new one or dropped by name.

The new recording starts ``shift`` seconds into the old one. Each function adds the names of the
fields that it drops to ``dropped``.
"""

import os
from pathlib import Path
from typing import Any

from torch_bf.files.entries import NEMO_COLUMNS, locate, selector_of
from torch_bf.files.folders import SUFFIXES

Record = dict[str, Any]
TIME_KEYS = {"start", "end", "begin", "offset", "timestamp"}
TIME_KEYS |= {"start_time", "end_time", "start_offset"}
# Files that a row may name, whose contents count from the start of its audio.
TIMED_SUFFIXES = (*SUFFIXES, ".rttm", ".ctm", ".uem", ".textgrid", ".lab", ".npy", ".pt")
# What ``enhance --rttm`` notes of a turn's origin stays true of the original.
ORIGIN = ("source_recording", "source_start")


def _absolute(value: Any, manifest: Path) -> Any:
    """Text that names a file still does from any folder."""
    if isinstance(value, list):
        return [_absolute(part, manifest) for part in value]
    if not isinstance(value, str) or "." not in value[-10:] or "|" in (value[0], value[-1]):
        return value
    return str(path) if os.path.isfile(path := locate(value, manifest)) else value


def _is_timed(value: Any) -> bool:
    if isinstance(value, dict):
        return bool(TIME_KEYS & set(value)) or any(map(_is_timed, value.values()))
    if isinstance(value, list):
        return any(map(_is_timed, value))
    return isinstance(value, str) and value.lower().endswith(TIMED_SUFFIXES)


def _without(fields: Record, gone: set[str], dropped: set[str]) -> Record:
    """A dropped signal takes its selector with it."""
    dropped |= gone
    stems = {name.removesuffix("_filepath") for name in gone}
    gone = gone | {key for key in fields if key.removesuffix("_channel_selector") in stems}
    return {key: value for key, value in fields.items() if key not in gone}


def _lhotse_custom(custom: Record, shift: float, manifest: Path, dropped: set[str]) -> Record:
    """Lhotse reads a recording or a temporal array there at the cut's own start."""
    new, gone = {}, set()
    for name, value in custom.items():
        if isinstance(value, dict) and "sources" in value:
            sources = [s | {"source": _absolute(s["source"], manifest)} for s in value["sources"]]
            new[name] = {**value, "sources": sources}
            if shift and not custom.get(f"{name}_unaligned"):
                gone.add(name)  # A recording cannot start before 0.
        elif isinstance(value, dict) and "frame_shift" in value and "array" in value:
            new[name] = {**value, "start": round(value.get("start", 0) - shift, 9)}
        else:
            new[name] = _absolute(value, manifest)
            is_cut = isinstance(value, dict) and str(value.get("type")).endswith("Cut")
            if shift and not is_cut and name not in ORIGIN and _is_timed(value):
                gone.add(name)
    return _without(new, gone, dropped)


def _moved_item(item: Any, shift: float) -> Any:
    """Lhotse writes ``[symbol, start, duration, score]``, and once wrote those by name."""
    if isinstance(item, dict):
        return {**item, "start": round(item["start"] - shift, 9)}
    return [item[0], round(item[1] - shift, 9), *item[2:]]


def lhotse_fields(old: Record, shift: float, manifest: Path, dropped: set[str]) -> Record:
    """Of a cut or a supervision. Features were computed from the old audio."""
    new = _without(old, {"features"} if old.get("features") else set(), dropped)
    if new.get("custom"):
        new["custom"] = _lhotse_custom(new["custom"], shift, manifest, dropped)
    if new.get("alignment"):
        tiers = new["alignment"].items()
        new["alignment"] = {kind: [_moved_item(one, shift) for one in own] for kind, own in tiers}
    return new


def nemo_row(
    old: Record, audio: Path, seconds: float, shift: float, manifest: Path, dropped: set[str]
) -> Record:
    """One ``offset`` serves every file of a row, so after a cut the others cannot stay."""
    column = next(key for name in NEMO_COLUMNS for key in old if key.strip().lower() == name)
    others = {k: v for k, v in old.items() if k != column and k not in selector_of(column)}
    timed = (k for k, v in others.items() if _is_timed(v) or (k.endswith("_filepath") and v))
    gone = set(timed if shift else ())
    gone |= {key for key in others if key.startswith("feature_file")}
    kept = _without({k: _absolute(v, manifest) for k, v in others.items()}, gone, dropped)
    new = {column: os.path.abspath(audio), "duration": seconds}
    return {**new, **kept, **new, **({"offset": 0.0} if "offset" in old else {})}
