"""A recording's route through stages: what is decided once, then whole, in blocks or streamed."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bf.modules import checks
from torch_bf.modules.binding import flatten_batch
from torch_bf.pipeline import runner, windows
from torch_bf.pipeline.noise import Noise, NoiseRecording, NoiseSource, excerpts_from, excerpts_of
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Stage, looks_ahead
from torch_bf.pipeline.stft import STFT, sanitised
from torch_bf.pipeline.stream import LiveStream
from torch_bf.pipeline.transfers import moved
from torch_bf.stages import microphones

# A chain that is not causal takes this much at once, or less of wide or high-rate audio.
BLOCK_SECONDS, LEAST_BLOCK_SECONDS, BLOCK_SAMPLES = 20.0, 4.0, 2**24
OVERLAP_SHARE = 0.1
# Off the CPU, blocks are stacked up to this many samples of all channels, unless told otherwise.
STACKED_SAMPLES = 2**23

Reference = int | str | None


class Findings(NamedTuple):
    """Of whole recordings or of blocks, with a row for each. ``items`` says whose it is."""

    items: Sequence[int]
    reference: int | Tensor | None
    left_out: Tensor | None = None  # (row, channel): for how many samples.
    # (row, channel, 3): the samples by which a channel was late, its index less that of the
    # channel which it copies, and 1 if it is a talker's own and was mixed.
    faults: Tensor | None = None
    unheard: Tensor | None = None  # (row,): nobody was in the direction that was asked for.

    @classmethod
    def of(cls, items: Sequence[int], found: Signal, call: Call, own: Any = None) -> "Findings":
        """``own`` marks the samples that count."""
        left_out = found.broken
        if left_out is not None:
            left_out = (left_out if own is None else left_out & own).sum(-1)
        return cls(items, call.reference, left_out, found.taps.faults, found.taps.unheard)


class Route:
    """Waveforms are ``(..., channel, time)``, and outputs keep their channel axis.

    ``grid`` spaces the excerpts by which a long recording is judged.
    """

    def __init__(
        self, stages: Sequence[Stage], sample_rate: int, reference: Reference, grid: STFT
    ) -> None:
        self.stages, self.sample_rate, self.reference = tuple(stages), sample_rate, reference
        self.grid, self.passes = grid, runner.passes_of(stages)
        self.causal = not any(map(looks_ahead, stages))
        self.flat = not all(stage.broadcasts for stage in stages)
        self.one_channel, self.separates = reference is not None, any(s.separates for s in stages)

    def block_samples(self, channels: int) -> int:
        if self.separates:  # Talkers could change places between blocks.
            return 2**60
        seconds = min(BLOCK_SECONDS, BLOCK_SAMPLES / channels / self.sample_rate)
        return round(max(LEAST_BLOCK_SECONDS, seconds) * self.sample_rate)

    def check_reference(self, channels: int) -> None:
        checks.check_reference(0 if self.reference == "auto" else self.reference, channels)

    def _estimates(self, noise: NoiseSource) -> bool:
        return noise == "auto" and any(stage.estimates_noise for stage in self.stages)

    def _judges(self, noise: NoiseSource, channels: int) -> bool:
        """Whether anything is decided from the whole recording."""
        self.check_reference(channels)
        return self._estimates(noise) or self.reference == "auto"

    def call(
        self, noise: NoiseSource, excerpts: Tensor | None = None, whole: bool = False, **fields: Any
    ) -> Call:
        """What is decided once for a whole recording. A live stream has no excerpts."""
        reference: Any = self.reference
        if reference == "auto" and excerpts is not None:
            reference, survey = microphones.best_reference(excerpts, self.sample_rate)
            fields.update(survey=survey, leads=survey and survey.leads)
        elif reference == "auto":
            if not any(stage.chooses_reference for stage in self.stages):
                raise ValueError(
                    "reference_channel='auto' needs the whole recording, or the live preset; "
                    "stream this enhancer with an index"
                )
            reference = 0
        fields.update(is_automatic=self.reference == "auto", stages=self.stages)
        return Call(self.sample_rate, reference, Noise(noise, excerpts, whole), **fields)

    def stream(self, noise: Tensor | str, arguments: dict[str, Any]) -> LiveStream:
        if late := [type(stage).__name__ for stage in self.stages if looks_ahead(stage)]:
            raise ValueError(
                f"this enhancer is not causal, so it cannot stream: {' and '.join(late)} must see "
                "later samples. Call it on a whole recording, or stream the 'live' preset."
            )
        if isinstance(noise, str) and noise == "auto":
            raise ValueError(
                "noise='auto' needs the whole recording; stream with 'online' or a recording"
            )
        if isinstance(noise, Tensor):
            noise = noise.flatten(0, -3) if self.flat and noise.ndim > 3 else noise
        source = noise if isinstance(noise, str) else NoiseRecording(noise.detach().clone())
        call = self.call(source, arguments=arguments)
        return LiveStream(self.passes, call, self.one_channel, self.flat)

    def run_broadcast(
        self, waveform: Tensor, noise: Tensor | str, lengths: Any, apply_to: Any, **options: Any
    ) -> Tensor:
        """Any leading axes. Most stages need one batch axis, and ``apply_to`` has one more."""
        source: Any = noise if isinstance(noise, str) else NoiseRecording(noise)
        if not self.flat:
            return self.run(waveform, source, lengths, apply_to, **options)[0]
        shapes: Any = {"waveform": waveform.shape[:-2], "noise": getattr(noise, "shape", ())[:-2]}
        outer = leading = checks.broadcast_leading(shapes)
        if apply_to is not None:
            outer = checks.broadcast_leading({"waveform": leading, "apply_to": apply_to.shape[:-2]})
            leading = outer[len(outer) - len(leading) :]
            copies = math.prod(outer[: len(outer) - len(leading)])
            apply_to = flatten_batch(apply_to, outer, 2).unflatten(0, (copies, -1))
        if shapes["noise"]:
            source = [*map(NoiseRecording, flatten_batch(source.waveform, leading, 2))]
        lengths = None if lengths is None else flatten_batch(lengths, leading, 0)
        flat = flatten_batch(waveform, leading, 2)
        output = self.run(flat, source, lengths, apply_to, **options)[0]
        return output.reshape(*outer, *output.shape[-2:])

    def run(
        self,
        waveform: Tensor,
        noise: NoiseSource,
        lengths: Tensor | None = None,
        apply_to: Tensor | None = None,
        arguments: dict[str, Any] | None = None,
        in_pieces: bool = False,
        stacked_samples: int | None = None,
        is_sanitised: bool = False,
    ) -> tuple[Tensor, list[Findings]]:
        """Whole recordings, zero in any padding. ``lengths`` may stay on the host.

        ``in_pieces`` lets a causal chain stream them, which is faster and records no gradients.
        """
        (channels, samples), items = waveform.shape[-2:], range(len(waveform))
        judged = self._judges(noise, channels)
        in_pieces = in_pieces and self.causal and (lengths is None or len(self.passes) == 1)
        x = waveform if is_sanitised or (in_pieces and not judged) else sanitised(waveform)
        counts = None if lengths is None else moved(lengths, x.device)
        excerpts = excerpts_of(self.grid, x, counts) if judged else None
        call = self.call(noise, excerpts, excerpts is x, lengths=counts, arguments=arguments or {})
        # An estimate from the whole spectrogram shares that with the filter.
        if in_pieces and not (self._estimates(noise) and excerpts is x and self.one_channel):
            output = torch.cat([*self.streamed([x], call)], -1)
            return output.to(waveform.dtype), [Findings(items, call.reference)]
        other = None if apply_to is None else sanitised(apply_to)
        if self.causal or samples <= (size := self.block_samples(channels)):
            found = self.whole(x, other, call)
            return found.audio.to(waveform.dtype), [Findings.of(items, found, call)]
        # Each item has its own blocks, so that its result does not depend on the batch.
        sizes = [samples] * len(x) if lengths is None else lengths.tolist()
        blocks = [b for item, count in enumerate(sizes) for b in overlapping(count, size, item)]
        if stacked_samples is None:  # On the CPU, one block fills the cores and stays in cache.
            stacked_samples = 0 if x.is_cpu else STACKED_SAMPLES
        total, findings = None, []
        for group in windows.in_groups(blocks, stacked_samples // channels):
            stack = windows.Stack(group, x.device)
            parts = stack.cut(x), None if other is None else stack.cut(other)
            audio, own = self.stacked(stack, *parts, call)
            if total is None:
                total = audio.new_zeros(*audio.shape[:-3], len(x), audio.shape[-2], samples)
            stack.add_faded(total, audio)
            findings.append(own)
        assert total is not None
        return total.to(waveform.dtype), findings

    def call_for_chunks(
        self, chunks: Iterable[Tensor], shape: tuple[int, int], noise: NoiseSource
    ) -> Call:
        """For one long recording, whose chunks are read only if anything must be decided."""
        if not self._judges(noise, shape[0]):
            return self.call(noise)
        return self.call(noise, sanitised(excerpts_from(self.grid, chunks, shape[1])))

    def streamed(self, chunks: Iterable[Tensor], call: Call) -> Iterator[Tensor]:
        live = LiveStream(self.passes, call)
        yield from map(live.push, chunks)
        yield live.flush()

    def whole(self, x: Tensor, apply_to: Tensor | None, call: Call) -> Signal:
        return runner.once(self.passes, x, call, apply_to)

    def stacked(
        self, stack: windows.Stack, x: Tensor, apply_to: Tensor | None, call: Call
    ) -> tuple[Tensor, Findings]:
        """A stack's blocks, with what was decided for the recordings that they are cut from."""
        items, reference = [block.item for block in stack.blocks], call.reference
        own = replace(
            call,
            reference=reference[stack.items] if isinstance(reference, Tensor) else reference,
            leads=call.leads and type(call.leads)(*(part[stack.items] for part in call.leads)),
            noise=call.noise.of_items(stack.items, items),
            lengths=stack.lengths if items[1:] else None,
        )
        found = self.whole(x, apply_to, own)
        return found.audio, Findings.of(items, found, own, stack.own())


def overlapping(samples: int, size: int, item: int = 0) -> list[windows.Block]:
    return windows.blocks_of(samples, size, round(OVERLAP_SHARE * size), item)
