"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write; it replaces ``path`` if the block succeeds.

    Its name depends on ``path`` alone, so a rerun reclaims what a killed run left.
    """
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} exists and is not a regular file, so it is not replaced")
    partial = path.with_name(f".{sha256(os.fsencode(path.name)).hexdigest()[:16]}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial.unlink(missing_ok=True)
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
