"""A meeting's windows: the points in which talkers are sought, and the classes that they hold."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bf.diarisation.diariser import SpatialDiariser
from torch_bf.diarisation.front_end import FrontEnd
from torch_bf.diarisation.linking import Signature
from torch_bf.pipeline import batches, runner
from torch_bf.pipeline.signal import Call
from torch_bf.pipeline.stft import sanitised
from torch_bf.pipeline.windows import Block, Planned, Reader, blocks_of
from torch_bf.pipeline.worker import Worker
from torch_bf.presets import Meeting
from torch_bf.stages import devices
from torch_bf.stages.microphones import LEAST_LEADING_FRAMES, MicrophoneCheck, seldom_broken, survey
from torch_bf.stages.nearest import Leads

# More would add time and memory with their square, and little else.
MOST_CHANNELS = 8
OVERLAP_SECONDS = 2.0
# A window's search takes classes whose odds are this share of what a talker's must be, since the
# whole meeting then decides.
LENIENCE = 0.25


class Window(NamedTuple):
    block: Block  # Its item counts the windows.
    channels: tuple[int, ...]  # The recording's that work here, and that x has.
    x: Tensor  # (channel, freq, time)
    speech_mask: Tensor
    hertz: Tensor
    own_microphones: int = 0  # Those that are one talker's.


def one_microphone(found: str) -> str:
    return f"talkers are told apart by direction, which needs at least 2 microphones, and {found}"


def _aligned(read: Reader, offsets: Tensor, start: int, stop: int) -> Tensor:
    return devices.shifted(read(start, stop), offsets)


class WindowSearch:
    def __init__(self, rate: int, settings: Meeting, worker: Worker) -> None:
        self._rate, self._settings, self._worker = rate, settings, worker
        self.front_end = FrontEnd(rate, settings, worker.device)
        chance = max(1e-3, LENIENCE * settings.least_chance)
        self._diariser = SpatialDiariser(rate, self.front_end.stft.hop, chance, settings.same_place)

    def blocks(self, samples: int) -> list[Block]:
        overlap = round(OVERLAP_SECONDS * self._rate)
        size = round(self._settings.stretch_seconds * self._rate) + 2 * overlap
        return blocks_of(samples, size, overlap)

    def _plan(self, read: Reader, samples: int) -> tuple[list[Planned], Leads]:
        """With the channels' leads over each other in all windows."""
        plan, offsets, leads = list[Planned](), None, None
        for index, block in enumerate(self.blocks(samples)):
            x = sanitised(self._worker.transfers.up(read(block.start, block.stop)[None]))
            # An offset, once found, is kept: another estimate of it would move every signature.
            known = x.new_zeros(x.shape[:2], dtype=torch.int64) if offsets is None else offsets
            most = self._settings.most_offset_seconds
            so_far = devices.shifted(x, known)
            offsets = known + devices.find_offsets(so_far, self._rate, most, None)
            leads = survey(devices.shifted(x, offsets), self._rate, leads).leads
            aligned = functools.partial(_aligned, read, offsets[0].cpu())
            plan.append(Planned(aligned, block._replace(item=index)))
        assert leads is not None
        return plan, leads

    def _points(
        self, leads: Leads, samples: int, some: list[Planned], x: Tensor
    ) -> list[Window | None]:
        """None for a window without sound."""
        lengths = [len(one.heard) for one in some]
        are_own = leads.apart(LEAST_LEADING_FRAMES)[0].any(1)[:, 0]
        counts, found = batches.lengths_on(x.device, lengths), dict[int, Window]()
        call = Call(self._rate, lengths=counts, leads=leads)
        signal = runner.once([MicrophoneCheck(most_offset_seconds=0)], x, call)
        if signal.broken is None:
            return [None] * len(some)
        audio, sounds = signal.audio, signal.audio.any(-1)
        works = seldom_broken(signal.broken, counts, self._settings.broken_share)
        works = (works & sounds) | are_own
        for group in batches.by_channels(works & sounds.any(1, keepdim=True), lengths):
            if not (channels := group.channels[:: -(-len(group.channels) // MOST_CHANNELS) or 1]):
                continue
            own = are_own[[*channels]]
            searched = group._replace(channels=channels).cut(audio)
            *points, hertz = self.front_end(searched, samples, own)
            for item, length, *parts in zip(group.items, group.lengths, *points, strict=True):
                frames = slice(-(-self.front_end.stft.frame_count(length) // 2))
                y, speech_mask = (part[..., frames] for part in parts)
                block = some[item].block
                found[item] = Window(block, channels, y, speech_mask, hertz, int(own.sum()))
        return [*map(found.get, range(len(some)))]

    def windows(self, read: Reader, channels: int, samples: int) -> Iterator[Window]:
        """Those that have sound. It raises if two microphones work in none of them."""
        (plan, leads), most = self._plan(read, samples), 0
        points = functools.partial(self._points, leads, samples)
        for window in filter(None, self._worker.windows(plan, channels, self._rate, points)):
            if isinstance(window, Exception):
                raise window
            most = max(most, len(window.channels))
            yield window
        if most == 1:
            found = f"only 1 of its {channels} channels works and is no copy"
            raise ValueError(one_microphone(found))

    def signatures(self, window: Window, least: int) -> list[Signature]:
        """Of the window's classes that may be talkers: ``least`` or more, if it has as many."""
        if len(window.channels) == 1:
            return []
        least = max(1, least, window.own_microphones)
        points = window.x, window.speech_mask, window.hertz
        found = self._diariser.find(*points, least, with_activity=False)
        chance = self._diariser.least_chance
        bar = math.log(chance / (1 - chance))
        shared = found.field, window.channels, window.block.item
        return [
            Signature(found.scms[:, n], found.counts[:, n], *shared, bar + odds)
            for n, odds in enumerate(found.evidence.tolist())
        ]
