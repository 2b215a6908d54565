"""The windows in which a meeting is separated, planned on the host from its turns and length."""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from torch_bf.files.turns import Turn
from torch_bf.pipeline.windows import Block, Reader, blocks_of
from torch_bf.presets import Meeting
from torch_bf.stages.turns import Span

FADE_SECONDS = 0.5
TELLING_SECONDS = 1.0  # Two labels that differ for less than this do not say who is who.


class Stretch(NamedTuple):
    """Seconds of a meeting that hold a run of turns whole, and all the turns within earshot."""

    start: float
    end: float
    turns: tuple[Turn, ...]


def stretches(
    turns: list[Turn], settings: Meeting, cuts_turns: bool = False
) -> Iterator[tuple[list[Turn], Stretch]]:
    """Sorted turns in runs that fit a stretch. A longer turn is a run of its own.

    With ``cuts_turns`` a run grows past that, if the next would repeat more of it than its context.
    """
    runs, context, reached = list[list[Turn]](), settings.context_seconds, 0.0
    for turn in turns:
        length = max(turn.end, runs[-1][0].end) - runs[-1][0].start if runs else math.inf
        would_repeat = cuts_turns and turn.start < reached - context
        if length > settings.stretch_seconds and not would_repeat:
            runs.append([])
        runs[-1].append(turn)
        reached = max(reached, turn.end)
    starts, latest = [t.start for t in turns], [*itertools.accumulate((t.end for t in turns), max)]
    for run in runs:
        start, end = run[0].start, max(turn.end for turn in run)
        near = turns[bisect.bisect(latest, start - context) : bisect.bisect(starts, end + context)]
        yield run, Stretch(start, end, tuple(t for t in near if t.end > start - context))


def samples_of(turn: Turn, rate: int, within: range) -> range:
    start, stop = round(turn.start * rate), round(turn.end * rate)
    return range(max(start, within.start), min(stop, within.stop))


class Window(NamedTuple):
    """Samples of a recording that are separated together: a block, and the context around it."""

    read: Reader
    rate: int
    block: Block
    heard: range
    turns: list[Turn]

    @property
    def speakers(self) -> list[str]:
        return sorted({turn.speaker for turn in self.turns})

    def spans(self, item: int) -> Iterator[Span]:
        """One for each turn, counted from the first sample that is heard."""
        speakers, first = self.speakers, self.heard.start
        for turn in self.turns:
            parts = (self.heard, range(self.block.start, self.block.stop))
            own = (samples_of(turn, self.rate, part) for part in parts)
            heard, wanted = (range(part.start - first, part.stop - first) for part in own)
            yield Span(item, speakers.index(turn.speaker), heard, wanted)

    def twins(self, speaker: str) -> list[str]:
        """Those who speak at nearly the same times."""
        step, tenths = self.rate // 10, {who: set[int]() for who in self.speakers}
        for turn, span in zip(self.turns, self.spans(0), strict=True):
            tenths[turn.speaker].update(range(span.heard.start // step, span.heard.stop // step))
        own, most = tenths.pop(speaker), 10 * TELLING_SECONDS
        return [who for who, of in tenths.items() if len(own ^ of) < min(most, len(own & of))]


def windows_of(
    read: Reader, samples: int, rate: int, stretch: Stretch, settings: Meeting
) -> list[Window]:
    """In a recording of so many samples: one, unless the stretch is longer than the settings'."""
    first, last = round(stretch.start * rate), min(samples, round(stretch.end * rate))
    fade, size = (round(seconds * rate) + 2 for seconds in (FADE_SECONDS, settings.stretch_seconds))
    context, windows = round(settings.context_seconds * rate), []
    for block in blocks_of(last - first, size + fade, fade) if first < last else ():
        block = block._replace(start=first + block.start, stop=first + block.stop)
        heard = range(max(0, block.start - context), min(samples, block.stop + context))
        turns = [turn for turn in stretch.turns if samples_of(turn, rate, heard)]
        windows.append(Window(read, rate, block, heard, turns))
    return windows
