"""A command that fills a folder replaces only the files that it wrote there itself."""

import json
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torch_bf.files.writing import write_bytes

FORMAT_VERSION = 1
HOME = ".torch-bf"


def checksum(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        while chunk := file.read(2**20):
            total = zlib.crc32(chunk, total)
    return total


def _checksums(folder: Path, patterns: Sequence[str]) -> dict[str, int]:
    paths = (path for pattern in patterns for path in folder.glob(pattern) if path.is_file())
    return {path.relative_to(folder).as_posix(): checksum(path) for path in paths}


@contextmanager
def claimed(folder: Path, command: str, patterns: Sequence[str]) -> Iterator[None]:
    """Within the block, ``command`` may write the files in ``folder`` that match these globs."""
    path, record = folder / HOME / f"{command}.json", dict[str, Any]()
    with suppress(OSError, ValueError):
        record = dict(json.loads(path.read_bytes()))
    # A run that was killed has recorded nothing since it began.
    killed_since = path.stat().st_mtime_ns if record.get("running") else None
    present = _checksums(folder, patterns)
    for name, found in present.items():
        status = (folder / name).stat()
        is_own = record.get("files", {}).get(name) == found or not status.st_size
        if not is_own and (killed_since is None or status.st_mtime_ns < killed_since):
            raise ValueError(
                f"{folder / name} exists, and torch-bf {command} is not known to have written it: "
                "move it away, or name another folder"
            )

    def note(files: dict[str, int], running: bool) -> None:
        contents = {"format_version": FORMAT_VERSION, "running": running, "files": files}
        write_bytes(path, json.dumps(contents).encode())

    note(record.get("files", {}) | present, running=True)
    try:
        yield
    finally:
        note(record.get("files", {}) | _checksums(folder, patterns), running=False)
