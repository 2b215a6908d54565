"""What a manifest's rows name: files, perhaps a part of them, and an id."""

import contextlib
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch_bf.files import manifest
from torch_bf.files.folders import SUFFIXES
from torch_bf.files.recording import Recording
from torch_bf.files.text import number, numbered_lines, read_text, suffix_of

NEMO_COLUMNS = ("audio_filepath", "input_filepath", "noisy_filepath")
PATH_COLUMNS = ("path", "input", "mixture", "audio", "wav", "file", *NEMO_COLUMNS)
TARGET_COLUMNS = ("target", "desired", "clean", "target_filepath", "clean_filepath")
START_COLUMNS = ("offset", "start", "start_time", "begin")
END_COLUMNS = ("stop", "end", "end_time")
_SOX_MERGE = re.compile(r"sox\s+-M\s+(.+?)(?:\s+(?:-t\s+wav|-c\s+\d+))*\s+-\s*\|")
# A segment may end this far past its recording, as rounded times do.
END_SLACK_SECONDS = 0.5


class Span(NamedTuple):
    """``unit`` is seconds or samples; or, for whole numbers that may be either, their column."""

    start: float
    end: float | None
    unit: str = "seconds"

    def name(self) -> str:
        scale = 1000 if self.unit == "seconds" else 1
        return "-".join("end" if t is None else f"{round(t * scale):08}" for t in self[:2])

    def _per_unit(self, recording: Recording) -> int:
        rate, seconds = recording.sample_rate, recording.frames / recording.sample_rate
        last = self.start if self.end is None else self.end
        if self.unit in ("seconds", "samples"):
            return rate if self.unit == "seconds" else 1
        if last <= seconds + END_SLACK_SECONDS or last < rate / 100:
            return rate
        if self.unit != "stop" and last / 1000 <= seconds + END_SLACK_SECONDS:
            raise ValueError(
                f"{self.unit} = {last:g} could be samples or milliseconds in {recording}; "
                "give seconds, or add a duration column in seconds"
            )
        return 1

    def of(self, recording: Recording) -> Recording:
        rate, scale = recording.sample_rate, self._per_unit(recording)
        start = round(self.start * scale)
        stop = recording.frames if self.end is None else round(self.end * scale)
        if start >= recording.frames or stop > recording.frames + END_SLACK_SECONDS * rate:
            raise ValueError(
                f"the segment from {start / rate:g} to {stop / rate:g} s runs past the end of "
                f"{recording}, at {recording.frames / rate:g} s"
            )
        return recording.part(start, stop)


class Entry(NamedTuple):
    """``kind`` is table, nemo, kaldi, recording or cut; the last two are Lhotse's."""

    kind: str
    line: int
    id: str = ""
    paths: tuple[Path, ...] = ()
    noise: tuple[Path, ...] = ()
    span: Span | None = None
    channels: tuple[int, ...] | None = None
    problem: str = ""
    record: Any = None


def locate(cell: str, table: Path) -> Path:
    """Relative to the manifest or, as in Kaldi, to the working directory; Windows paths too."""
    if cell.endswith("|") or cell.startswith("|"):
        raise ValueError(f"{cell!r} is a command, and commands are never run")
    first = table.parent / cell
    if os.path.exists(first):
        goes_up = ".." in first.parts  # Perhaps out of a link.
        return first.parent.resolve() / first.name if goes_up else Path(os.path.abspath(first))
    other = cell.replace("\\", "/")
    found = next((p for p in (table.parent / other, cell, other) if os.path.exists(p)), first)
    return Path(os.path.abspath(found))


def _span(cells: dict[str, str]) -> Span | None:
    first = next((name for name in START_COLUMNS if name in cells), "")
    last = next((name for name in END_COLUMNS if name in cells), "")
    if not first and not last:
        return None
    start = number(first, cells[first]) if first else 0.0
    length = number("duration", cells["duration"]) if "duration" in cells else None
    end, unit = number(last, cells[last]) if last else start + length if length else None, "seconds"
    if last in ("stop", "end") and end is not None and start.is_integer() and end.is_integer():
        unit = last
        if length and abs(end - start - length) <= 1:
            unit = "seconds" if length < 1000 else last
        elif length:
            unit = "samples" if (end - start) / length > 1500 else last
    for name in (first, last):
        may_be_samples = name in ("start", "stop") and last == "stop"
        if may_be_samples and re.fullmatch(r"[1-9]\d{0,2}[.,]000", cells[name]):
            raise ValueError(f"{name} = {cells[name]} could be seconds, or thousands of samples")
    end = None if end == -1 else end
    if start < 0 or (end is not None and end <= start):
        raise ValueError(f"a segment must have 0 ≤ start < end, found {start:g} and {end}")
    return Span(start, end, unit)


def _scp_names(cell: str, table: Path) -> list[str]:
    """ESPnet's microphones: paths in a row, or what ``sox -M`` would merge. Nothing is run."""
    if merged := _SOX_MERGE.fullmatch(cell):
        cell = merged[1]
    elif cell.endswith("|") or locate(cell, table).is_file():
        return [cell]
    with contextlib.suppress(ValueError):
        names = shlex.split(cell.replace("\\", "/"))
        if all(name.lower().endswith(SUFFIXES) and name[0] != "-" for name in names):
            return names
    return [merged[0] if merged else cell]


def _paths(row: manifest.Row, column: str, table: Path) -> tuple[Path, ...]:
    """In JSON, a list is a file per microphone."""
    values = {key.strip().lower(): value for key, value in (row.record or {}).items()}
    value = values.get(column, row.cells[column])
    names = value if isinstance(value, list) else [value]
    names = _scp_names(value, table) if suffix_of(table) == ".scp" else names
    if not names or any(isinstance(name, dict | list) for name in names):
        raise ValueError(f"{column} must be a path or a list of paths, found {str(value)[:80]}")
    return tuple(locate(str(name).strip(), table) for name in names)


