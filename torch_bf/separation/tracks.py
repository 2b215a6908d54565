"""A track per talker from a waveform in memory: :func:`torch_bf.separate`."""

import bisect
import logging
import math
from collections.abc import Iterator
from typing import Literal

import torch
from torch import Tensor

from torch_bf.files.turns import Turn
from torch_bf.modules import checks
from torch_bf.presets import Meeting
from torch_bf.route import STACKED_SAMPLES
from torch_bf.separation.blind import Diarisation, joined_spans, one_microphone
from torch_bf.separation.excerpts import Piece, Separator
from torch_bf.separation.guided import GuidedSeparation, stretches

logger = logging.getLogger("torch_bf")
EDGE_SECONDS = 0.005  # A turn fades in and out over this, so that it starts with no click.
NO_SPEECH = "no speech was found, so there is no track"


def count_notes(found: int, speakers: int | None) -> list[str]:
    if not found:
        return [NO_SPEECH]
    return [f"only {found} of the {speakers} talkers were found"] * (found < (speakers or 0))


def track_pieces(
    separation: GuidedSeparation, turns: list[Turn], samples: int
) -> Iterator[tuple[Turn, int, Piece]]:
    """Every piece of the sorted turns, with the sample at which it lies in its talker's track."""
    rate = separation.rate

    def span(turn: Turn) -> tuple[int, int]:
        return round(turn.start * rate), min(samples, round(turn.end * rate))

    # Turns of one talker that touch are one sound, with no edge between them.
    sounds = {
        who: joined_spans([span(turn) for turn in turns if turn.speaker == who], 0)
        for who in {turn.speaker for turn in turns}
    }
    runs = [*stretches(turns, separation.settings, cuts_turns=True)]
    for run, stretch in runs:
        separation.expect(stretch, max(span(turn)[1] for turn in run))
    for run, stretch in runs:
        wanted = [(turn, *span(turn)) for turn in run]
        for turn, at, piece in separation.run_pieces(wanted, stretch):
            own = sounds[turn.speaker]
            start, stop = own[bisect.bisect(own, (at, math.inf)) - 1]
            time = torch.arange(at, at + piece.audio.shape[-1], device=piece.audio.device)
            edge = torch.minimum(time - start + 1, stop - time) / (EDGE_SECONDS * rate)
            yield turn, at, piece._replace(audio=piece.audio * edge.clamp(max=1))


def separate(
    waveform: Tensor,
    sample_rate: int,
    speakers: int | None = None,
    reference_channel: int | Literal["auto"] | None = 0,
    *,
    settings: Meeting = Meeting(),
) -> tuple[Tensor, list[tuple[int, float, float]]]:
    """Count the talkers in a recording, find their turns, and give each a track of their own.

    It knows places, not voices: two people in one seat are one talker, and one who moves may be
    two. It has no gradient.

    Args:
        waveform: ``(channel, time)``, from at least 2 microphones.
        sample_rate: In Hz.
        speakers: How many talk, if that is known.
        reference_channel: The microphone whose sound the tracks have, ``"auto"``, or None for all.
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
    channels, samples = waveform.shape
    if channels < 2:
        raise ValueError(one_microphone("the waveform has 1"))
    checks.check_count("sample_rate", sample_rate, 1000)
    checks.check_count("speakers", 1 if speakers is None else speakers, 1)
    checks.check_reference(0 if reference_channel == "auto" else reference_channel, channels)

    def read(start: int, stop: int) -> Tensor:
        return waveform.detach()[:, start:stop]

    diarisation = Diarisation(sample_rate, settings, waveform.device)
    turns = diarisation.turns(read, (channels, samples), "", speakers) if samples else []
    numbers = {turn.speaker: int(turn.speaker.removeprefix("spk")) for turn in turns}
    tracks = waveform.new_zeros(len(numbers), channels if reference_channel is None else 1, samples)
    stacked_seconds = 0 if waveform.is_cpu else STACKED_SAMPLES / channels / sample_rate
    separator = Separator(sample_rate, reference_channel, settings, stacked_seconds)
    for turn, at, piece in track_pieces(GuidedSeparation(read, separator), turns, samples):
        tracks[numbers[turn.speaker], :, at : at + piece.audio.shape[-1]] = piece.audio
    for note in count_notes(len(numbers), speakers):
        logger.warning("Note: %s", note)
    found = [(numbers[turn.speaker], turn.start, turn.end) for turn in turns]
    return tracks if reference_channel is None else tracks[:, 0], found
