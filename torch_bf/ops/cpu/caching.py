"""Numba's functions, cached beside the other compiled code."""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, UserProvidedCacheLocator

from torch_bf.ops.caching import cache_folder

logger = logging.getLogger("torch_bf")


@functools.cache
def _digest_of(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:32]


class ByContents(UserProvidedCacheLocator):
    """Numba goes by a file's path and time, so each new installation would compile again, and a
    change to a function that is called from another file would go unseen."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return f"numba-{_digest_of(Path(py_file).parent)}"

    def get_source_stamp(self) -> str:
        return ""


class _ForgivingCache(FunctionCache):
    title = ""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            found = None
            with contextlib.suppress(OSError):
                self.flush()
        if found is None and self.title:
            precision = "float32" if "float32" in str(signature) else "float64"
            logger.info("Compiling %s in %s. It is cached for later runs.", self.title, precision)
        return found

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, data)


def compiled(title: str = "", **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit``, cached in :func:`cache_folder` or not at all. A ``title`` is logged.

    Numba's own choice is inside the package. pip leaves those files behind, and their folder then
    hides a later editable install.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher: Any = numba.njit(nogil=True, **options)(function)
        config: Any = numba.config
        before = config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES
        config.CACHE_DIR = config.CACHE_DIR or str(cache_folder())
        config.CACHE_LOCATOR_CLASSES = f"{__name__}.ByContents"
        try:
            with contextlib.suppress(RuntimeError):  # The folder is not writable.
                dispatcher._cache = _ForgivingCache(function)
                dispatcher._cache.title = title
        finally:
            config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = before
        return dispatcher

    return decorate
