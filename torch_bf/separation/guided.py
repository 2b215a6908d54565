"""Turns of a recording of any length, a stretch at a time."""

import bisect
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bf.files.turns import Turn
from torch_bf.pipeline import blocks
from torch_bf.pipeline.signal import Signal
from torch_bf.pipeline.stft import STFT, sanitised
from torch_bf.presets import Meeting
from torch_bf.route import Findings, Reference, Route
from torch_bf.stages.microphones import with_copies

VERSION = 4  # In the journal's keys: raise it when the outputs change.
FADE_SECONDS = 0.5
NOTED_LOSS_DB = 6.0
# From one sample to another of a recording, as far as it goes: ``(channel, time)``.
Reader = Callable[[int, int], Tensor]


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


class Piece(NamedTuple):
    """Of one turn, with a batch of one in its findings."""

    audio: Tensor
    findings: Findings
    remarks: list[str]


class _Separated(NamedTuple):
    signal: Signal
    first: int  # The recording's sample at which it starts.
    speakers: list[str]
    filtered: list[Turn]
    reference: int | Tensor | None


def _remarks(found: _Separated, turn: Turn) -> Iterator[str]:
    if "turns" not in found.signal.taps:
        yield "only one microphone works and is no copy, so the other talkers were not removed"
        return
    for one, (heard, loss) in zip(found.filtered, found.signal.taps["turns"].tolist(), strict=True):
        if one[1:4] != turn[1:4]:
            continue
        name = f"{turn.speaker}'s turn at {turn.start:g} s"
        if (other := found.speakers[int(heard)]) != turn.speaker:
            yield f"{name} comes from {other}'s place, and was taken for theirs"
        if loss > NOTED_LOSS_DB:
            yield f"{name} lost {loss:.0f} dB where nobody overlaps it, so it may not be theirs"


class GuidedSeparation:
    """It keeps its last stretch, so ask for turns in order of time."""

    def __init__(self, read: Reader, rate: int, reference: Reference, settings: Meeting) -> None:
        self._read, self.rate, self.settings = read, rate, settings
        self._route = Route(settings.stages(rate), rate, reference, STFT(rate))
        self._last: Any = None, None

    def _separated(self, stretch: Stretch, start: int, stop: int) -> _Separated:
        if self._last[0] == (stretch, start, stop):
            return self._last[1]
        self._last, context = (None, None), round(self.settings.context_seconds * self.rate)
        first = max(0, start - context)
        x = sanitised(self._read(first, stop + context))[None]

        def within(turn: Turn, low: int, high: int) -> tuple[int, int]:
            begin, end = (round(time * self.rate) for time in (turn.start, turn.end))
            return max(begin, low) - first, min(end, high, first + x.shape[-1]) - first

        heard = [(t, *within(t, first, stop + context)) for t in stretch.turns]
        heard = [(turn, a, b) for turn, a, b in heard if a < b]
        speakers = sorted({turn.speaker for turn, _, _ in heard})
        turns = [(speakers.index(turn.speaker), a, b) for turn, a, b in heard]
        wanted = [(index, *within(turn, start, stop)) for index, (turn, _, _) in enumerate(heard)]
        # Where one talker's turns overlap, the longer has the better filter, so it comes last.
        wanted = sorted((one for one in wanted if one[1] < one[2]), key=lambda one: one[2] - one[1])
        call = self._route.call("online", x, arguments={"turns": turns, "wanted": wanted})
        filtered = [heard[index][0] for index, _, _ in wanted]
        found = _Separated(
            self._route.whole(x, None, call), first, speakers, filtered, call.reference
        )
        self._last = (stretch, start, stop), found
        return found

    def _piece(self, found: _Separated, turn: Turn, start: int, stop: int, own: int) -> Piece:
        signal, first, taps = found.signal, found.first, found.signal.taps
        audio = signal.audio[0].unflatten(0, (len(found.speakers), -1))
        audio = audio[found.speakers.index(turn.speaker), :, start - first : stop - first]
        if found.reference is None and "kept" in taps:
            spread = audio.new_zeros(len(taps["kept"]), audio.shape[-1])
            audio = with_copies(spread.index_put_((taps["kept"],), audio)[None], taps)[0]
        lost = (
            None
            if signal.broken is None
            else signal.broken[..., start - first : own - first].sum(-1)
        )
        return Piece(
            audio, Findings(found.reference, lost, taps.get("faults")), [*_remarks(found, turn)]
        )

    @torch.no_grad()
    def run_pieces(
        self, spans: list[tuple[Turn, int, int]], stretch: Stretch
    ) -> Iterator[tuple[Turn, int, Piece]]:
        """Each turn from one sample to another, with the sample at which each piece starts.

        A run that is longer than a stretch goes in blocks, each of which serves all turns in it.
        """
        rate, tails = self.rate, dict[int, Tensor]()
        first, last = (round(seconds * rate) for seconds in stretch[:2])
        fade, size = (round(s * rate) + 2 for s in (FADE_SECONDS, self.settings.stretch_seconds))
        samples = max((end for *_, end in spans), default=first) - first
        parts = blocks.blocks_of(samples, size + fade, fade)
        for block in parts:
            low, high = first + block.start, first + block.stop if parts[1:] else last
            for index, (turn, begin, end) in enumerate(spans):
                start, stop = max(begin, low), min(end, high) if block.fall else end
                if start >= stop:
                    continue
                own = max(start, min(stop, high - block.fall))
                piece = self._piece(self._separated(stretch, low, high), turn, start, stop, own)
                audio = piece.audio
                if parts[1:]:
                    gains = blocks.Stack([block], audio.device).faded(audio.new_ones(()))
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
