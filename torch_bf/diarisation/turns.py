"""Who speaks when in a recording of any length, with nothing told."""

import tempfile
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bf.diarisation import activity, linking
from torch_bf.diarisation.classifier import ActivityClassifier, shipped
from torch_bf.diarisation.front_end import WINDOW_SECONDS
from torch_bf.diarisation.linking import Talker
from torch_bf.diarisation.walking import walks
from torch_bf.diarisation.windows import Window, WindowSearch
from torch_bf.pipeline.windows import Reader
from torch_bf.pipeline.worker import Worker
from torch_bf.presets import Meeting

SURELY_SPEAKS = 0.75  # A turn reaches this probability somewhere.
Span = tuple[float, float]


class Spoken(NamedTuple):
    """A turn, in seconds. It is separated by its seat, and goes to its talker's track."""

    start: float
    end: float
    seat: int
    talker: int


def joined_spans(spans: list[Span], gap: float) -> list[Span]:
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start - joined[-1][1] <= gap:
            start, end = joined[-1][0], max(end, joined.pop()[1])
        joined.append((start, end))
    return joined


def by_first_speech(turns: list[Spoken]) -> list[Spoken]:
    """Sorted, with the talkers numbered from 0 in the order in which they first speak."""
    numbers = [*dict.fromkeys(turn.talker for turn in sorted(turns))]
    return [turn._replace(talker=numbers.index(turn.talker)) for turn in sorted(turns)]


class _Spool:
    """Windows wait in a file for the later passes, so that memory stays level."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._windows = file, list[Window]()

    def __len__(self) -> int:
        return len(self._windows)

    def add(self, window: Window) -> None:
        for points in (window.x, window.speech_mask):
            np.save(self._file, points.cpu().numpy())
        self._windows.append(window._replace(x=window.hertz, speech_mask=window.hertz))

    def __iter__(self) -> Iterator[Window]:
        self._file.seek(0)
        for window in self._windows:
            x, mask = (torch.from_numpy(np.load(self._file)).to(window.x.device) for _ in range(2))
            yield window._replace(x=x, speech_mask=mask)


def _people(seats: list[Talker], walked: Tensor, speakers: int | None) -> list[list[int]]:
    """Each one's seats: those along a walk, and beyond a given count those most alike."""
    weights, alike = torch.ones(len(seats)), linking.seat_similarities(seats).clamp(0, 1)
    for _ in seats:  # Whoever walks on from a seat has walked from all before it.
        walked = walked | (walked.float() @ walked.float() > 0)
    alike = alike + 2 * walked
    people = linking.average_linkage(alike, weights, 1.5)
    if speakers is not None and len(people) != speakers:
        people = linking.average_linkage(alike, weights, -1, fewest=speakers)
    return people


class Diarisation:
    """Each window is searched alone. Its classes are linked into seats, which are sought in all."""

    def __init__(self, rate: int, settings: Meeting, worker: Worker) -> None:
        self._rate, self._settings = rate, settings
        self._search = WindowSearch(rate, settings, worker)
        self._classifier = shipped(ActivityClassifier, "activity")
        self._hop = 2 * self._search.front_end.stft.hop

    def spans(self, odds: Tensor, samples: int) -> list[Span]:
        """One talker's turns."""
        settings, step, chances = self._settings, self._hop / self._rate, odds.sigmoid()
        speaks = torch.nn.functional.pad(chances > settings.speaking_chance, (1, 1))
        sure = min(SURELY_SPEAKS, float(chances.max()))
        first = -step / 2 - WINDOW_SECONDS / 4  # A frame's middle lies before its last hop.
        runs = speaks.diff().nonzero().view(-1, 2).tolist()
        spans = [
            (first + a * step, first + b * step) for a, b in runs if chances[a:b].max() >= sure
        ]
        end, reach = samples * 1000 // self._rate / 1000, settings.widening_seconds
        spans = joined_spans(spans, settings.longest_pause_seconds)
        widened = [(round(max(0, a - reach), 3), min(end, round(b + reach, 3))) for a, b in spans]
        return [(a, b) for a, b in joined_spans(widened, 0) if a < b]

    def _confirmed(
        self, windows: _Spool, seats: list[Talker], samples: int, least: int
    ) -> tuple[list[Talker], Tensor]:
        """With their log odds. What a false seat held goes to the others, who are sought again."""
        odds = activity.meeting_odds(self._classifier, windows, seats, self._hop, samples)
        kept = activity.confirmed(odds, seats, len(windows), self._settings.least_chance, least)
        if not kept:
            return [], odds[:0]
        left = [seats[number] for number in kept]
        if len(left) > least:
            left = linking.without_doubles(left, odds[kept] > 0, self._settings.same_place / 2)
        if len(left) < len(seats):
            odds = activity.meeting_odds(self._classifier, windows, left, self._hop, samples)
        return left, odds

    @torch.no_grad()
    def turns(self, read: Reader, shape: tuple[int, int], speakers: int | None) -> list[Spoken]:
        """Of a recording of ``(channels, samples)``."""
        samples, signatures = shape[1], []
        least = speakers if speakers and len(self._search.blocks(samples)) == 1 else 0
        with tempfile.TemporaryFile() as file:
            windows = _Spool(file)
            for window in self._search.windows(read, *shape):
                signatures += self._search.signatures(window, least)
                windows.add(window)
            if not (seats := linking.linked(signatures, self._settings.same_place)):
                return []
            seats, odds = self._confirmed(windows, seats, samples, speakers or 0)
            if not seats:
                return []
            odds = activity.without_doubt(odds)
            people = _people(seats, walks(windows, odds, self._hop), speakers)
        talkers = {seat: talker for talker, own in enumerate(people) for seat in own}
        spans = [(*span, seat) for seat in talkers for span in self.spans(odds[seat], samples)]
        return by_first_speech([Spoken(a, b, seat, talkers[seat]) for a, b, seat in spans])
