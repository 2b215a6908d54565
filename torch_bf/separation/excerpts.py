"""Excerpts of meetings through the ``meeting`` preset, several at once where memory allows."""

import itertools
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_bf.files.turns import Turn
from torch_bf.pipeline import batches
from torch_bf.pipeline.signal import Call, Signal, Taps
from torch_bf.pipeline.stft import STFT, sanitised
from torch_bf.pipeline.windows import Reader
from torch_bf.presets import Meeting
from torch_bf.route import Findings, Reference, Route
from torch_bf.stages.microphones import with_copies
from torch_bf.stages.turns import Span

NOTED_LOSS_DB = 6.0
TELLING_SECONDS = 1.0  # Two labels that differ for less than this do not say who is who.


@dataclass(frozen=True)
class Excerpt:
    """Samples of a recording that are separated together, and all the turns within earshot."""

    read: Reader
    start: int
    stop: int
    turns: tuple[Turn, ...] = field(hash=False)


class Piece(NamedTuple):
    """Of one turn, with a batch of one in its findings."""

    audio: Tensor
    findings: Findings
    remarks: list[str]


class Heard:
    """An excerpt as it was read, with its context, from the recording's sample ``first`` on."""

    def __init__(self, excerpt: Excerpt, context: int, rate: int) -> None:
        self.excerpt, self.first, self._rate = excerpt, max(0, excerpt.start - context), rate
        self.audio = sanitised(excerpt.read(self.first, excerpt.stop + context))
        self.length = self.audio.shape[-1]
        self.turns = [turn for turn in excerpt.turns if self._samples(turn, 0, self.length)]
        self.speakers = sorted({turn.speaker for turn in self.turns})

    def _samples(self, turn: Turn, low: int, high: int) -> range:
        start, stop = (round(time * self._rate) - self.first for time in (turn.start, turn.end))
        return range(max(start, low), min(stop, high, self.length))

    def spans(self, item: int, with_context: bool) -> Iterator[Span]:
        """One for each turn. Without the context it may be empty."""
        own = self.excerpt.start - self.first, self.excerpt.stop - self.first
        for turn in self.turns:
            samples = self._samples(turn, *((0, self.length) if with_context else own))
            yield Span(item, self.speakers.index(turn.speaker), samples.start, samples.stop)

    def twins(self, speaker: str) -> list[str]:
        """Those who speak at nearly the same times."""
        step, tenths = self._rate // 10, {who: set[int]() for who in self.speakers}
        for _, talker, start, stop in self.spans(0, with_context=True):
            tenths[self.speakers[talker]].update(range(start // step, stop // step))
        own, most = tenths.pop(speaker), 10 * TELLING_SECONDS
        return [who for who, of in tenths.items() if len(own ^ of) < min(most, len(own & of))]


class Separated(NamedTuple):
    """``signal`` is a batch of one, and ``verdicts`` are None if nothing could be separated."""

    heard: Heard
    signal: Signal
    reference: int | Tensor | None
    verdicts: list[tuple[Turn, list[float]]] | None

    def _remarks(self, turn: Turn) -> Iterator[str]:
        if self.verdicts is None:
            yield "only one microphone works and is no copy, so the other talkers were not removed"
            return
        name = f"{turn.speaker}'s turn at {turn.start:g} s"
        for other in self.heard.twins(turn.speaker):
            yield f"{name} may hold {other}'s voice, since the two only speak together there"
        for talker, loss in (verdict for one, verdict in self.verdicts if one[1:4] == turn[1:4]):
            if (other := self.heard.speakers[int(talker)]) != turn.speaker:
                yield f"{name} comes from {other}'s place, and was taken for theirs"
            if loss > NOTED_LOSS_DB:
                yield f"{name} lost {loss:.0f} dB where nobody overlaps it, so it may not be theirs"

    def piece(self, turn: Turn, start: int, stop: int, own: int) -> Piece:
        """Between these samples of the recording. Faults count up to ``own``."""
        (audio, _, _, broken, taps), first = self.signal, self.heard.first
        audio = audio[0, self.heard.speakers.index(turn.speaker), :, start - first : stop - first]
        if self.reference is None and taps.kept is not None:
            spread = audio.new_zeros(taps.kept.shape[1], audio.shape[-1])
            audio = with_copies(spread.index_put_((taps.kept[0],), audio)[None], taps)[0]
        lost = None if broken is None else broken[..., start - first : own - first].sum(-1)
        findings = Findings(self.reference, lost, taps.faults)
        return Piece(audio, findings, [*self._remarks(turn)])


class Separator:
    """It keeps its last results, so ask for excerpts in the order in which they were expected.

    Their recordings must have equally many channels. Up to ``stacked_seconds`` of them, with their
    context and padding, go on the batch axis together.
    """

    def __init__(
        self, rate: int, reference: Reference, settings: Meeting, stacked_seconds: float = 0
    ) -> None:
        self.rate, self.settings, self._most = rate, settings, stacked_seconds * rate
        self.route = Route(settings.stages(rate), rate, reference, STFT(rate))
        self._context = round(settings.context_seconds * rate)
        self._expected, self._halving = OrderedDict[Excerpt, None](), batches.Halving("stretches")
        self._ready = dict[Excerpt, Separated | Exception]()

    def expect(self, excerpts: Iterable[Excerpt]) -> None:
        self._expected.update(dict.fromkeys(excerpts) if self._most else {})

    def _size(self, excerpt: Excerpt) -> float:
        own = min(excerpt.stop - excerpt.start, self.settings.stretch_seconds * self.rate)
        return min(excerpt.start, self._context) + own + self._context

    def __call__(self, excerpt: Excerpt) -> Separated:
        if excerpt not in self._ready:
            self._expected.pop(excerpt, None)
            waiting, self._ready = itertools.chain([excerpt], self._expected), {}
            batch = next(batches.buckets(waiting, self._size, self._most))
            for some, found in self._halving(batch, self._size, self._read_and_separated):
                self._ready |= dict.fromkeys(some, found) if isinstance(found, Exception) else found
            for other in batch[1:]:
                del self._expected[other]
        if isinstance(result := self._ready[excerpt], Exception):
            raise result
        return result

    def _read_and_separated(self, excerpts: list[Excerpt]) -> dict[Excerpt, Separated]:
        return self._separated([Heard(one, self._context, self.rate) for one in excerpts])

    def run(self, stack: list[Heard]) -> tuple[Signal, Call]:
        """The device's part of the work."""
        x, lengths = stack[0].audio[None], None
        if stack[1:]:
            x = pad_sequence([one.audio.T for one in stack], batch_first=True).mT.contiguous()
            lengths = torch.tensor([one.length for one in stack])
            lengths = lengths.to(x.device, non_blocking=x.is_cuda)
        turns, parts = (
            [span for item, one in enumerate(stack) for span in one.spans(item, with_context)]
            for with_context in (True, False)
        )
        # Where one talker's turns overlap, the longer has the better filter, so it comes last.
        wanted = [(index, span) for index, span in enumerate(parts) if span.start < span.stop]
        wanted.sort(key=lambda one: one[1].stop - one[1].start)
        arguments = {"turns": turns, "wanted": wanted}
        call = self.route.call("online", x, lengths=lengths, arguments=arguments)
        return self.route.whole(x, None, call), call

    def _separated(self, stack: list[Heard]) -> dict[Excerpt, Separated]:
        (signal, call), turns = self.run(stack), [turn for one in stack for turn in one.turns]
        taps, reference, found = signal.taps._replace(turns=None), call.reference, {}
        rows = None if signal.taps.turns is None else signal.taps.turns.tolist()
        audio = signal.audio.unflatten(1, (max(len(one.speakers) for one in stack), -1))
        for item, one in enumerate(stack):
            own, verdicts = slice(item, item + 1), None
            if rows is not None:
                pairs = zip(call.arguments["wanted"], rows, strict=True)
                verdicts = [(turns[n], row) for (n, span), row in pairs if span.item == item]
            tracks = audio[own, ..., : one.length]
            broken = None if signal.broken is None else signal.broken[own]
            part = Signal(
                tracks,
                tracks,
                None,
                broken,
                Taps(*(tap if tap is None else tap[own] for tap in taps)),
            )
            chosen = reference[own] if isinstance(reference, Tensor) else reference
            found[one.excerpt] = Separated(one, part, chosen, verdicts)
        # A batch has one set of microphones, so those with another go again.
        kept = [None] * len(stack) if taps.kept is None else taps.kept.tolist()
        others = [one for one, own in zip(stack, kept, strict=True) if own != kept[0]]
        return found | (self._separated(others) if others else {})
