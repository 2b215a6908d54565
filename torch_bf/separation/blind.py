"""Who speaks when in a recording of any length, with nothing told."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bf.files.turns import Turn
from torch_bf.modules.diarisation import SpatialDiariser, Talkers
from torch_bf.ops import places, whole
from torch_bf.pipeline import blocks
from torch_bf.pipeline.noise import Noise
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stft import sanitised
from torch_bf.presets import Meeting
from torch_bf.separation.excerpts import Reader
from torch_bf.separation.hearing import WINDOW_SECONDS, Hearing
from torch_bf.stages import devices
from torch_bf.stages.microphones import MicrophoneCheck
from torch_bf.stages.turns import seldom_broken

# More would add time and memory with their square, and little else.
MOST_CHANNELS = 8
OVERLAP_SECONDS = 2.0
SURELY_SPEAKS = 0.85  # A turn reaches this chance somewhere.
SELDOM = 1.5  # Log odds that a talker needs for each factor of e by which they are seldom met.
Span = tuple[float, float]


class _Place(NamedTuple):
    """Sums as in :class:`Talkers`, over all channels, with zeros for those that did not work."""

    scm: Tensor
    frames: Tensor
    field: Tensor
    working: Tensor


@dataclass
class _Talker:
    place: _Place
    evidence: float
    spans: list[Span]
    stretches: int = 1

    def absorb(self, other: "_Talker") -> None:
        """The place follows the microphones that work now."""
        mine, theirs = self.place, other.place
        if torch.equal(mine.working, theirs.working):
            scm, frames, field = (a + b for a, b in zip(mine[:3], theirs[:3], strict=True))
            theirs = _Place(scm, frames, field, mine.working)
        self.place, self.evidence = theirs, self.evidence + other.evidence
        self.spans, self.stretches = self.spans + other.spans, self.stretches + 1


def _similarity(first: _Talker, second: _Talker) -> float:
    """On the microphones that worked for both."""
    a, b = first.place, second.place
    if len(shared := (a.working & b.working).nonzero()[:, 0]) < 2:
        return 0.0
    fields = [p.field / whole.trace(p.field).clamp(min=1e-30) for p in (a, b)]
    field, scms = (
        m[..., shared[:, None], shared]
        for m in (fields[0] + fields[1], torch.stack([a.scm, b.scm], 1))
    )
    directions = places.strongest(places.rewhitened(scms, field))
    return float(places.similarity(directions, torch.stack([a.frames, b.frames], 1))[0, 1])


def joined_spans(spans: list[Span], gap: float) -> list[Span]:
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start - joined[-1][1] <= gap:
            start, end = joined[-1][0], max(end, joined.pop()[1])
        joined.append((start, end))
    return joined


class Diarisation:
    """Each stretch is searched alone, and its talkers are then matched to those known by place."""

    def __init__(self, rate: int, settings: Meeting, device: torch.device) -> None:
        self._rate, self._settings, self._device = rate, settings, device
        self._hearing = Hearing(rate, settings, device)
        self._diariser = SpatialDiariser(
            rate, self._hearing.stft.hop, settings.least_chance, settings.same_place
        )
        self._call = Call(rate, None, Noise("online"))

    def _spans(self, activity: Tensor, start: float) -> list[Span]:
        speaks, step = activity > self._settings.speaking_chance, self._hearing.frame_seconds
        edges = torch.nn.functional.pad(speaks, (1, 1)).diff().nonzero().view(-1, 2).tolist()
        start -= step / 2 + WINDOW_SECONDS / 4  # A frame's middle lies before its last hop.
        sure = min(SURELY_SPEAKS, float(activity.max()))
        return [
            (start + a * step, start + b * step) for a, b in edges if activity[a:b].max() >= sure
        ]

    def _search(
        self, x: Tensor, start: float, samples: int, least: int | None, most: int | None
    ) -> list[_Talker] | None:
        """None if fewer than two microphones work."""
        signal = MicrophoneCheck(mends=True)._step(Signal(x, x), None, self._call)[0]
        if signal.broken is None:
            return []
        shares = signal.broken[0].count_nonzero(-1) / x.shape[-1]
        working = seldom_broken(shares, self._settings.broken_share)
        working &= signal.audio[0].any(-1)
        x = signal.audio[:, working]
        if x.shape[1] < 2:
            return None if x.shape[1] else []
        found = self._diariser.find(*self._hearing(x[0], samples), least, most)
        return [
            _Talker(
                _place(found, n, working),
                float(found.evidence[n]),
                self._spans(activity.cpu(), start),
            )
            for n, activity in enumerate(found.activity)
        ]

    def _match(self, known: list[_Talker], found: list[_Talker], is_whole: bool) -> None:
        for talker in sorted(found, key=lambda one: -one.evidence):
            alike = [0.0 if is_whole else _similarity(talker, other) for other in known]
            if max(alike, default=0) > self._settings.same_place:
                known[alike.index(max(alike))].absorb(talker)
            else:
                known.append(talker)

    def _without_doubles(self, known: list[_Talker], least: int) -> list[_Talker]:
        """A place that was met once, and is half like one met again, is a rough estimate of it."""
        regular = [one for one in known if one.stretches > 1]
        for lone in [one for one in known if one.stretches == 1 and regular]:
            nearest = max(regular, key=lambda one: _similarity(one, lone))
            if len(known) > least and _similarity(nearest, lone) > self._settings.same_place / 2:
                nearest.spans += lone.spans
                known = [one for one in known if one is not lone]
        return known

    def _counted(self, known: list[_Talker], speakers: int | None, stretches: int) -> list[_Talker]:
        """Beyond a count that was given, the least clear join whoever is nearest."""
        known = sorted((one for one in known if one.spans), key=lambda one: -one.evidence)
        known = self._without_doubles(known, speakers or 0)
        if speakers is None:
            # Each stretch is a chance to mistake a noise, so who is seldom met must be clearer.
            return [k for k in known if k.evidence >= SELDOM * math.log(stretches / k.stretches)]
        for extra in known[speakers:]:
            max(known[:speakers], key=lambda one: _similarity(one, extra)).spans += extra.spans
        return known[:speakers]

    @torch.no_grad()
    def turns(
        self, read: Reader, shape: tuple[int, int], name: str, speakers: int | None
    ) -> list[Turn]:
        """Sorted, for a recording of ``(channels, samples)``. spk0 speaks first."""
        (channels, samples), rate, settings = shape, self._rate, self._settings
        step, overlap = -(-channels // MOST_CHANNELS), round(OVERLAP_SECONDS * rate)
        stretches = blocks.blocks_of(
            samples, round(settings.stretch_seconds * rate) + 2 * overlap, overlap
        )
        known, searched = list[_Talker](), list[bool]()
        offsets = torch.zeros(1, -(-channels // step), dtype=torch.int64, device=self._device)
        for block in stretches:
            # An offset, once found, is kept: another estimate of it would move every place.
            x = devices.shifted(sanitised(read(block.start, block.stop)[None, ::step]), offsets)
            more = devices.find_offsets(x, rate, settings.most_offset_seconds, None)
            x, offsets = devices.shifted(x, more), offsets + more
            found = self._search(
                x, block.start / rate, samples, None if stretches[1:] else speakers, speakers
            )
            searched += [found is not None] * (found != [])
            self._match(known, found or [], not stretches[1:])
        if searched and not any(searched):
            raise ValueError(
                one_microphone(f"only 1 of its {channels} channels works and is no copy")
            )
        end, reach = samples * 1000 // rate / 1000, settings.widening_seconds
        spoken = [
            joined_spans(talker.spans, settings.longest_pause_seconds)
            for talker in self._counted(known, speakers, len(searched))
        ]
        turns = [
            Turn(name, f"spk{number}", round(max(0, a - reach), 3), min(end, round(b + reach, 3)))
            for number, spans in enumerate(sorted(spoken))
            for a, b in spans
        ]
        return sorted(
            (t for t in turns if t.start < t.end), key=lambda t: (t.start, t.end, t.speaker)
        )


def _place(found: Talkers, talker: int, working: Tensor) -> _Place:
    index, matrices = working.nonzero()[:, 0], []
    for matrix in (found.scms[:, talker], found.field):
        matrices.append(matrix.new_zeros(len(matrix), len(working), len(working)))
        matrices[-1][:, index[:, None], index] = matrix
    return _Place(matrices[0], found.counts[:, talker], matrices[1], working)


def one_microphone(found: str) -> str:
    return f"talkers are told apart by direction, which needs at least 2 microphones, and {found}"
