"""``enhance --rttm``: a file for each turn. Neighbouring turns share their separation."""

import collections
import itertools
from collections.abc import Iterable, Iterator

from torch_bf.corpus.jobs import Outcome
from torch_bf.corpus.meetings import turn_of
from torch_bf.corpus.outputs import AudioWriter, Observations, Task, attempted
from torch_bf.corpus.settings import WorkSettings
from torch_bf.files.limits import Samples
from torch_bf.pipeline.transfers import prefetched
from torch_bf.pipeline.worker import Worker
from torch_bf.separation.guided import GuidedSeparation, Separated
from torch_bf.separation.plan import Window, windows_of


class TurnWriter:
    """Its tasks hold whole recordings, and their jobs say which turn to write."""

    def __init__(self, settings: WorkSettings, worker: Worker, write: AudioWriter) -> None:
        self._reference, self._settings = settings.choice.reference, settings.meeting
        self._worker, self._write = worker, write

    def run(self, tasks: list[Task]) -> Iterator[Outcome]:
        def kind(task: Task) -> tuple[int, int]:
            return task.recording.channels, task.recording.sample_rate

        ordered = sorted(tasks, key=lambda task: (kind(task), task.job.index))
        for shape, alike in itertools.groupby(ordered, kind):
            separation = GuidedSeparation(*shape, self._reference, self._settings, self._worker)
            runs = [[*run] for _, run in itertools.groupby(alike, lambda t: id(t.job.stretch))]
            plans = [self._plan(run[0]) for run in runs]
            results = prefetched(separation(window for plan, _ in plans for window in plan))
            for run, (plan, heard) in zip(runs, plans, strict=True):
                own = itertools.islice(results, len(plan))
                parts = [*own] if run[1:] else own  # A turn of several windows is alone in its run.
                yield from (attempted(self._written, task, parts, heard) for task in run)
                collections.deque(own, 0)  # Those that a failure has left.

    def _plan(self, task: Task) -> tuple[list[Window], Observations]:
        (job, recording, _), heard = task, Observations(task.recording)
        assert job.stretch is not None
        size = recording.frames, recording.sample_rate
        return windows_of(heard.read, *size, job.stretch, self._settings), heard

    def _written(
        self, task: Task, parts: Iterable[Separated | Exception], heard: Observations
    ) -> Outcome:
        turn, seen = task.job.turn, Observations(task.recording)
        assert turn is not None

        def blocks() -> Iterator[Samples]:
            for found in parts:
                if isinstance(found, Exception):
                    raise found
                if piece := found.piece(turn):
                    seen.not_finite, seen.variance = heard.not_finite, heard.variance
                    seen.add(piece.findings)
                    seen.remarks += piece.remarks
                    yield piece.audio.numpy()

        part = turn_of(task.recording, turn)
        count = part.channels if self._reference is None else 1
        return self._write(task._replace(recording=part), blocks(), count, seen)
