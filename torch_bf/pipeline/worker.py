"""One device's work, in batches: of files, of a meeting's windows, or of the diariser's."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_bf.pipeline import batches
from torch_bf.pipeline.batches import Item
from torch_bf.pipeline.deciding import waiting_for_device
from torch_bf.pipeline.stft import sanitised
from torch_bf.pipeline.transfers import Transfers, prefetched

logger = logging.getLogger("torch_bf")
CPU_BATCH_SECONDS = 60.0


class Worker:
    """``too_large`` is the least count of samples for which memory has run out."""

    def __init__(self, device: torch.device, batch_seconds: float | None = None) -> None:
        self.device, self.transfers = device, Transfers(device)
        self._batch_seconds, self.too_large = batch_seconds, math.inf

    def batch_seconds(self, channels: int, rate: int, causal: bool = False) -> float:
        if self.device.type == "cpu" and not causal:
            return 0  # Such stages fill the cores with one item, and padding would be waste.
        if self._batch_seconds is not None or self.device.type != "cuda":
            return self._batch_seconds or CPU_BATCH_SECONDS
        needed = batches.bytes_per_instant(channels, causal) * rate
        return batches.usable_bytes(self.device) / needed

    def run(
        self,
        buckets: Iterable[list[Item]],
        samples: Callable[[Item], int],
        load: Callable[[list[Item]], Any],
        process: Callable[[list[Item], Any], Any],
    ) -> Iterator[tuple[list[Item], Any]]:
        """Items with what ``process`` made of what ``load`` gave, or one item with its error.

        The next bucket is loaded while this one runs. One that fails, for a bad item or for
        memory, is tried again in halves. ``samples`` counts those of all of an item's channels.
        """

        def ahead(items: list[Item]) -> tuple[list[Item], list[Any]]:
            with contextlib.suppress(Exception):  # It is loaded again, and then fails in its turn.
                return items, [load(items)]
            return items, []

        def halving(items: list[Item], loaded: list[Any]) -> Iterator[tuple[list[Item], Any]]:
            total, found = len(items) * max(map(samples, items)), []
            try:
                if total < self.too_large or not items[1:]:
                    with torch.no_grad(), waiting_for_device():
                        found.append(process(items, loaded.pop() if loaded else load(items)))
            except Exception as error:
                if batches.is_out_of_memory(error):
                    self.too_large = min(self.too_large, total)
                if items[1:]:
                    cause = str(error).partition("\n")[0] or type(error).__name__
                    logger.warning("A batch of %d failed, and is halved: %s", len(items), cause)
                else:
                    found.append(error.with_traceback(None))  # Its frames hold the tensors.
            if found:
                yield items, found.pop()
            else:
                yield from halving(items[: len(items) // 2], [])
                yield from halving(items[len(items) // 2 :], [])

        for batch in prefetched(map(ahead, buckets)):
            yield from halving(*batch)

    def windows(
        self,
        windows: Iterable[Any],
        channels: int,
        rate: int,
        process: Callable[[list[Any], Tensor], list[Any]],
    ) -> Iterator[Any]:
        """The result or the error of each window, whose ``read`` gives the samples ``heard``.

        ``process`` takes some, and their sanitised samples on the device, padded with zeros.
        """

        def samples(window: Any) -> int:
            return channels * len(window.heard)

        def load(some: list[Any]) -> Tensor:
            parts = [one.read(one.heard.start, one.heard.stop) for one in some]
            size = len(parts), channels, max(part.shape[1] for part in parts)
            host = self.transfers.buffer(size, parts[0].dtype)
            for row, part in zip(host, parts, strict=True):
                row[:, : part.shape[1]], row[:, part.shape[1] :] = part, 0
            return host

        most = self.batch_seconds(channels, rate) * channels * rate
        for _, found in self.run(
            batches.buckets(windows, samples, most),
            samples,
            load,
            lambda some, host: process(some, sanitised(self.transfers.up(host))),
        ):
            yield from [found] if isinstance(found, Exception) else found
