"""Write a job's output, with the notes that its user should see."""

import math
import statistics
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bf.corpus.jobs import Job, Outcome, failure
from torch_bf.corpus.journal import Journal
from torch_bf.files.limits import Samples
from torch_bf.files.recording import Recording
from torch_bf.files.writing import SUBTYPE_BYTES, held_subtype, write_audio
from torch_bf.pipeline.stft import LOUDEST
from torch_bf.route import Findings
from torch_bf.stages.microphones import DEAD_DB

MONO_NOTE = "one channel: no spatial filtering is possible"
# A microphone that is left out for less than this is not worth a note.
LEAST_NOTED_SECONDS = 0.1


class Task(NamedTuple):
    """A job that is ready to run. ``key`` is the journal's."""

    job: Job
    recording: Recording
    key: str = ""


def attempted(work: Callable[..., Outcome], task: Task, *arguments: Any) -> Outcome:
    """No one file may stop the rest."""
    try:
        return work(task, *arguments)
    except Exception as error:
        return failure(task.job, error)


class Observations:
    """What reading and enhancing one recording showed."""

    def __init__(self, recording: Recording) -> None:
        self._recording, self._reached = recording, 0
        self.not_finite, self.variance = 0, np.zeros(1)
        self.reference: int | None = None
        self._chosen, self._heard = False, list[bool]()
        self._left_out = np.zeros(recording.channels, int)  # Samples.
        self._faults = np.zeros((recording.channels, 3), int)  # As in Findings.
        self.remarks: list[str] = []

    def add(self, found: Findings, row: int = 0) -> None:
        """Findings on the host, of the whole recording or of one more part of it."""
        _, reference, left_out, faults, unheard = found
        self._chosen = isinstance(reference, Tensor)
        self.reference = int(reference[row]) if isinstance(reference, Tensor) else reference
        if unheard is not None:
            self._heard.append(not unheard[row])
        if left_out is not None:
            self._left_out += left_out[row].numpy()
        if faults is not None:  # The largest of any part.
            new = faults[row].numpy()
            self._faults = np.where(abs(new) > abs(self._faults), new, self._faults)

    def see(self, block: Samples) -> Samples:
        """It sanitises the block in place, on a reading thread and while that is in the cache."""
        if not -LOUDEST < block.min(initial=0) <= block.max(initial=0) < LOUDEST:
            self.not_finite += block.size - int(np.count_nonzero(np.isfinite(block)))
            block[~(abs(block) < LOUDEST)] = 0
        if block.size:
            few = block[:, :: 1 + block.shape[1] // 1000]
            self.variance = self.variance + few.var(1, np.float64)
        return block

    def read(self, start: int, stop: int) -> Tensor:
        """It sees each sample once, if the recording is first read from its start to its end."""
        block = self._recording.part(start, stop).read()
        self.see(block[:, max(0, self._reached - start) :])
        self._reached = max(self._reached, stop)
        return torch.from_numpy(block)

    def notes(self, seconds: float) -> Iterator[str]:
        rate = self._recording.sample_rate
        if self._heard and not any(self._heard):
            yield "no talker was heard in that direction"
        yield from dict.fromkeys(self.remarks)
        if self.not_finite:
            yield f"{self.not_finite} samples were not finite and counted as zeros"
        if own := [*map(str, np.flatnonzero(self._faults[:, 2]))]:
            yield f"each talker was taken from the nearest of channels {', '.join(own)}"
            return
        losses = self._left_out / rate
        for channel, (late, distance, _) in enumerate(self._faults):
            if late:
                side = "late" if late > 0 else "early"
                yield f"channel {channel} was {abs(late) / rate:.3f} s {side}, and was aligned"
            lost = 0 if late else losses[channel]  # Aligning leaves gaps.
            if distance:
                yield f"channel {channel} is a copy of channel {channel - distance}"
            elif lost >= min(LEAST_NOTED_SECONDS, seconds / 2):
                yield f"channel {channel} is dead or broken, and was left out for {lost:.1f} s"
        if self._chosen and self.reference:
            yield f"channel {self.reference} is the reference"
        if self._chosen or self.reference is None:
            return
        level = self.variance[self.reference % len(self.variance)]
        is_faint = level < statistics.median(self.variance) * 10 ** (-DEAD_DB / 10)
        if is_faint or losses[self.reference] > seconds / 10:
            yield (
                f"the reference, channel {self.reference}, is dead or broken; "
                "--reference-channel auto picks one that works"
            )


class AudioWriter:
    """``subtype`` None keeps each input's. ``progress`` is told the seconds that were written."""

    def __init__(
        self, subtype: str | None, journal: Journal | None, progress: Callable[[float], Any]
    ) -> None:
        self._subtype, self._journal, self.progress = subtype, journal, progress

    @property
    def part(self) -> "AudioWriter":
        """For one of a job's several files, which adds no progress."""
        return AudioWriter(self._subtype, self._journal, lambda seconds: None)

    def __call__(
        self, task: Task, blocks: Iterable[Samples], channels: int, seen: Observations
    ) -> Outcome:
        """``seen`` is read last: producing the blocks may still be adding to it."""
        (job, recording, key), results = task, []
        rate, seconds = recording.sample_rate, recording.frames / recording.sample_rate
        own_subtype = recording.subtype if recording.subtype in SUBTYPE_BYTES else "FLOAT"
        subtype = self._subtype or own_subtype

        def counted() -> Iterator[Samples]:
            for block in blocks:
                yield block
                self.progress(block.shape[1] / rate)

        def conclude(partial: Path, gain: float) -> None:
            notes = [*job.notes, *recording.notes, *[MONO_NOTE] * (recording.channels == 1)]
            notes += seen.notes(seconds)
            if (held := held_subtype(job.output, subtype)) != subtype:
                notes.append(f"FLAC cannot hold {subtype}, so it was written as {held}")
            if gain < 1:
                decibels = -20 * math.log10(gain)
                notes.append(f"it was turned down by {decibels:.2g} dB, to fit {held}")
            reference = "all" if seen.reference is None else str(seen.reference)
            results.append(Outcome(job, "done", "; ".join(notes), seconds, reference=reference))
            if self._journal is not None:
                self._journal.record(partial, job.output, (key, results[0]))

        write_audio(job.output, counted(), rate, (channels, recording.frames), subtype, conclude)
        return results[0]
