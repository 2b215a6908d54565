"""Tables as people and toolkits save them: CSV, JSON Lines and Kaldi's ``wav.scp``."""

import csv
import gzip
import io
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch_bf.files.folders import SUFFIXES as AUDIO_SUFFIXES
from torch_bf.files.limits import check_version
from torch_bf.files.text import numbered_lines, parse_json, read_text, suffix_of
from torch_bf.files.writing import write_bytes

JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
SUFFIXES = (".csv", ".tsv", ".scp", *JSON_SUFFIXES)
FORMAT_VERSION = 1
HEADER_ROWS = 20
# What a spreadsheet would take for a formula, and the same behind the quote that prevents it.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


class Row(NamedTuple):
    """``cells`` are text, under lower-case names. ``record`` is a JSON row as it was written."""

    line: int
    cells: dict[str, str]
    record: Any = None


BadLines = dict[int, str]  # What is wrong with each.


def is_manifest(path: Path) -> bool:
    return suffix_of(path) in SUFFIXES


def _cells(pairs: Iterable[tuple[str, Any]]) -> dict[str, str]:
    texts = {key.strip().lower(): "" if v is None else str(v).strip() for key, v in pairs}
    return {key: text for key, text in texts.items() if text}


def _literal(line: str, delimiter: str) -> list[str]:
    """One line, in which a quote that does not enclose a whole cell is an ordinary character."""
    gap = re.escape(delimiter)
    cell = re.compile(rf' *"((?:[^"]|"")*)" *(?:{gap}|$)|([^{gap}]*)(?:{gap}|$)')
    cells = [m[2] if m[1] is None else m[1].replace('""', '"') for m in cell.finditer(line)]
    return cells if line.endswith(delimiter) or not line else cells[:-1]


def _names_audio(line: str, delimiter: str) -> bool:
    return any(cell.strip(' "').lower().endswith(AUDIO_SUFFIXES) for cell in line.split(delimiter))


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """A quoted cell may span lines, but not lines that are rows of their own."""
    at = 0
    while at < len(lines):
        cells, taken = lines[at].split(delimiter), 1
        if '"' in lines[at]:
            rest = (lines[index] + "\n" for index in range(at, len(lines)))
            reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
            try:
                cells, taken = next(reader), reader.line_num
            except csv.Error:
                taken = 0
            spanned = lines[at : at + taken]
            if not taken or (
                taken > 1
                and sum(_names_audio(s, delimiter) for s in (spanned[0], spanned[-1])) == 2
                and all(s.count(delimiter) >= len(cells) - 1 for s in spanned if s)
            ):
                cells, taken = _literal(lines[at], delimiter), 1
        yield at + 1, [_unescaped(cell.strip()) for cell in cells]
        at += taken


def _unescaped(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell


def _csv_rows(path: Path, text: str, key_columns: Sequence[str], bad: BadLines) -> list[Row]:
    """The header is the first row that names a key column, under the delimiter that shows it."""
    lines = text.split("\n")
    for delimiter in ",;\t|":
        records = (record for record in _records(lines, delimiter) if any(record[1]))
        for _, (_, record) in zip(range(HEADER_ROWS), records, strict=False):
            header = [cell.lower() for cell in record]
            if not set(header) & set(key_columns):
                continue
            if len(named := [name for name in header if name]) > len(set(named)):
                raise ValueError(f"{path} names a column twice: {named[:50]}")
            rows = []
            for line, cells in records:
                if any(cells[len(header) :]):
                    bad[line] = (
                        f"{path}, line {line}: {len(cells)} cells under {len(header)} columns; "
                        f"quote a value that holds {delimiter!r}"
                    )
                elif cells != record:  # Joining files repeats the header.
                    rows.append(Row(line, _cells(zip(header, cells, strict=False))))
            return rows
    found = text.strip().partition("\n")[0][:200]
    raise ValueError(f"{path} needs a column named {' or '.join(key_columns)}, found {found!r}")


def _json_rows(path: Path, text: str, bad: BadLines) -> list[Row]:
    """An object per line, a list of objects, or objects under their ids as SpeechBrain has them."""
    lines, records = numbered_lines(text), []
    is_object = [line.startswith("{") and line.endswith("}") for _, line in lines[:2]]
    if not lines or is_object[0] or (any(is_object) and lines[0][1] not in ("{", "[")):
        for number, line in lines:
            try:
                records.append((number, parse_json(line, f"{path}, line {number}")))
            except ValueError as error:
                bad[number] = str(error)
    else:
        whole = parse_json(text, f"{path}, line {lines[0][0]}")
        records = list(enumerate(whole if isinstance(whole, list) else [whole], 1))
    only = records[0][1] if len(records) == 1 else None
    if isinstance(only, dict) and only and all(isinstance(v, dict) for v in only.values()):
        records = [(n, {"id": key, **value}) for n, (key, value) in enumerate(only.items(), 1)]
    for number, record in records:
        if not isinstance(record, dict):
            found = str(record)[:80]
            bad[number] = f"{path}, line {number}: expected a JSON object, found {found!r}"
    return [Row(n, _cells(record.items()), record) for n, record in records if n not in bad]


def read_table(path: Path, key_columns: Sequence[str], bad: BadLines | None = None) -> list[Row]:
    """The rows that are not blank, with lower-case column names and without empty cells.

    A line that cannot be read raises, unless ``bad`` is there to receive it and others can be.
    """
    text, unread = read_text(path), BadLines() if bad is None else bad
    if suffix_of(path) == ".scp":
        names, lines = ("id", key_columns[0]), numbered_lines(text)
        rows = [Row(n, _cells(zip(names, line.split(None, 1), strict=False))) for n, line in lines]
    elif suffix_of(path) in JSON_SUFFIXES:
        rows = _json_rows(path, text, unread)
    else:
        rows = _csv_rows(path, text, key_columns, unread)
    if unread and (bad is None or not rows):
        raise ValueError(unread[min(unread)])
    for row in rows:
        version = row.cells.get("format_version", str(FORMAT_VERSION))
        version = version.replace(",", ".").removesuffix(".00").removesuffix(".0")
        check_version(f"{path}, line {row.line}", version, FORMAT_VERSION)
    return [row for row in rows if row.cells]


def write_table(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Write a CSV file in which a spreadsheet takes no text for a formula."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    # Quoting all text also keeps it in one cell where the list separator is a semicolon.
    texts = (cell for row in rows for cell in row.values() if isinstance(cell, str))
    quoting: Any = csv.QUOTE_NONNUMERIC if any(";" in t for t in texts) else csv.QUOTE_MINIMAL
    names = [*dict.fromkeys(key for row in rows for key in row)]
    writer = csv.DictWriter(table := io.StringIO(), names, quoting=quoting)
    writer.writeheader()
    writer.writerows({key: inert(cell) for key, cell in row.items()} for row in rows)
    write_bytes(path, table.getvalue().encode(errors="backslashreplace"))


def encode_lines(name: str, lines: Iterable[Any]) -> bytes:
    """Text or JSON records, a line each, gzipped if the file's name says so."""
    texts = (one if isinstance(one, str) else json.dumps(one, ensure_ascii=False) for one in lines)
    data = "".join(f"{text}\n" for text in texts).encode(errors="backslashreplace")
    return gzip.compress(data, mtime=0) if name.lower().endswith(".gz") else data
