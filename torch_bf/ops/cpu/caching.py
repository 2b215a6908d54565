"""Where compiled code is kept. A cache that is full, corrupt or unwritable only costs time."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache


def cache_folder() -> Path:
    if folder := os.environ.get("TORCH_BF_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "torch_bf"


class _ForgivingCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, data)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit``, cached in :func:`cache_folder` or not at all.

    Numba's own choice is inside the package. pip leaves those files behind, and their folder then
    hides a later editable install.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher: Any = numba.njit(nogil=True, **options)(function)
        config: Any = numba.config
        before = config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES
        config.CACHE_DIR = config.CACHE_DIR or str(cache_folder())
        config.CACHE_LOCATOR_CLASSES = "UserProvidedCacheLocator"
        try:
            with contextlib.suppress(RuntimeError):  # The folder is not writable.
                dispatcher._cache = _ForgivingCache(function)
        finally:
            config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = before
        return dispatcher

    return decorate
