"""Where compiled code is kept. A cache that is full, corrupt or unwritable only costs time."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import platformdirs

from torch_bf.files.atomic import atomic_path

_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    return Path(os.environ.get("TORCH_BF_CACHE") or platformdirs.user_cache_path("torch_bf"))


def cached_code(name: str, key: str, build: Callable[[], bytes]) -> bytes:
    """What ``build`` returns, which must depend on ``key`` alone."""
    path = cache_folder() / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    code = build()
    with contextlib.suppress(OSError, ValueError), atomic_path(path) as partial:
        partial.write_bytes(hashlib.sha256(code).digest() + code)
    return code
