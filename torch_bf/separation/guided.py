"""Turns of a recording of any length, a stretch at a time."""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bf.files.turns import Turn
from torch_bf.pipeline import windows
from torch_bf.presets import Meeting
from torch_bf.separation.excerpts import Excerpt, Piece, Separator

VERSION = 5  # In the journal's keys: raise it when the outputs change.
FADE_SECONDS = 0.5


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
        if length > settings.stretch_seconds and not (
            cuts_turns and turn.start < reached - context
        ):
            runs.append([])
        runs[-1].append(turn)
        reached = max(reached, turn.end)
    starts, latest = [t.start for t in turns], [*itertools.accumulate((t.end for t in turns), max)]
    for run in runs:
        start, end = run[0].start, max(turn.end for turn in run)
        near = turns[bisect.bisect(latest, start - context) : bisect.bisect(starts, end + context)]
        yield run, Stretch(start, end, tuple(t for t in near if t.end > start - context))


class GuidedSeparation:
    """One recording. Ask for turns in order of time."""

    def __init__(self, read: windows.Reader, separator: Separator) -> None:
        self._read, self._separator = read, separator
        self.rate, self.settings = separator.rate, separator.settings

    def _excerpts(self, stretch: Stretch, end: int) -> list[tuple[windows.Block, Excerpt]]:
        """Up to this sample. What is longer than a stretch goes in blocks."""
        rate, read = self.rate, self._read
        first, last = (round(seconds * rate) for seconds in stretch[:2])
        fade, size = (round(s * rate) + 2 for s in (FADE_SECONDS, self.settings.stretch_seconds))
        parts = windows.blocks_of(end - first, size + fade, fade)
        return [
            (
                b,
                Excerpt(
                    read, first + b.start, first + b.stop if parts[1:] else last, stretch.turns
                ),
            )
            for b in parts
        ]

    def expect(self, stretch: Stretch, end: int) -> None:
        """Turns of it, up to this sample, will be asked for. So it may join an earlier batch."""
        self._separator.expect(one for _, one in self._excerpts(stretch, end) if one.start < end)

    @torch.no_grad()
    def run_pieces(
        self, spans: list[tuple[Turn, int, int]], stretch: Stretch
    ) -> Iterator[tuple[Turn, int, Piece]]:
        """Each turn from one sample to another, with the sample at which each piece starts."""
        tails = dict[int, Tensor]()
        for block, excerpt in self._excerpts(stretch, max(end for *_, end in spans)):
            low, high = excerpt.start, excerpt.stop
            for index, (turn, begin, end) in enumerate(spans):
                start, stop = max(begin, low), min(end, high) if block.fall else end
                if start >= stop:
                    continue
                own = max(start, min(stop, high - block.fall))
                piece = self._separator(excerpt).piece(turn, start, stop, own)
                audio = piece.audio
                if block.rise or block.fall:
                    gains = windows.Stack([block], audio.device).faded(audio.new_ones(()))
                    audio = audio * gains[0, :, start - low : stop - low]
                if index in tails:
                    tail = tails.pop(index)
                    audio[:, : tail.shape[-1]] += tail
                if own < stop:
                    tails[index] = audio[:, own - start :]
                if start < own:
                    yield turn, start, piece._replace(audio=audio[:, : own - start])

    def pieces(self, turn: Turn, stretch: Stretch, samples: int) -> Iterator[Piece]:
        """The turn's first ``samples``: one piece, unless it is longer than a stretch."""
        begin = round(turn.start * self.rate)
        return (one for *_, one in self.run_pieces([(turn, begin, begin + samples)], stretch))
