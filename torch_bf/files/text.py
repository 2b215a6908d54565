"""Text as people save it, within limits that keep a damaged or hostile file cheap to refuse."""

import gzip
import json
import logging
import math
import re
import zlib
from pathlib import Path
from typing import Any

import charset_normalizer

logger = logging.getLogger("torch_bf")
MOST_BYTES, MOST_LINES, MOST_LINE_BYTES, MOST_NESTING = 2**30, 10**7, 2**24, 64
NARROW_ENCODINGS = ["utf_8", "cp1252"]
WIDE_ENCODINGS = ["utf_8", "utf_32", "utf_16", "utf_16_le", "utf_16_be"]
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


def suffix_of(path: Path) -> str:
    """In lower case, without ``.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _checked_bytes(path: Path) -> bytes:
    """The limits are checked in a first pass that keeps nothing."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    with path.open("rb") as plain:
        packed = plain.read(2) == b"\x1f\x8b"
        plain.seek(0)
        file, size, lines, run = gzip.GzipFile(fileobj=plain) if packed else plain, 0, 0, 0
        while chunk := file.read(2**20):
            ends = [at for at in (chunk.find(b"\n"), chunk.find(b"\r")) if at >= 0]
            size, lines = size + len(chunk), lines + max(chunk.count(b"\n"), chunk.count(b"\r"))
            for found, most, what in (
                (size, MOST_BYTES, "bytes of text"),
                (lines, MOST_LINES, "lines"),
                (run + min(ends, default=len(chunk)), MOST_LINE_BYTES, "bytes in one line"),
            ):
                if found > most:
                    raise ValueError(f"{path} is over the limit of {most:,} {what}")
            last = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
            run = len(chunk) - last - 1 if ends else run + len(chunk)
        file.seek(0)
        return file.read()


def read_text(path: Path) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252, perhaps gzipped, with any line ends."""
    try:
        data = _checked_bytes(path)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is a truncated or damaged gzip file: {error}") from error
    encodings = WIDE_ENCODINGS if b"\0" in data else NARROW_ENCODINGS
    readings = charset_normalizer.from_bytes(data, cp_isolation=encodings, threshold=math.inf)
    # Its own ranking is by language, and takes a short list of paths for whatever fits.
    best = max(
        readings, key=lambda r: ("\0" not in str(r), r.encoding == "utf_8", -r.chaos), default=None
    )
    if best is None:
        raise ValueError(f"{path} is not text in a known encoding; save the file as UTF-8")
    if best.encoding == "cp1252":
        logger.warning("%s is not UTF-8, so it is read as Windows-1252.", path)
    text = str(best).replace("\r\n", "\n").replace("\r", "\n")
    # Joining files leaves marks at the starts of lines, and DOS left one at the end.
    return text.replace("\n\ufeff", "\n").removesuffix("\x1a")


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """Those that are not blank."""
    lines = enumerate(map(str.strip, text.split("\n")), 1)
    return [(number, line) for number, line in lines if line]


def parse_json(text: str, where: str) -> Any:
    try:
        value = json.loads(text)
        level, depth = [value], 0
        while level and text.count("[") + text.count("{") > MOST_NESTING >= depth:
            parts = [one for one in level if isinstance(one, list)]
            parts += [[*one.values()] for one in level if isinstance(one, dict)]
            level, depth = [item for part in parts for item in part], depth + bool(parts)
    except RecursionError:
        depth = MOST_NESTING + 1
    except ValueError as error:
        raise ValueError(
            f"{where}: expected a JSON object, found {text[:80]!r} ({error})"
        ) from error
    if depth > MOST_NESTING:
        raise ValueError(f"{where}: its nesting is over the limit of {MOST_NESTING} levels")
    return value


def number(name: str, value: Any) -> float:
    """With a decimal point or comma. Thousands may not be grouped."""
    text = str(value).strip().replace("\u2212", "-")
    if not NUMBER.fullmatch(text) or not math.isfinite(found := float(text.replace(",", "."))):
        raise ValueError(f"{name} must be a number, found {str(value)[:80]!r}")
    return found
