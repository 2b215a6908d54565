"""A recording from several devices, read as if they shared one clock."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_bf import clocks
from torch_bf.files.limits import Samples
from torch_bf.files.recording import Recording


class OnOneClock(Recording):
    """The drift is sought when samples are first read, once for the recording and all its parts."""

    def __init__(self, recording: Recording, most_offset_seconds: float) -> None:
        vars(self).update(vars(recording))
        self._recorded, self._origin = recording, recording._start
        self._drift = functools.cache(lambda: self._find_drift(most_offset_seconds))

    def _as_recorded(self, start: int, stop: int) -> Tensor:
        return torch.from_numpy(self._recorded.part(min(start, self._recorded.frames), stop).read())

    def _find_drift(self, most_offset_seconds: float) -> clocks.Drift | None:
        shape = self.channels, self.frames
        drift = clocks.find_drift(self._as_recorded, shape, self.sample_rate, most_offset_seconds)
        self.notes += drift.notes() if drift else []
        return drift

    def blocks(self, size: int) -> Iterator[Samples]:
        if (drift := self._drift()) is None:
            yield from super().blocks(size)
            return
        read, first = clocks.in_step(self._as_recorded, drift), self._start - self._origin
        for start in range(first, first + self.frames, size):
            yield read(start, min(start + size, first + self.frames)).numpy()

    def read_into(self, samples: Samples) -> None:
        samples[:] = self.read()
