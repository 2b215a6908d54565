"""A meeting's windows: the points in which talkers are sought, and the classes that they hold."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bf.diarisation.linking import Signature
from torch_bf.modules.diarisation import SpatialDiariser
from torch_bf.pipeline import blocks
from torch_bf.pipeline.noise import Noise
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stft import sanitised
from torch_bf.presets import Meeting
from torch_bf.separation.excerpts import Reader
from torch_bf.separation.hearing import Hearing
from torch_bf.stages import devices
from torch_bf.stages.microphones import LEAST_LEADING_FRAMES, MicrophoneCheck, survey
from torch_bf.stages.turns import seldom_broken

# More would add time and memory with their square, and little else.
MOST_CHANNELS = 8
OVERLAP_SECONDS = 2.0
# A window's search takes classes whose odds are this share of what a talker's must be, since the
# whole meeting then decides.
LENIENCE = 0.25


class Window(NamedTuple):
    block: blocks.Block
    index: int  # type: ignore[assignment]
    channels: tuple[int, ...]  # The recording's that work here, and that x has.
    x: Tensor  # (channel, freq, time)
    speech_mask: Tensor
    hertz: Tensor


def one_microphone(found: str) -> str:
    return f"talkers are told apart by direction, which needs at least 2 microphones, and {found}"


class WindowSearch:
    def __init__(self, rate: int, settings: Meeting, device: torch.device) -> None:
        self._rate, self._settings = rate, settings
        self.front_end = Hearing(rate, settings, device)
        chance = max(1e-3, LENIENCE * settings.least_chance)
        self._diariser = SpatialDiariser(rate, self.front_end.stft.hop, chance, settings.same_place)

    def _working(self, x: Tensor) -> tuple[Tensor, list[int]]:
        """The repaired audio of one window, ``(channel, time)``, and the channels that work."""
        check, call = MicrophoneCheck(mends=True), Call(self._rate, None, Noise("online"))
        signal = check._step(Signal(x, x), None, call)[0]
        if signal.broken is None:
            return x[0], []
        shares = signal.broken[0].count_nonzero(-1) / x.shape[-1]
        working = seldom_broken(shares, self._settings.broken_share) & signal.audio[0].any(-1)
        return signal.audio[0], working.nonzero()[:, 0].tolist()

    def windows(self, read: Reader, channels: int, samples: int) -> Iterator[Window]:
        """Those in which two microphones work. It raises if that is so in none that has sound."""
        rate, overlap = self._rate, round(OVERLAP_SECONDS * self._rate)
        size, offsets = round(self._settings.stretch_seconds * rate) + 2 * overlap, None
        counts = set[int]()
        for index, block in enumerate(blocks.blocks_of(samples, size, overlap)):
            x = sanitised(read(block.start, block.stop)[None])
            # An offset, once found, is kept: another estimate of it would move every place.
            x = x if offsets is None else devices.shifted(x, offsets)
            more = devices.find_offsets(x, rate, self._settings.most_offset_seconds, None)
            audio, working = self._working(devices.shifted(x, more))
            offsets = more if offsets is None else offsets + more
            counts.add(len(working))
            if len(working := working[:: -(-len(working) // MOST_CHANNELS) or 1]) > 1:
                audio = audio[working]
                apart = survey(audio[None], rate).leads.apart(LEAST_LEADING_FRAMES)[0].any(1)[:, 0]
                yield Window(block, index, tuple(working), *self.front_end(audio, samples, apart))
        if max(counts) == 1:
            raise ValueError(
                one_microphone(f"only 1 of its {channels} channels works and is no copy")
            )

    def signatures(self, window: Window, channels: int, least: int) -> list[Signature]:
        """Of the window's classes that may be talkers: ``least`` or more, if it has as many."""
        found = self._diariser.find(*window[3:], max(1, least), with_activity=False)
        index = torch.tensor(window.channels, device=window.x.device)

        def spread(matrices: Tensor) -> Tensor:
            full = matrices.new_zeros(len(matrices), channels, channels)
            full[:, index[:, None], index] = matrices
            return full

        chance = self._diariser.least_chance
        bar, mean_scm = math.log(chance / (1 - chance)), spread(found.field)
        return [
            Signature(
                spread(found.scms[:, n]),
                found.counts[:, n],
                mean_scm,
                window.channels,
                window.index,
                bar + odds,
            )
            for n, odds in enumerate(found.evidence.tolist())
        ]
