"""``enhance``: a file for each recording. Short ones go in batches, and long ones in chunks."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_bf.choice import read_noise
from torch_bf.corpus.jobs import Outcome, failure
from torch_bf.corpus.outputs import AudioWriter, Observations, Task, attempted
from torch_bf.corpus.settings import WorkSettings
from torch_bf.files.compressed import KEPT_DECODED
from torch_bf.files.limits import Samples
from torch_bf.files.recording import Recording
from torch_bf.modules.checks import check_reference
from torch_bf.pipeline import batches
from torch_bf.pipeline.noise import NoiseRecording, NoiseSource
from torch_bf.pipeline.signal import Call
from torch_bf.pipeline.transfers import in_parallel, prefetched, threads
from torch_bf.pipeline.windows import Planned, Stack, from_chunks
from torch_bf.pipeline.worker import Worker
from torch_bf.route import Findings, Route, overlapping

LEAST_CHUNK_FRAMES = 1024
# A filter's state grows with channels² · rate. Past this, it is not built for a moment of audio.
COSTLY_STATE, LEAST_COSTLY_SECONDS = 2**26, 0.05


def _samples(task: Task) -> int:
    return task.recording.channels * task.recording.frames


def _cost_in_seconds(task: Task) -> float:
    """An item's state costs about as much as half a second of audio."""
    return task.recording.frames / task.recording.sample_rate + 0.5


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
                yield attempted(self._unfiltered, task)
            else:
                (short if frames <= self._chunk_frames(task) else alone).append(task)

        def writes() -> Iterator[Callable[[], Outcome]]:
            results = self._worker.run(self._batches(short), _samples, self._padded, self._enhanced)
            for some, found in prefetched(results):
                if isinstance(found, Exception):  # In chunks, it fails with its cause or fits.
                    alone.extend(some)
                    continue
                seen, (outputs, findings) = found[0], found[1]()
                for part in findings:
                    for row, item in enumerate(part.items):
                        seen[item].add(part, row)
                for task, output, own in zip(some, outputs.numpy(), seen, strict=True):
                    blocks = [output[:, : task.recording.frames]]
                    yield functools.partial(attempted, self.write, task, blocks, len(output), own)

        with threads(self._cores) as self._readers:
            yield from in_parallel(writes(), self._cores)
        yield from map(self._in_chunks, alone)

    @staticmethod
    def _shape(task: Task) -> tuple[int, int, int]:
        return task.recording.channels, task.recording.sample_rate, task.recording.frames

    def _build_route(self, rate: int) -> Route:
        return self.settings.choice.at(rate).to(self._worker.device).route()

    def _chunk_frames(self, task: Task) -> int:
        return max(1, round(self.settings.chunk_seconds * task.recording.sample_rate))

    def _batch_seconds(self, channels: int, rate: int) -> float:
        return self._worker.batch_seconds(channels, rate, self._route(rate).causal)

    def _batches(self, tasks: list[Task]) -> Iterator[list[Task]]:
        def kind(task: Task) -> tuple[int, int, bool]:
            return *self._shape(task)[:2], bool(task.job.noise)

        # Only a few compressed files stay decoded, so each few are finished before the next.
        files = dict.fromkeys(task.job.inputs for task in tasks if task.recording.is_compressed)
        uses = Counter(task.job.inputs for task in tasks)
        shared = [inputs for inputs in files if uses[inputs] > 1]
        turn = {own: 1 + n // max(1, KEPT_DECODED // 4 // len(own)) for n, own in enumerate(shared)}

        def order(task: Task) -> tuple[Any, ...]:
            return kind(task), turn.get(task.job.inputs, 0), task.recording.frames

        for (channels, rate, _), alike in itertools.groupby(sorted(tasks, key=order), kind):
            seconds = self._batch_seconds(channels, rate)
            yield from batches.buckets(alike, _cost_in_seconds, seconds)

    def _padded(self, tasks: list[Task]) -> tuple[Tensor, list[Observations]]:
        seen = [Observations(task.recording) for task in tasks]
        size = len(tasks), tasks[0].recording.channels, max(t.recording.frames for t in tasks)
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
    ) -> tuple[list[Observations], Callable[[], Any]]:
        """With a wait for the outputs and the findings."""
        (channels, rate, _), frames = self._shape(tasks[0]), [t.recording.frames for t in tasks]
        fitting = self._batch_seconds(channels, rate) * channels * rate
        stacked = min(fitting, self._worker.too_large / 2)
        route = self._route(rate)
        found = route.run(
            self._transfers.up(loaded[0]),
            self._noise(tasks),
            None if len(set(frames)) == 1 else torch.tensor(frames),
            in_pieces=any(stage.stft for stage in route.stages),  # Spectra would leave the cache.
            is_sanitised=True,
            stacked_samples=int(stacked),
        )
        return loaded[1], self._transfers.down(found)

    def _unfiltered(self, task: Task) -> Outcome:
        reference, seen = self.settings.choice.reference, Observations(task.recording)
        seen.remarks.append(f"{task.recording.frames} samples are too few to filter; left as is")
        samples = seen.see(task.recording.read())
        if reference is not None:
            index = int(seen.variance.argmax()) if reference == "auto" else reference
            seen.reference = check_reference(index, len(samples))
            samples = samples[seen.reference, None]
        return self.write(task, [samples], len(samples), seen)

    def _in_blocks(
        self, task: Task, chunks: Iterable[Tensor], size: int, call: Call, seen: Observations
    ) -> Iterator[Tensor]:
        """The worker stacks them, and each is cross-faded with the one before."""
        channels, rate, frames = self._shape(task)

        def process(some: list[Planned], x: Tensor) -> list[Tensor]:
            stack = Stack([one.block for one in some], x.device)
            audio, found = self._route(rate).stacked(stack, x, None, call)
            audio, found = self._transfers.down((stack.faded(audio), found))()
            for row in range(len(some)):
                seen.add(found, row)
            return [*audio]

        blocks, tail = overlapping(frames, size), torch.zeros(())
        outputs = self._worker.windows(from_chunks(chunks, blocks), channels, rate, process)
        for (_, start, stop, rise, fall), output in zip(blocks, outputs, strict=True):
            if isinstance(output, Exception):
                raise output
            output[:, :rise] += tail
            own, tail = output[:, : stop - start].tensor_split([stop - start - fall], 1)
            yield own

    @torch.no_grad()
    def _outputs(self, task: Task, size: int, seen: Observations) -> Iterator[Tensor]:
        """``size`` is a chunk's if the chain is causal, and else a block's."""
        (channels, rate, frames), recording = self._shape(task), task.recording

        def on_device(chunks: Iterable[Samples]) -> Iterator[Tensor]:
            for chunk in prefetched(chunks):
                yield self._transfers.up(torch.from_numpy(chunk)[None])

        route, chunks = self._route(rate), map(seen.see, recording.blocks(size))
        first_reading = on_device(recording.blocks(size))
        call = route.call_for_chunks(first_reading, (channels, frames), self._noise([task]))
        if route.causal:
            seen.add(self._transfers.down(Findings([0], call.reference))())
            yield from (output[0].cpu() for output in route.streamed(on_device(chunks), call))
        else:
            yield from self._in_blocks(task, map(torch.from_numpy, chunks), size, call, seen)

    def _in_chunks(self, task: Task, shrink: int = 1) -> Outcome:
        """If memory cannot hold even one chunk or block, it starts again with half of that."""
        (channels, rate, frames), seen = self._shape(task), Observations(task.recording)
        route = self._route(rate)
        usual = self._chunk_frames(task) if route.causal else route.block_samples(channels)
        size = min(frames, usual) // shrink
        if shrink > 1 and not route.causal:
            seen.remarks.append(f"memory was short, so it ran in blocks of {size / rate:.1f} s")
        try:
            outputs = prefetched(map(Tensor.numpy, self._outputs(task, size, seen)))
            first = next(outputs)
            return self.write(task, itertools.chain([first], outputs), len(first), seen)
        except Exception as error:  # No one file may stop the rest.
            is_divisible = route.causal or not route.separates
            least = LEAST_CHUNK_FRAMES if route.causal else rate
            if not (batches.is_out_of_memory(error) and is_divisible and size >= 2 * least):
                return failure(task.job, error)
        return self._in_chunks(task, 2 * shrink)
