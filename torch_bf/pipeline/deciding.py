"""Skipping work that would change nothing, where the host may look at values to find that out.

It always may on the CPU. A GPU is waited for only in the worker's and long files' large batches,
which hide the wait: an enhancer's call must stay fit for a CUDA graph.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

from torch_bf.modules import checks

_waits = ContextVar("waits", default=False)


@contextmanager
def waiting_for_device() -> Iterator[None]:
    token = _waits.set(True)
    try:
        yield
    finally:
        _waits.reset(token)


def read_any(flags: Tensor) -> bool:
    return bool(flags.any())


def may_be_any(flags: Tensor) -> bool:
    """False only if no flag is set, and the host could see that."""
    can_look = checks.is_readable(flags) or (checks.is_eager() and _waits.get())
    return not can_look or read_any(flags)