def selector_of(column: str) -> tuple[str, ...]:
    """NeMo's names for the channels to take from the file in a column."""
    own = f"{column.strip().lower().removesuffix('_filepath')}_channel_selector"
    is_target = column.strip().lower() in TARGET_COLUMNS
    return (own,) if is_target else (own, "input_channel_selector", "channel_selector")


def _selected(record: dict[str, Any], column: str) -> tuple[int, ...] | None:
    """NeMo's ``average`` means all channels, which are then beamformed and not averaged."""
    value = next((record[key] for key in selector_of(column) if record.get(key) is not None), None)
    if value is None or value == "average":
        return None
    channels = value if isinstance(value, list) else [value]
    if not channels or not all(type(channel) is int for channel in channels):
        raise ValueError(
            f"a channel selector must be an index, a list or 'average', found {value!r}"
        )
    return tuple(channels)


def _plain_entry(row: manifest.Row, table: Path, columns: Sequence[str]) -> Entry:
    column = next((name for name in columns if name in row.cells), None)
    if column is None:
        raise ValueError(f"no {columns[0]} among {sorted(row.cells)[:50]}")
    kind = "nemo" if row.record is not None and column.endswith("_filepath") else "table"
    cells, channels = row.cells, None
    if kind == "nemo":  # NeMo cuts by offset alone, and takes a duration of 0 for all the rest.
        cells = {name: cells[name] for name in ("offset", "duration") if name in cells}
        channels = _selected(row.record, column)
    span = _span(cells)
    kind, name = "kaldi" if suffix_of(table) == ".scp" else kind, row.cells.get("id", "")
    paths = _paths(row, column, table)
    noise = _paths(row, "noise", table) if "noise" in row.cells else ()
    return Entry(kind, row.line, name, paths, noise, span, channels, record=row.record or row.cells)


def _lhotse_entry(row: manifest.Row, table: Path) -> Entry:
    record, is_cut = row.record, "sources" not in row.record
    if is_cut and "recording" not in record:
        raise ValueError(f"a {record['type']} has no recording of its own; save its audio first")
    recording = record["recording"] if is_cut else record
    if recording.get("transforms"):
        names = ", ".join(str(transform["name"]) for transform in recording["transforms"])
        raise ValueError(f"its audio is to be transformed ({names}); save that audio first")
    wanted = record.get("channel") if is_cut else recording.get("channel_ids")
    wanted = [wanted] if isinstance(wanted, int) else wanted
    sources = [s for s in recording["sources"] if wanted is None or {*s["channels"]} & {*wanted}]
    for source in sources:
        if source["type"] != "file":
            raise ValueError(
                f"its source is a {source['type']}, and only files are read; commands are never run"
            )
    held = [channel for source in sources for channel in source["channels"]]
    channels = tuple(held.index(channel) for channel in wanted or sorted(held))
    span = None
    if is_cut:
        span = _span({"offset": str(record["start"]), "duration": str(record["duration"])})
    paths = tuple(locate(source["source"], table) for source in sources)
    kind = "cut" if is_cut else "recording"
    return Entry(kind, row.line, str(record["id"]), paths, (), span, channels, record=record)


def _entry(row: manifest.Row, table: Path, columns: Sequence[str]) -> Entry:
    record = row.record or {}
    lhotse = isinstance(record.get("sources"), list) or str(record.get("type")).endswith("Cut")
    try:
        return _lhotse_entry(row, table) if lhotse else _plain_entry(row, table, columns)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        is_own = isinstance(error, ValueError)
        cause = error if is_own else f"it is not as Lhotse writes it ({error!r})"
        problem = f"{table}, line {row.line}: {cause}"
        return Entry("table", row.line, row.cells.get("id", ""), problem=problem)


def _kaldi_segments(path: Path, recordings: list[Entry]) -> Iterator[Entry]:
    by_id = {entry.id: entry for entry in recordings}
    for line, text in numbered_lines(read_text(path)):
        name, *rest = text.split()
        try:
            if len(rest) not in (3, 4) or rest[0] not in by_id:
                raise ValueError(
                    f"expected an id, a recording of wav.scp, and two times, found {text[:80]!r}"
                )
            span = _span({"start_time": rest[1], "end_time": rest[2]})
            channels = (int(rest[3]),) if rest[3:] else None
            yield by_id[rest[0]]._replace(line=line, id=name, span=span, channels=channels)
        except ValueError as error:
            yield Entry("kaldi", line, name, problem=f"{path}, line {line}: {error}")


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _strings(part)


def read_entries(
    table: Path, segments: bool = True, columns: Sequence[str] = PATH_COLUMNS
) -> tuple[list[Entry], set[Path]]:
    """The rows, and every audio file that any cell names. ``segments`` applies Kaldi's file.

    A row's audio is in the first of ``columns`` that it has.
    """
    rows = manifest.read_table(table, columns, bad := manifest.BadLines())
    entries = [_entry(row, table, columns) for row in rows]
    entries += [Entry("table", line, problem=problem) for line, problem in bad.items()]
    entries.sort(key=lambda entry: entry.line)
    texts = {text.strip() for row in rows for text in _strings(row.record or row.cells)}
    named = {locate(t, table) for t in texts if t.lower().endswith(SUFFIXES) and t[0] != "|"}
    named |= {path for entry in entries for path in entry.paths}
    beside = table.with_name("segments")
    if segments and table.name.lower().startswith("wav.scp") and beside.is_file():
        entries = list(_kaldi_segments(beside, entries))
    return entries, named
