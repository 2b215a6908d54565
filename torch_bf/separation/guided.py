"""A meeting's windows through the ``meeting`` preset, several at once where memory allows."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bf.files.turns import Turn
from torch_bf.pipeline import batches, runner
from torch_bf.pipeline.signal import Call, Signal, Taps
from torch_bf.pipeline.stft import STFT
from torch_bf.pipeline.windows import Reader, Stack
from torch_bf.pipeline.worker import Worker
from torch_bf.presets import Meeting
from torch_bf.route import Findings, Reference, Route
from torch_bf.separation.plan import Window, samples_of, stretches, windows_of
from torch_bf.stages.microphones import MicrophoneCheck, seldom_broken, with_copies

VERSION = 5  # In the journal's keys: raise it when the outputs change.
NOTED_LOSS_DB = 6.0


class Piece(NamedTuple):
    """Of one turn, from the recording's sample ``start``. Its findings are a batch of one."""

    start: int
    audio: Tensor
    findings: Findings
    remarks: list[str]


class Separated(NamedTuple):
    """One window's block, on the host.

    ``findings`` mark each sample that was left out. ``verdicts`` are the rows of the tap ``turns``,
    or None if nothing could be separated.
    """

    window: Window
    tracks: dict[str, Tensor]
    findings: Findings
    verdicts: list[list[float]] | None

    def _remarks(self, turn: Turn) -> Iterator[str]:
        if self.verdicts is None:
            yield "only one microphone works and is no copy, so the other talkers were not removed"
            return
        name = f"{turn.speaker}'s turn at {turn.start:g} s"
        for other in self.window.twins(turn.speaker):
            yield f"{name} may hold {other}'s voice, since the two only speak together there"
        talker, loss = self.verdicts[self.window.turns.index(turn)]
        if (other := self.window.speakers[int(talker)]) != turn.speaker:
            yield f"{name} comes from {other}'s place, and was taken for theirs"
        if loss > NOTED_LOSS_DB:
            yield f"{name} lost {loss:.0f} dB where nobody overlaps it, so it may not be theirs"

    def piece(self, turn: Turn) -> Piece | None:
        """What the block has of the turn, before the next block fades in."""
        block, findings = self.window.block, self.findings
        own = samples_of(turn, self.window.rate, range(block.start, block.stop - block.fall))
        if not own:
            return None
        part = slice(own.start - block.start, own.stop - block.start)
        if findings.left_out is not None:
            findings = findings._replace(left_out=findings.left_out[..., part].count_nonzero(-1))
        audio = self.tracks[turn.speaker][:, part]
        return Piece(own.start, audio, findings, [*self._remarks(turn)])


class GuidedSeparation:
    """For recordings of one channel count and rate."""

    def __init__(
        self, channels: int, rate: int, reference: Reference, settings: Meeting, worker: Worker
    ) -> None:
        self.channels, self.rate, self.settings, self._worker = channels, rate, settings, worker
        self.route = Route(stages := settings.stages(rate), rate, reference, STFT(rate))
        self._check = [stage for stage in stages if isinstance(stage, MicrophoneCheck)]
        self._filters = runner.passes_of(stages[len(self._check) :])

    def _working(self, signal: Signal, call: Call) -> Tensor:
        """``(batch, channel)``: the reference, and the microphones that are seldom broken."""
        batch, channels, _ = signal.audio.shape
        if signal.broken is None:
            return signal.audio.new_ones(batch, channels, dtype=torch.bool)
        kept = seldom_broken(signal.broken, call.lengths, self.settings.broken_share)
        if (reference := call.reference) is None:
            return kept
        wanted = reference if isinstance(reference, int) else reference[:, None]
        return kept | (torch.arange(channels, device=kept.device) == wanted)

    def on_device(self, windows: list[Window], x: Tensor) -> tuple[Signal, Call, list[Any]]:
        """The microphone check, and for each set of working microphones what the filters gave."""
        lengths, groups = [len(window.heard) for window in windows], []
        self.route.check_reference(self.channels)
        call = self.route.call("online", x, lengths=batches.lengths_on(x.device, lengths))
        checked = runner.once(self._check, x, call)
        working, audio = self._working(checked, call), call.without_padding(checked.audio)
        for group in batches.by_channels(working, lengths):
            reference = call.reference
            if isinstance(reference, Tensor):
                reference = group.of((working.cumsum(1) - 1).gather(1, reference[:, None]))[:, 0]
            elif reference is not None:
                reference = group.channels.index(reference)
            turns = [span for n, item in enumerate(group.items) for span in windows[item].spans(n)]
            own_lengths = batches.lengths_on(x.device, group.lengths)
            own = replace(call, reference=reference, lengths=own_lengths, turns=turns)
            groups.append((group, runner.once(self._filters, group.cut(audio), own)))
        return checked, call, groups

    def _separated(self, windows: list[Window], x: Tensor) -> list[Separated]:
        transfers, found = self._worker.transfers, dict[int, Separated]()
        checked, call, groups = self.on_device(windows, x)
        reference, broken, taps = transfers.down((call.reference, checked.broken, checked.taps))()
        for group, filtered in groups:
            audio, rows = transfers.down((filtered.audio, filtered.taps.turns))()
            columns = len(group.channels) if reference is None else 1
            is_dropped = torch.tensor([n not in group.channels for n in range(self.channels)])
            verdicts = None if rows is None else iter(rows.tolist())
            for item, tracks in zip(group.items, audio.unflatten(1, (-1, columns)), strict=True):
                window, one = windows[item], slice(item, item + 1)
                first = window.heard.start
                block = slice(window.block.start - first, window.block.stop - first)
                own, tracks = Taps(*(t if t is None else t[one] for t in taps)), tracks[..., block]
                if reference is None:
                    spread = tracks.new_zeros(len(tracks), self.channels, tracks.shape[-1])
                    spread[:, ~is_dropped] = tracks
                    tracks = with_copies(spread, own)
                findings = Findings(
                    [0],
                    reference[one] if isinstance(reference, Tensor) else reference,
                    None if broken is None else broken[one, :, block] | is_dropped[:, None],
                    own.faults,
                )
                by_speaker = dict(zip(window.speakers, tracks, strict=False))
                own_verdicts = verdicts and [next(verdicts) for _ in window.turns]
                found[item] = Separated(window, by_speaker, findings, own_verdicts)
        return [found[item] for item in range(len(windows))]

    def __call__(self, windows: Iterable[Window]) -> Iterator[Separated | Exception]:
        """Each in its turn, cross-faded with the one before it."""
        parts = self._worker.windows(windows, self.channels, self.rate, self._separated)
        tails = dict[str, Tensor]()
        for found in parts:
            if isinstance(found, Separated) and ((block := found.window.block).rise or block.fall):
                fade = Stack([block], torch.device("cpu")).faded
                for who, track in found.tracks.items():
                    track.copy_(fade(track)[0])
                    if block.rise and who in tails:
                        track[:, : block.rise] += tails[who][:, -block.rise :]
            tails = found.tracks if isinstance(found, Separated) else {}
            yield found

    def pieces(self, read: Reader, samples: int, turns: list[Turn]) -> Iterator[tuple[Turn, Piece]]:
        """Of all of one recording's turns, which are sorted."""
        plan = [
            (run, window)
            for run, stretch in stretches(turns, self.settings, cuts_turns=True)
            for window in windows_of(read, samples, self.rate, stretch, self.settings)
        ]
        for (run, _), found in zip(plan, self(window for _, window in plan), strict=True):
            if isinstance(found, Exception):
                raise found
            yield from ((turn, piece) for turn in run if (piece := found.piece(turn)))
