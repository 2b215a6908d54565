"""A recording's route through stages: what is decided once, then whole, in blocks or streamed."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bf.modules import checks
from torch_bf.modules.binding import flatten_batch
from torch_bf.pipeline import runner, windows
from torch_bf.pipeline.deciding import waiting_for_device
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
    """Per item: the reference, and for how many samples each channel was left out.

    ``faults``, ``(batch, channel, 3)``, has the samples by which a channel was late, its index
    less that of the channel which it copies, and 1 if it is a talker's own and was mixed.
    """

    reference: int | Tensor | None
    left_out: Tensor | None = None
    faults: Tensor | None = None
    unheard: Tensor | None = None  # (batch,): nobody was in the direction that was asked for.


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

    def _estimates(self, noise: NoiseSource) -> bool:
        return noise == "auto" and any(stage.estimates_noise for stage in self.stages)

    def call(
        self, noise: NoiseSource, excerpts: Tensor | None = None, whole: bool = False, **fields: Any
    ) -> Call:
        """What is decided once for a whole recording. A live stream has no excerpts."""
        reference: Any = self.reference
        if excerpts is not None and reference != "auto":
            checks.check_reference(reference, excerpts.shape[-2])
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
        fields["is_automatic"] = self.reference == "auto"
        return Call(
            self.sample_rate, reference, Noise(noise, excerpts, whole), stages=self.stages, **fields
        )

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
    ) -> tuple[Tensor, Findings]:
        """Whole recordings, zero in any padding. ``lengths`` may stay on the host.

        ``in_pieces`` lets a causal chain stream them, which is faster and records no gradients.
        """
        channels, samples = waveform.shape[-2:]
        checks.check_reference(0 if self.reference == "auto" else self.reference, channels)
        estimates = self._estimates(noise)
        judged = estimates or self.reference == "auto"
        in_pieces = in_pieces and self.causal and (lengths is None or len(self.passes) == 1)
        x = waveform if in_pieces and not judged else sanitised(waveform)
        counts = None if lengths is None else moved(lengths, x.device)
        excerpts = excerpts_of(self.grid, x, counts) if judged else None
        call = self.call(noise, excerpts, excerpts is x, lengths=counts, arguments=arguments or {})
        # An estimate from the whole spectrogram shares that with the filter.
        if in_pieces and not (estimates and excerpts is x and self.reference is not None):
            live = LiveStream(self.passes, call)
            output = torch.cat([live.push(x), live.flush()], -1)
            return output.to(waveform.dtype), Findings(call.reference)
        other = None if apply_to is None else sanitised(apply_to)
        if self.causal or samples <= (size := self.block_samples(channels)):
            found = self.whole(x, other, call)
            left_out = None if found.broken is None else found.broken.sum(-1)
            findings = Findings(call.reference, left_out, found.taps.faults, found.taps.unheard)
            return found.audio.to(waveform.dtype), findings
        # Each item has its own blocks, so that its result does not depend on the batch.
        sizes = [samples] * len(x) if lengths is None else lengths.tolist()
        parts = [b for item, count in enumerate(sizes) for b in _blocks(count, size, item)]
        groups = windows.in_groups(parts, _most_samples(x, stacked_samples))
        output, findings = self._in_blocks(x, other, groups, call, Findings(call.reference))
        return output.to(waveform.dtype), findings

    def run_long(
        self,
        read: Callable[[], Iterable[Tensor]],
        shape: tuple[int, int],
        noise: NoiseSource,
        found: list[Findings],
        shrink: int = 1,
        stacked_samples: int = 0,
    ) -> Iterator[Tensor]:
        """One recording in bounded memory. ``read`` gives its chunks, ``(1, channel, time)``.

        ``found`` receives the findings, and ``shrink`` divides the length of a block.
        """
        (channels, samples), judged = shape, self._estimates(noise) or self.reference == "auto"
        checks.check_reference(0 if self.reference == "auto" else self.reference, channels)
        call = self.call(
            noise, sanitised(excerpts_from(self.grid, read(), samples)) if judged else None
        )
        found.append(Findings(call.reference))
        if self.causal:
            live = LiveStream(self.passes, call)
            yield from map(live.push, read())
            yield live.flush()
            return

        def process(x: Tensor, group: list[windows.Block], start: int) -> Tensor:
            with waiting_for_device():
                output, found[-1] = self._in_blocks(sanitised(x), None, [group], call, found[-1])
            return output

        parts = _blocks(samples, self.block_samples(channels) // shrink)
        groups = windows.in_groups(parts, stacked_samples // channels)
        yield from windows.through_chunks(read(), groups, process)

    def whole(self, x: Tensor, apply_to: Tensor | None, call: Call) -> Signal:
        other = None if apply_to is None else Signal(apply_to, apply_to)
        return runner.run(self.passes, Signal(x, x, other), None, call)[0]

    def _in_blocks(
        self,
        x: Tensor,
        apply_to: Tensor | None,
        groups: Iterable[list[windows.Block]],
        call: Call,
        findings: Findings,
    ) -> tuple[Tensor, Findings]:
        total, (_, left_out, faults, unheard) = None, findings
        none = torch.zeros(x.shape[:2], dtype=torch.int64, device=x.device)
        for group in groups:
            stack, reference = windows.Stack(group, x.device), call.reference
            own = replace(
                call,
                reference=reference[stack.items] if isinstance(reference, Tensor) else reference,
                leads=call.leads and type(call.leads)(*(part[stack.items] for part in call.leads)),
                noise=call.noise.of_items(stack.items, [block.item for block in group]),
                lengths=stack.lengths if group[1:] else None,
            )
            found = self.whole(stack.cut(x), None if apply_to is None else stack.cut(apply_to), own)
            if total is None:
                *copies, _, channels, _ = found.audio.shape
                total = found.audio.new_zeros(*copies, len(x), channels, x.shape[-1])
            stack.add_faded(total, found.audio)
            if found.broken is not None:
                counts = (found.broken & stack.own()).sum(-1)
                left_out = (none if left_out is None else left_out).index_add(
                    0, stack.items, counts
                )
            if (own_faults := found.taps.faults) is not None:
                index = stack.items[:, None, None].expand_as(own_faults)
                faults = torch.stack([none] * 3, -1) if faults is None else faults
                high, low = (
                    faults.scatter_reduce(0, index, own_faults, end) for end in ("amax", "amin")
                )
                faults = torch.where(high > -low, high, low)  # The largest of any block.
            if found.taps.unheard is not None:
                unheard = torch.ones_like(none[:, 0]) if unheard is None else unheard
                unheard = unheard.scatter_reduce(0, stack.items, found.taps.unheard.long(), "amin")
        assert total is not None
        return total, Findings(call.reference, left_out, faults, unheard)


def _blocks(samples: int, size: int, item: int = 0) -> list[windows.Block]:
    return windows.blocks_of(samples, size, round(OVERLAP_SHARE * size), item)


def _most_samples(x: Tensor, given: int | None) -> int:
    """On the CPU, one block fills the cores and stays nearer the cache."""
    return (STACKED_SAMPLES * (not x.is_cpu) if given is None else given) // x.shape[-2]
