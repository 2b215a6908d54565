"""Copies to and from a device that overlap its work."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_bf.ops import recycling

Element = TypeVar("Element")


def moved(values: Any, device: torch.device) -> Tensor:
    """A few values from the host, with no wait for the device."""
    return torch.as_tensor(values).to(device, non_blocking=device.type == "cuda")


@contextmanager
def threads(count: int) -> Iterator[ThreadPoolExecutor]:
    # A new thread starts on GPU 0, and would open a context there to pin memory.
    device = torch.cuda.current_device() if torch.cuda.is_initialized() else -1
    pool = ThreadPoolExecutor(count, initializer=torch.cuda.set_device, initargs=(device,))
    try:
        yield pool
    finally:
        # The collector closes an abandoned generator in any thread, even one that is starting,
        # and a join there would wait for a lock that this very thread holds.
        pool.shutdown(wait=not isinstance(sys.exception(), GeneratorExit))


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def prefetched(elements: Iterable[Element]) -> Iterator[Element]:
    """Produce the next element in a thread while the caller uses this one."""
    source, end = iter(elements), object()
    with threads(1) as pool:
        upcoming: Any = pool.submit(next, source, end)
        while (element := upcoming.result()) is not end:
            upcoming = pool.submit(next, source, end)
            yield element


def in_parallel(work: Iterable[Callable[[], Element]], cores: int) -> Iterator[Element]:
    """The results in order. Only a few more are begun than there are cores, so memory is level."""
    with threads(cores) as pool:
        begun = deque[Future[Element]]()
        for job in work:
            begun.append(pool.submit(job))
            if len(begun) > 2 * cores:
                yield begun.popleft().result()
        yield from (future.result() for future in begun)


class Transfers:
    """On CUDA, through pinned memory and a stream for each direction. Elsewhere, plain copies."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.pinned = device, device.type == "cuda"
        if self.pinned:
            self._up, self._down = torch.cuda.Stream(device), torch.cuda.Stream(device)

    def buffer(self, size: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """On the host, to be filled and sent up."""
        if self.pinned:
            return torch.empty(size, dtype=dtype, pin_memory=True)
        return recycling.empty(torch.empty(0), size, dtype)

    def up(self, host: Tensor) -> Tensor:
        if not self.pinned:
            return host.to(self.device)
        working = torch.cuda.current_stream(self.device)
        with torch.cuda.stream(self._up):
            tensor = host.pin_memory().to(self.device, non_blocking=True)
        working.wait_stream(self._up)
        tensor.record_stream(working)
        return tensor

    def down(self, tree: Any) -> Callable[[], Any]:
        """Start copying the tensors in nested tuples. Calling the result waits for them."""
        if not self.pinned:
            return lambda: tree_map_only(Tensor, Tensor.cpu, tree)

        def begun(tensor: Tensor) -> Tensor:
            tensor.record_stream(self._down)
            return tensor.to("cpu", non_blocking=True)  # Into pinned memory.

        self._down.wait_stream(torch.cuda.current_stream(self.device))
        with torch.cuda.stream(self._down):
            on_host = tree_map_only(Tensor, begun, tree)
        arrived = self._down.record_event()
        return lambda: arrived.synchronize() or on_host
