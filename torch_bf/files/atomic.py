"""Files that appear whole or not at all."""

import errno
import itertools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path

if sys.platform != "win32":
    import fcntl


def _claim(partial: Path) -> int | None:
    """A descriptor that holds the name against other writers, or None if one has it."""
    if sys.platform == "win32":  # There, a file cannot be removed while it is open.
        with suppress(PermissionError):
            partial.unlink(missing_ok=True)
        with suppress(FileExistsError):
            return os.open(partial, os.O_RDWR | os.O_CREAT | os.O_EXCL)
        return None
    if partial.is_symlink():
        return None
    descriptor = os.open(partial, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        free = True
    except OSError as error:  # Some network file systems have no locks.
        free = error.errno not in (errno.EAGAIN, errno.EACCES)
    with suppress(FileNotFoundError):  # The last holder may have just renamed it.
        status = os.fstat(descriptor)
        if free and status.st_nlink == 1 and os.path.samestat(status, partial.stat()):
            os.ftruncate(descriptor, 0)
            return descriptor
    os.close(descriptor)
    return None


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write; it replaces ``path`` if the block succeeds.

    Its name is the first of a series that no live writer holds, so a rerun reclaims what a killed
    run left, and two runs never share one.
    """
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} exists and is not a regular file, so it is not replaced")
    path.parent.mkdir(parents=True, exist_ok=True)
    stem = sha256(os.fsencode(path.name)).hexdigest()[:16]
    for number in itertools.count():
        partial = path.with_name(f".{stem}{f'-{number}' if number else ''}.partial")
        if (descriptor := _claim(partial)) is not None:
            break
    assert descriptor is not None
    with os.fdopen(descriptor, "rb+") as held:
        try:
            yield partial
            os.fsync(descriptor)
            if sys.platform == "win32":
                held.close()
            partial.replace(path)
        except BaseException:
            with suppress(OSError):
                partial.unlink()
            raise
