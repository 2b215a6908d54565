"""A track per talker, for :func:`torch_bf.separate` and for the command."""

import bisect
import contextlib
import logging
import math
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Literal

import torch
from torch import Tensor

from torch_bf import clocks
from torch_bf.diarisation.turns import Diarisation, Spoken, joined_spans
from torch_bf.diarisation.voices import Embed, by_voice
from torch_bf.diarisation.windows import one_microphone
from torch_bf.files.turns import Turn
from torch_bf.modules import checks
from torch_bf.pipeline.worker import Worker
from torch_bf.presets import Meeting
from torch_bf.separation.guided import GuidedSeparation, Piece

logger = logging.getLogger("torch_bf")
EDGE_SECONDS = 0.005  # A turn fades in and out over this, so that it starts with no click.
NO_SPEECH = "no speech was found, so there is no track"


def count_notes(found: int, speakers: int | None) -> list[str]:
    if not found:
        return [NO_SPEECH]
    return [f"only {found} of the {speakers} talkers were found"] * (found < (speakers or 0))


class Tracks:
    """Each seat's separated sound. It waits in a temporary file, so that memory stays level."""

    def __init__(
        self, shape: tuple[int, int], rate: int, dtype: torch.dtype, folder: Path | None = None
    ) -> None:
        (self.channels, self.samples), self.rate, self._dtype = shape, rate, dtype
        self.files = contextlib.ExitStack()
        self._spools = defaultdict[int, IO[bytes]](
            lambda: self.files.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        )

    def _at(self, seat: int, sample: int) -> IO[bytes]:
        self._spools[seat].seek(sample * self.channels * self._dtype.itemsize)
        return self._spools[seat]

    def add(self, seat: int, piece: Piece) -> None:
        self._at(seat, piece.start).write(piece.audio.T.to(self._dtype).numpy().tobytes())

    def span(self, turn: Spoken | Turn) -> tuple[int, int]:
        return round(turn.start * self.rate), min(self.samples, round(turn.end * self.rate))

    def read(self, seat: int, start: int, stop: int) -> Tensor:
        audio = torch.zeros(stop - start, self.channels, dtype=self._dtype)
        self._at(seat, start).readinto(audio.numpy().reshape(-1).data)  # type: ignore[attr-defined]
        return audio.T

    def speech(self, turn: Spoken) -> Tensor:
        """At the first channel that has any sound."""
        audio = self.read(turn.seat, *self.span(turn))
        return audio[audio.any(1).int().argmax()].contiguous()

    def of_turn(self, turns: list[Spoken], turn: Spoken, size: int) -> Iterator[Tensor]:
        """In chunks. Two seats of one talker may have a turn with the same times."""
        seats = {one.seat for one in turns if one._replace(seat=turn.seat) == turn}
        start, stop = self.span(turn)
        for low in range(start, stop, size):
            yield torch.stack([self.read(n, low, min(stop, low + size)) for n in seats]).sum(0)

    def of_talker(self, turns: list[Spoken], talker: int, size: int) -> Iterator[Tensor]:
        """The sum of their seats during their turns, in chunks."""
        sounds = defaultdict[int, list[tuple[float, float]]](list)
        for turn in (turn for turn in turns if turn.talker == talker):
            sounds[turn.seat].append(self.span(turn))
        # Turns that touch are one sound, with no edge between them.
        joined = {seat: joined_spans(spans, 0) for seat, spans in sounds.items()}
        for low in range(0, self.samples, size):
            high = min(self.samples, low + size)
            chunk = torch.zeros(self.channels, high - low, dtype=self._dtype)
            for seat, spans in joined.items():
                begun = max(0, bisect.bisect(spans, (low, math.inf)) - 1)
                for start, stop in spans[begun : bisect.bisect(spans, (high, 0))]:
                    if (first := int(max(start, low))) < (last := int(min(stop, high))):
                        time = torch.arange(first, last)
                        edge = torch.minimum(time - start + 1, stop - time) / self.rate
                        fade = (edge / EDGE_SECONDS).clamp(max=1)
                        chunk[:, first - low : last - low] += self.read(seat, first, last) * fade
            yield chunk


def seat_turns(turns: list[Spoken]) -> list[Turn]:
    """Labelled by seat."""
    return [Turn("", str(turn.seat), turn.start, turn.end) for turn in turns]


def separate(
    waveform: Tensor,
    sample_rate: int,
    speakers: int | None = None,
    reference_channel: int | Literal["auto"] | None = "auto",
    *,
    embed: Embed | None = None,
    settings: Meeting = Meeting(),
) -> tuple[Tensor, list[tuple[int, float, float]]]:
    """Count the talkers in a recording, find their turns, and give each a track of their own.

    Without ``embed`` it knows places, not voices: two people in one seat are one talker, and one
    who changes seats is two. It has no gradient.

    Args:
        waveform: ``(channel, time)``, from at least 2 microphones.
        sample_rate: In Hz.
        speakers: How many talk, if that is known. If more do, the nearest share a track.
        reference_channel: The microphone whose sound the tracks have, or None for all. ``"auto"``
            takes one that works, or a talker's own if they have one.
        embed: A speaker model: ``embed(speech, sample_rate)`` gives a vector for ``(time,)``.
        settings: Of the ``meeting`` preset.

    Returns:
        The tracks, ``(talker, time)`` or with all channels ``(talker, channel, time)``, each silent
        outside its talker's turns. And the turns, as ``(talker, start, end)`` in seconds. Talkers
        are numbered from 0 by their first speech.
    """
    checks.check_waveform("waveform", waveform)
    if waveform.ndim != 2:
        raise ValueError(
            f"waveform must be one recording, (channel, time), found shape {tuple(waveform.shape)}"
        )
    channels, samples = shape = waveform.shape[0], waveform.shape[1]
    if channels < 2:
        raise ValueError(one_microphone("the waveform has 1"))
    checks.check_count("sample_rate", sample_rate, 1000)
    checks.check_count("speakers", 1 if speakers is None else speakers, 1)
    checks.check_reference(0 if reference_channel == "auto" else reference_channel, channels)

    host, worker = waveform.detach().cpu(), Worker(waveform.device)

    def as_given(start: int, stop: int) -> Tensor:
        return host[:, start:stop]

    drift = clocks.find_drift(as_given, shape, sample_rate, settings.most_offset_seconds)
    read = clocks.in_step(as_given, drift)
    diarisation = Diarisation(sample_rate, settings, worker)
    turns = diarisation.turns(read, shape, speakers) if samples else []
    separation = GuidedSeparation(channels, sample_rate, reference_channel, settings, worker)
    kept = channels if reference_channel is None else 1
    precision = torch.promote_types(waveform.dtype, torch.float32)
    tracks = Tracks((kept, samples), sample_rate, precision)
    with tracks.files, torch.no_grad():
        for turn, piece in separation.pieces(read, samples, seat_turns(turns)):
            tracks.add(int(turn.speaker), piece)
        if embed is not None:
            turns = by_voice(
                turns, lambda t: tracks.speech(t).to(waveform.device), embed, sample_rate, speakers
            )
        found = waveform.new_zeros(len({turn.talker for turn in turns}), kept, samples)
        for talker, track in enumerate(found):
            track[:] = next(tracks.of_talker(turns, talker, samples))
    for note in count_notes(len(found), speakers):
        logger.warning("Note: %s", note)
    times = [(turn.talker, turn.start, turn.end) for turn in turns]
    return found if reference_channel is None else found[:, 0], times
