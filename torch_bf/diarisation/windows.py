"""A meeting's windows: the points in which talkers are sought, and the classes that they hold."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bf.diarisation.diariser import SpatialDiariser
from torch_bf.diarisation.front_end import FrontEnd
from torch_bf.diarisation.linking import Signature
from torch_bf.pipeline.noise import Noise
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stft import sanitised
from torch_bf.pipeline.windows import Block, Reader, blocks_of
from torch_bf.presets import Meeting
from torch_bf.stages import devices
from torch_bf.stages.microphones import LEAST_LEADING_FRAMES, MicrophoneCheck, survey
from torch_bf.stages.nearest import Leads
from torch_bf.stages.turns import seldom_broken

# More would add time and memory with their square, and little else.
MOST_CHANNELS = 8
OVERLAP_SECONDS = 2.0
# A window's search takes classes whose odds are this share of what a talker's must be, since the
# whole meeting then decides.
LENIENCE = 0.25


class Window(NamedTuple):
    block: Block
    index: int  # type: ignore[assignment]
    channels: tuple[int, ...]  # The recording's that work here, and that x has.
    x: Tensor  # (channel, freq, time)
    speech_mask: Tensor
    hertz: Tensor
    own_microphones: int = 0  # Those that are one talker's.


def one_microphone(found: str) -> str:
    return f"talkers are told apart by direction, which needs at least 2 microphones, and {found}"


class WindowSearch:
    def __init__(self, rate: int, settings: Meeting, device: torch.device) -> None:
        self._rate, self._settings = rate, settings
        self.front_end = FrontEnd(rate, settings, device)
        chance = max(1e-3, LENIENCE * settings.least_chance)
        self._diariser = SpatialDiariser(rate, self.front_end.stft.hop, chance, settings.same_place)

    def blocks(self, samples: int) -> list[Block]:
        overlap = round(OVERLAP_SECONDS * self._rate)
        size = round(self._settings.stretch_seconds * self._rate) + 2 * overlap
        return blocks_of(samples, size, overlap)

    def _overview(self, read: Reader, samples: int) -> tuple[list[Tensor], Leads]:
        """The channels' offsets in each window, and their leads over each other in all."""
        offsets, leads = list[Tensor](), None
        for block in self.blocks(samples):
            x = sanitised(read(block.start, block.stop)[None])
            # An offset, once found, is kept: another estimate of it would move every signature.
            known = offsets[-1] if offsets else x.new_zeros(x.shape[:2], dtype=torch.int64)
            most = self._settings.most_offset_seconds
            more = devices.find_offsets(devices.shifted(x, known), self._rate, most, None)
            offsets.append(known + more)
            leads = survey(devices.shifted(x, offsets[-1]), self._rate, leads).leads
        assert leads is not None
        return offsets, leads

    def windows(self, read: Reader, channels: int, samples: int) -> Iterator[Window]:
        """Those that have sound. It raises if two microphones work in none of them."""
        offsets, leads = self._overview(read, samples)
        are_own = leads.apart(LEAST_LEADING_FRAMES)[0].any(1)[:, 0]
        check, most = MicrophoneCheck(mends=True), 0
        call = Call(self._rate, None, Noise("online"), leads=leads)
        for index, block in enumerate(self.blocks(samples)):
            x = devices.shifted(sanitised(read(block.start, block.stop)[None]), offsets[index])
            signal = check._step(Signal(x, x), None, call)[0]
            if signal.broken is None or not signal.audio.any():
                continue
            audio, shares = signal.audio[0], signal.broken[0].count_nonzero(-1) / x.shape[-1]
            works = seldom_broken(shares, self._settings.broken_share) & audio.any(-1)
            working = (works | are_own).nonzero()[:, 0].tolist()
            working = working[:: -(-len(working) // MOST_CHANNELS) or 1]
            if working:
                points = self.front_end(audio[working], samples, are_own[working])
                yield Window(block, index, tuple(working), *points, int(are_own[working].sum()))
            most = max(most, len(working))
        if most == 1:
            raise ValueError(
                one_microphone(f"only 1 of its {channels} channels works and is no copy")
            )

    def signatures(self, window: Window, least: int) -> list[Signature]:
        """Of the window's classes that may be talkers: ``least`` or more, if it has as many."""
        if len(window.channels) == 1:
            return []
        least = max(1, least, window.own_microphones)
        found = self._diariser.find(*window[3:6], least, with_activity=False)
        chance = self._diariser.least_chance
        bar, shared = math.log(chance / (1 - chance)), (found.field, window.channels, window.index)
        return [
            Signature(found.scms[:, n], found.counts[:, n], *shared, bar + odds)
            for n, odds in enumerate(found.evidence.tolist())
        ]
