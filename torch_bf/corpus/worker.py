"""One process's share of a corpus: short files in batches, long ones in chunks."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_bf.audio import noise
from torch_bf.audio.choice import EnhancerChoice, read_noise
from torch_bf.audio.live import LiveStream
from torch_bf.corpus.jobs import FileResult, Job, outcome
from torch_bf.files import recording as files
from torch_bf.files.recording import Recording
from torch_bf.files.limits import Samples
from torch_bf.modules.noise_based import NoiseBasedBeamformer

Element = TypeVar("Element")
LEAST_CHUNK_FRAMES = 1024


@dataclass(frozen=True)
class WorkSettings:
    choice: EnhancerChoice
    noise_mode: str
    channels: Sequence[int] | None
    subtype: str | None
    batch_seconds: float
    chunk_seconds: float


class Task(NamedTuple):
    job: Job
    recording: Recording


def prefetched(elements: Iterable[Element]) -> Iterator[Element]:
    """Produce the next element in a thread while the caller uses this one."""
    source, end = iter(elements), object()
    with ThreadPoolExecutor(1) as pool:
        upcoming: Any = pool.submit(next, source, end)
        while (element := upcoming.result()) is not end:
            upcoming = pool.submit(next, source, end)
            yield element


def _out_of_memory(error: Exception) -> bool:
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "DefaultCPUAllocator" in str(
        error
    )


def failure(job: Job, error: Exception) -> FileResult:
    expected = isinstance(error, OSError | ValueError)
    return outcome(job, "failed", str(error) if expected else f"{type(error).__name__}: {error}")


def _count_not_finite(samples: Samples) -> int:
    return samples.size - int(np.count_nonzero(np.isfinite(samples)))


class Worker:
    def __init__(
        self, settings: WorkSettings, device: torch.device, progress: Callable[[float], Any]
    ) -> None:
        self.settings, self.device, self.progress = settings, device, progress
        self._recorded_scm = functools.lru_cache(maxsize=16)(self._read_noise_scm)

    def run(self, tasks: list[Task]) -> Iterator[tuple[Job, FileResult]]:
        short = [t for t in tasks if t.recording.frames <= self._chunk_frames(t)]
        alone = [t for t in tasks if t.recording.frames > self._chunk_frames(t)]
        loaded = prefetched(map(self._load, self._batches(short)))
        for batch in prefetched(map(self._enhance_batch, loaded)):
            for task, output, not_finite in batch:
                if output is None:  # On its own, it fails with its cause or fits in less memory.
                    alone.append(task)
                    continue
                try:
                    yield task.job, self._write(task, [output], [not_finite])
                except (OSError, ValueError) as error:
                    yield task.job, failure(task.job, error)
        for task in alone:
            yield task.job, self._in_chunks(task, self._chunk_frames(task))

    def _chunk_frames(self, task: Task) -> int:
        return max(1, round(self.settings.chunk_seconds * task.recording.sample_rate))

    def _batches(self, tasks: list[Task]) -> Iterator[list[Task]]:
        def kind(task: Task) -> tuple[int, int, bool]:
            return task.recording.sample_rate, task.recording.channels, bool(task.job.noise)

        ordered = sorted(tasks, key=lambda task: (kind(task), task.recording.frames))
        for (rate, _, _), alike in itertools.groupby(ordered, kind):
            batch: list[Task] = []
            for task in alike:
                # Each item also costs its state, about as much as half a second of audio.
                if (
                    batch
                    and (len(batch) + 1) * (task.recording.frames / rate + 0.5)
                    > self.settings.batch_seconds
                ):
                    yield batch
                    batch = []
                batch.append(task)
            yield batch

    def _load(self, batch: list[Task]) -> list[tuple[Task, Samples | None]]:
        def read(task: Task) -> Samples | None:
            try:
                return task.recording.read()
            except (OSError, ValueError, MemoryError):
                return None

        return [(task, read(task)) for task in batch]

    def _read_noise_scm(self, paths: tuple[Path, ...], channels: int, rate: int) -> Tensor:
        samples = read_noise(Recording(paths, self.settings.channels), channels, rate)
        return noise.recorded_scm(self.settings.choice.at(rate).stft, samples.to(self.device))

    def _noise_scm(self, task: Task, blocks: Iterable[Samples]) -> Tensor | None:
        recording = task.recording
        enhancer = self.settings.choice.at(recording.sample_rate)
        if not isinstance(enhancer.beamformer, NoiseBasedBeamformer):
            return None
        if task.job.noise:
            return self._recorded_scm(task.job.noise, recording.channels, recording.sample_rate)
        if self.settings.noise_mode == "online":
            return None
        positions = noise.excerpt_positions(enhancer.stft, torch.tensor(recording.frames)).numpy()
        excerpts, start = [], 0
        for block in blocks:
            first, last = np.searchsorted(positions, [start, start + block.shape[1]])
            excerpts.append(block.take(positions[first:last] - start, axis=1))
            start += block.shape[1]
        return noise.estimated_scm(
            enhancer.stft, torch.from_numpy(np.hstack(excerpts)).to(self.device)
        )

    def _stream(self, rate: int, scms: list[Any]) -> LiveStream:
        enhancer = self.settings.choice.at(rate).to(self.device)
        return (
            enhancer.stream() if scms[0] is None else enhancer.stream(noise_scm=torch.stack(scms))
        )

    def _enhance_batch(
        self, batch: list[tuple[Task, Any]]
    ) -> list[tuple[Task, Samples | None, int]]:
        """A batch that fails, for a bad file or for memory, is tried again in halves."""
        if all(samples is not None for _, samples in batch):
            try:
                return self._enhance_together(batch)
            except Exception:  # The file that is at fault reports its cause when it runs alone.
                pass
        if len(batch) == 1:
            return [(batch[0][0], None, 0)]
        return self._enhance_batch(batch[: len(batch) // 2]) + self._enhance_batch(
            batch[len(batch) // 2 :]
        )

    def _enhance_together(
        self, batch: list[tuple[Task, Samples]]
    ) -> list[tuple[Task, Samples | None, int]]:
        live = self._stream(
            batch[0][0].recording.sample_rate, [self._noise_scm(t, [s]) for t, s in batch]
        )
        padded = np.zeros((len(batch), *batch[-1][1].shape), np.float32)
        for row, (_, samples) in zip(padded, batch, strict=True):
            row[:, : samples.shape[1]] = samples
        outputs = torch.cat([live.push(torch.from_numpy(padded).to(self.device)), live.flush()], -1)
        return [
            (task, np.atleast_2d(output)[:, : samples.shape[1]], _count_not_finite(samples))
            for (task, samples), output in zip(batch, outputs.cpu().numpy(), strict=True)
        ]

    def _in_chunks(self, task: Task, size: int) -> FileResult:
        not_finite = [0]

        def outputs(live: LiveStream) -> Iterator[Samples]:
            for block in prefetched(task.recording.blocks(size)):
                not_finite[0] += _count_not_finite(block)
                yield np.atleast_2d(
                    live.push(torch.from_numpy(block)[None].to(self.device))[0].cpu().numpy()
                )
            yield np.atleast_2d(live.flush()[0].cpu().numpy())

        try:
            live = self._stream(
                task.recording.sample_rate, [self._noise_scm(task, task.recording.blocks(size))]
            )
            return self._write(task, prefetched(outputs(live)), not_finite)
        except Exception as error:  # No one file may stop the rest.
            size = min(size, task.recording.frames) // 2
            if not _out_of_memory(error) or size < LEAST_CHUNK_FRAMES:
                return failure(task.job, error)
        return self._in_chunks(task, size)

    def _write(self, task: Task, blocks: Iterable[Samples], not_finite: list[int]) -> FileResult:
        """``not_finite`` is read last: producing the blocks may still be counting."""
        recording, rate = task.recording, task.recording.sample_rate

        def counted() -> Iterator[Samples]:
            for block in blocks:
                yield block
                self.progress(block.shape[1] / rate)

        own = recording.subtype if recording.subtype in files.SUBTYPE_BYTES else "FLOAT"
        shape = (
            recording.channels if self.settings.choice.reference is None else 1,
            recording.frames,
        )
        clipped = files.write_audio(
            task.job.output, counted(), rate, shape, self.settings.subtype or own
        )
        notes = list(recording.notes)
        if recording.channels == 1:
            notes.append("one channel: no spatial filtering is possible")
        if not_finite[0]:
            notes.append(f"{not_finite[0]} samples were not finite and counted as zeros")
        if clipped:
            notes.append(f"{clipped} samples were clipped; subtype FLOAT in a WAV file keeps them")
        return outcome(task.job, "done", "; ".join(notes), recording.frames / rate, clipped)
