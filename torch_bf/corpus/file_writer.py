"""``enhance``: a file for each recording. Short ones go in batches, and long ones in chunks."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bf.choice import read_noise
from torch_bf.corpus.jobs import Outcome, failure
from torch_bf.corpus.outputs import AudioWriter, Observations, Task
from torch_bf.corpus.settings import WorkSettings
from torch_bf.files.compressed import KEPT_DECODED
from torch_bf.files.limits import Samples
from torch_bf.files.recording import Recording
from torch_bf.modules.checks import check_reference
from torch_bf.pipeline import batches
from torch_bf.pipeline.noise import NoiseRecording, NoiseSource
from torch_bf.pipeline.stft import sanitised
from torch_bf.pipeline.transfers import in_parallel, prefetched, threads
from torch_bf.pipeline.worker import Worker
from torch_bf.route import Findings, Route

LEAST_CHUNK_FRAMES = 1024
# A filter's state grows with channels² · rate. Past this, it is not built for a moment of audio.
COSTLY_STATE, LEAST_COSTLY_SECONDS = 2**26, 0.05


def _samples(task: Task) -> int:
    return task.recording.channels * task.recording.frames


def _read_into(row: Samples, task: Task, seen: Observations) -> None:
    own, row[:, task.recording.frames :] = row[:, : task.recording.frames], 0
    task.recording.read_into(own)
    seen.see(own)


class FileWriter:
    def __init__(self, settings: WorkSettings, worker: Worker, write: AudioWriter) -> None:
        self.settings, self._worker, self.write = settings, worker, write
        self._transfers, self._cores = worker.transfers, torch.get_num_threads()
        self._recorded = functools.lru_cache(maxsize=16)(self._read_noise)
        self._route = functools.cache(self._build_route)

    def run(self, tasks: list[Task]) -> Iterator[Outcome]:
        short, alone = list[Task](), list[Task]()
        for task in tasks:
            _, rate, frames = shape = self._shape(task)
            if shape[0] ** 2 * rate > COSTLY_STATE and frames < LEAST_COSTLY_SECONDS * rate:
                yield self._unfiltered(task)
            else:
                (short if frames <= self._chunk_frames(task) else alone).append(task)

        def writes() -> Iterator[Callable[[], Outcome]]:
            buckets = self._batches(short)
            for some, found in prefetched(
                self._worker.run(buckets, _samples, self._padded, self._enhanced)
            ):
                if isinstance(found, Exception):  # In chunks, it fails with its cause or fits.
                    alone.extend(some)
                else:
                    write = functools.partial(self._write_item, found[1]())
                    yield from (functools.partial(write, *item) for item in enumerate(found[0]))

        with threads(self._cores) as self._readers:
            yield from in_parallel(writes(), self._cores)
        for task in alone:
            yield self._in_chunks(task)

    @staticmethod
    def _shape(task: Task) -> tuple[int, int, int]:
        return task.recording.channels, task.recording.sample_rate, task.recording.frames

    def _build_route(self, rate: int) -> Route:
        return self.settings.choice.at(rate).to(self._worker.device).route()

    def _chunk_frames(self, task: Task) -> int:
        return max(1, round(self.settings.chunk_seconds * task.recording.sample_rate))

    def _batch_seconds(self, channels: int, rate: int) -> float:
        return self._worker.batch_seconds(channels, rate, self._route(rate).causal)

    def _stacked_samples(self, channels: int, rate: int) -> int:
        """Of all channels, in the blocks that a chain which is not causal takes at once."""
        return int(
            min(self._batch_seconds(channels, rate) * channels * rate, self._worker.too_large / 2)
        )

    def _batches(self, tasks: list[Task]) -> Iterator[list[Task]]:
        def kind(task: Task) -> tuple[int, int, bool]:
            return *self._shape(task)[:2], bool(task.job.noise)

        # Only a few compressed files stay decoded, so each few are finished before the next.
        files = dict.fromkeys(task.job.inputs for task in tasks if task.recording.is_compressed)
        uses = Counter(task.job.inputs for task in tasks)
        shared = [inputs for inputs in files if uses[inputs] > 1]
        turn = {
            inputs: 1 + n // max(1, KEPT_DECODED // 4 // len(inputs))
            for n, inputs in enumerate(shared)
        }
        ordered = sorted(
            tasks,
            key=lambda task: (kind(task), turn.get(task.job.inputs, 0), task.recording.frames),
        )
        for (channels, rate, _), alike in itertools.groupby(ordered, kind):
            # Each item also costs its state, about as much as half a second of audio.
            yield from batches.buckets(
                alike,
                lambda task: task.recording.frames / task.recording.sample_rate + 0.5,
                self._batch_seconds(channels, rate),
            )

    def _padded(self, tasks: list[Task]) -> tuple[Tensor, list[Observations]]:
        seen, frames = [Observations() for _ in tasks], max(t.recording.frames for t in tasks)
        size = len(tasks), tasks[0].recording.channels, frames
        padded = self._transfers.buffer(size, torch.float32)
        list(self._readers.map(_read_into, padded.numpy(), tasks, seen))
        return padded, seen

    def _read_noise(self, paths: tuple[Path, ...], channels: int, rate: int) -> NoiseRecording:
        samples = read_noise(Recording(paths, self.settings.channels), channels, rate)
        return NoiseRecording(self._transfers.up(samples))

    def _noise(self, tasks: list[Task]) -> NoiseSource:
        if not tasks[0].job.noise:
            return "online" if self.settings.noise_mode == "online" else "auto"
        noises = [self._recorded(task.job.noise, *self._shape(task)[:2]) for task in tasks]
        return noises[0] if len(set(noises)) == 1 else noises

    def _enhanced(
        self, tasks: list[Task], loaded: tuple[Tensor, list[Observations]]
    ) -> tuple[list[tuple[Task, Observations]], Callable[[], Any]]:
        """The items, and a wait for their outputs."""
        (channels, rate, _), frames = self._shape(tasks[0]), [t.recording.frames for t in tasks]
        output, found = self._route(rate).run(
            self._transfers.up(loaded[0]),
            self._noise(tasks),
            None if len(set(frames)) == 1 else torch.tensor(frames),
            in_pieces=True,
            stacked_samples=self._stacked_samples(channels, rate),
        )
        return [*zip(tasks, loaded[1], strict=True)], self._transfers.down(output, *found)

    def _write_item(self, arrived: list[Any], row: int, item: tuple[Task, Observations]) -> Outcome:
        (task, seen), (output, *found) = item, arrived
        _, rate, frames = self._shape(task)
        seen.add(Findings(*found), row, rate)
        try:
            return self.write(task, [output[row, :, :frames].numpy()], output.shape[1], seen)
        except (OSError, ValueError) as error:
            return failure(task.job, error)

    def _unfiltered(self, task: Task) -> Outcome:
        reference, seen = self.settings.choice.reference, Observations()
        seen.remarks.append(f"{task.recording.frames} samples are too few to filter; left as is")
        try:
            samples = sanitised(torch.from_numpy(seen.see(task.recording.read()))).numpy()
            if reference is not None:
                index = int(seen.variance.argmax()) if reference == "auto" else reference
                seen.reference = check_reference(index, len(samples))
                samples = samples[seen.reference, None]
            return self.write(task, [samples], len(samples), seen)
        except (OSError, ValueError) as error:
            return failure(task.job, error)

    def _in_chunks(self, task: Task, size: int = 0, shrink: int = 1) -> Outcome:
        """Out of memory, it halves what is taken at once: a chunk, a stack, and last a block."""
        (channels, rate, frames), seen = self._shape(task), Observations()
        route, size = self._route(rate), size or self._chunk_frames(task)
        block = min(frames, route.block_samples(channels) // shrink)
        stacked = min(self._stacked_samples(channels, rate), 2 * channels * frames) * (
            frames > block
        )
        if shrink > 1:
            seen.remarks.append(f"memory was short, so it ran in blocks of {block / rate:.1f} s")

        def read() -> Iterator[Tensor]:
            seen.not_finite = 0  # The file may be read twice.
            for block in prefetched(map(seen.see, task.recording.blocks(size))):
                yield self._transfers.up(torch.from_numpy(block)[None])

        @torch.no_grad()
        def outputs() -> Iterator[Samples]:
            found, noise = list[Findings](), self._noise([task])
            for output in route.run_long(read, (channels, frames), noise, found, shrink, stacked):
                yield np.asarray(output[0].cpu())
            seen.add(found[-1], 0, rate)

        try:
            blocks = prefetched(outputs())
            first = next(blocks)
            return self.write(task, itertools.chain([first], blocks), len(first), seen)
        except Exception as error:  # No one file may stop the rest.
            if not batches.is_out_of_memory(error):
                return failure(task.job, error)
            if route.causal:
                size = min(size, frames) // 2
            elif stacked >= 2 * channels * block:
                self._worker.too_large = stacked
            else:
                shrink = 2 * max(shrink, route.block_samples(channels) // frames)
            if size < LEAST_CHUNK_FRAMES or (shrink > 1 and (route.separates or block < 2 * rate)):
                return failure(task.job, error)
        return self._in_chunks(task, size, shrink)
