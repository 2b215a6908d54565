"""Turns of a recording of any length, a stretch at a time."""

import bisect
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bf.files.turns import Turn
from torch_bf.pipeline import blocks
from torch_bf.pipeline.signal import Signal
from torch_bf.pipeline.stft import STFT, sanitised
from torch_bf.presets import Meeting
from torch_bf.route import Reference, Route

VERSION = 2  # In the journal's keys: raise it when the outputs change.
FADE_SECONDS = 0.5
# From one sample to another of a recording, as far as it goes: ``(channel, time)``.
Reader = Callable[[int, int], Tensor]


class Stretch(NamedTuple):
    """Seconds of a meeting that hold some turns whole, and all the turns within earshot."""

    start: float
    end: float
    turns: tuple[Turn, ...]


def stretches(turns: list[Turn], settings: Meeting) -> Iterator[tuple[list[Turn], Stretch]]:
    """Sorted turns in runs that fit a stretch. A longer turn is a run of its own."""
    runs, context = list[list[Turn]](), settings.context_seconds
    for turn in turns:
        if (
            not runs
            or max(turn.end, runs[-1][0].end) - runs[-1][0].start > settings.stretch_seconds
        ):
            runs.append([])
        runs[-1].append(turn)
    starts, latest = [t.start for t in turns], [*itertools.accumulate((t.end for t in turns), max)]
    for run in runs:
        start, end = run[0].start, max(turn.end for turn in run)
        near = turns[bisect.bisect(latest, start - context) : bisect.bisect(starts, end + context)]
        yield run, Stretch(start, end, tuple(t for t in near if t.end > start - context))


class Piece(NamedTuple):
    """Of one turn. ``left_out`` counts the samples for which each microphone was not used."""

    audio: Tensor
    reference: int | None
    left_out: Tensor


class _Separated(NamedTuple):
    signal: Signal
    first: int  # The recording's sample at which it starts.
    speakers: list[str]
    reference: int | None


class GuidedSeparation:
    """It keeps its last stretch, so ask for turns in order of time."""

    def __init__(self, read: Reader, rate: int, reference: Reference, settings: Meeting) -> None:
        self._read, self._rate, self._settings = read, rate, settings
        self._route = Route(settings.stages(rate), rate, reference, STFT(rate))
        self._last: Any = None, None

    def _separated(self, stretch: Stretch, start: int, stop: int) -> _Separated:
        if self._last[0] == (stretch, start, stop):
            return self._last[1]
        self._last, context = (None, None), round(self._settings.context_seconds * self._rate)
        first = max(0, start - context)
        x = sanitised(self._read(first, stop + context))[None]
        rate = self._rate
        spans = [
            (t.speaker, round(t.start * rate) - first, round(t.end * rate) - first)
            for t in stretch.turns
        ]
        spans = [(who, a, min(b, x.shape[-1])) for who, a, b in spans if b > 0 and a < x.shape[-1]]
        speakers = sorted({who for who, _, _ in spans})
        turns = [(speakers.index(who), max(0, a), b) for who, a, b in spans]
        wanted = [(who, max(a, start - first), min(b, stop - first)) for who, a, b in turns]
        wanted = sorted((turn for turn in wanted if turn[1] < turn[2]), key=lambda t: t[2] - t[1])
        call = self._route.call("online", x, arguments={"turns": turns, "wanted": wanted})
        reference = None if call.reference is None else int(call.reference)
        found = _Separated(self._route.whole(x, None, call), first, speakers, reference)
        self._last = (stretch, start, stop), found
        return found

    def _piece(self, found: _Separated, speaker: str, start: int, stop: int, own: int) -> Piece:
        (signal, first, speakers, reference), broken = found, found.signal.broken
        audio = signal.audio[0].unflatten(0, (len(speakers), -1))[speakers.index(speaker)]
        audio = audio[:, start - first : stop - first]
        if reference is None and "kept" in signal.taps:
            spread = audio.new_zeros(len(signal.taps["kept"]), audio.shape[-1])
            audio = spread.index_put_((signal.taps["kept"],), audio)
        lost = (
            torch.zeros(1) if broken is None else broken[0, :, start - first : own - first].sum(-1)
        )
        return Piece(audio, reference, lost)

    @torch.no_grad()
    def pieces(self, turn: Turn, stretch: Stretch, samples: int) -> Iterator[Piece]:
        """The turn's first ``samples``: one piece, unless it is longer than a stretch."""
        rate, begin = self._rate, round(turn.start * self._rate)
        fade, size = (round(s * rate) + 2 for s in (FADE_SECONDS, self._settings.stretch_seconds))
        parts, tail = blocks.blocks_of(samples, size + fade, fade), 0
        for block in parts:
            start, stop = begin + block.start, begin + block.stop
            span = (start, stop) if parts[1:] else (round(s * rate) for s in stretch[:2])
            found = self._separated(stretch, *span)
            piece = self._piece(found, turn.speaker, start, stop, stop - block.fall)
            audio = blocks.Stack([block], piece.audio.device).faded(piece.audio[None])[0]
            audio[:, : block.rise] += tail
            own, tail = audio.split([stop - start - block.fall, block.fall], -1)
            yield piece._replace(audio=own)
