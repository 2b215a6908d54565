"""Text as people save it, and the tables in it: CSV, JSON Lines and Kaldi's ``wav.scp``."""

import codecs
import csv
import io
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch_bf.files.atomic import atomic_path

SUFFIXES = (".csv", ".tsv", ".jsonl", ".ndjson", ".scp")
FORMAT_VERSION = 1
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Row(NamedTuple):
    line: int
    cells: dict[str, str]


def read_text(path: Path) -> str:
    """UTF-8, or UTF-16 or UTF-32 by its mark, with any line ends. A code page is not guessed."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: byte {data[error.start]:#04x} is not valid "
            f"{encoding.removesuffix('-sig').upper()}; save the file as UTF-8"
        ) from error


def _cells(pairs: Iterable[tuple[str, Any]]) -> dict[str, str]:
    texts = {
        key.strip().lower(): "" if value is None else str(value).strip() for key, value in pairs
    }
    return {key: text for key, text in texts.items() if text}


def _csv_rows(path: Path, text: str, key_columns: Sequence[str]) -> list[Row]:
    """The header is the first row that names a key column, under the delimiter that shows it."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            records = [(reader.line_num, [cell.strip() for cell in record]) for record in reader]
        except csv.Error as error:
            raise ValueError(f"{path}, line {reader.line_num}: {error}") from error
        for index, (_, record) in enumerate(records[:20]):
            header = [cell.lower() for cell in record]
            if not set(header) & set(key_columns):
                continue
            if len(named := [name for name in header if name]) > len(set(named)):
                raise ValueError(f"{path} names a column twice: {named}")
            for line, cells in records[index + 1 :]:
                if any(cells[len(header) :]):
                    raise ValueError(
                        f"{path}, line {line}: {len(cells)} cells under {len(header)} columns; "
                        f"quote a value that holds {delimiter!r}"
                    )
            return [Row(n, _cells(zip(header, c, strict=False))) for n, c in records[index + 1 :]]
    found = text.strip().partition("\n")[0][:200]
    raise ValueError(f"{path} needs a column named {' or '.join(key_columns)}, found {found!r}")


def _json_row(path: Path, line: int, text: str) -> Row:
    try:
        return Row(line, _cells(json.loads(text).items()))
    except (json.JSONDecodeError, AttributeError) as error:
        raise ValueError(
            f"{path}, line {line}: expected a JSON object, found {text[:80]!r}"
        ) from error


def read_table(path: Path, key_columns: Sequence[str]) -> list[Row]:
    """The rows that are not blank, with lower-case column names and without empty cells."""
    text = read_text(path)
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    if path.suffix.lower() == ".scp":
        names = ("id", key_columns[0])
        rows = [Row(n, _cells(zip(names, line.split(None, 1), strict=False))) for n, line in lines]
    elif path.suffix.lower() in (".jsonl", ".ndjson"):
        rows = [_json_row(path, n, line) for n, line in lines]
    else:
        rows = _csv_rows(path, text, key_columns)
    for row in rows:
        version = row.cells.get("format_version", str(FORMAT_VERSION))
        if version not in (str(FORMAT_VERSION), f"{FORMAT_VERSION}.0"):
            raise ValueError(
                f"{path}, line {row.line}: format_version is {version}, "
                f"and this torch_bf reads {FORMAT_VERSION}"
            )
    return [row for row in rows if row.cells]


def write_table(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Write a CSV file in which a spreadsheet takes no text for a formula."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell[:1] in tuple("=+-@\t\r") else cell

    with (
        atomic_path(path) as partial,
        partial.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.DictWriter(file, list({key: None for row in rows for key in row}))
        writer.writeheader()
        writer.writerows({key: inert(cell) for key, cell in row.items()} for row in rows)
