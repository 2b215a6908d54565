"""A waveform's route through stages: whole, in overlapping blocks, or as a stream."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bf.audio import microphones
from torch_bf.audio.live import LiveStream
from torch_bf.audio.noise import Noise, NoiseSource, excerpts_from, excerpts_of
from torch_bf.audio.passes import passes_of, run_whole
from torch_bf.audio.stage import Context, Stage
from torch_bf.audio.stft import STFT, sanitised
from torch_bf.modules import checks

# A chain that is not causal takes this much at once, or less of wide or high-rate audio.
BLOCK_SECONDS, LEAST_BLOCK_SECONDS, BLOCK_SAMPLES = 20.0, 4.0, 2**24
OVERLAP_SHARE = 0.1

Reference = int | str | None


class Findings(NamedTuple):
    """Per item: the reference, and for how many samples each channel was left out."""

    reference: int | Tensor | None
    left_out: Tensor | None


class Chain:
    """Waveforms are ``(..., channel, time)``, and outputs keep their channel axis.

    ``grid`` spaces the excerpts by which a long recording is judged.
    """

    def __init__(
        self, stages: Sequence[Stage], sample_rate: int, reference: Reference, grid: STFT
    ) -> None:
        self.stages, self.sample_rate, self.reference = list(stages), sample_rate, reference
        self.grid, self.passes = grid, passes_of(stages)
        self.causal = all(stage.causal for stage in stages)

    def block_samples(self, channels: int) -> int:
        seconds = min(BLOCK_SECONDS, BLOCK_SAMPLES / channels / self.sample_rate)
        return round(max(LEAST_BLOCK_SECONDS, seconds) * self.sample_rate)

    def _estimates(self, noise: NoiseSource) -> bool:
        return noise == "auto" and any(stage.estimates_noise for stage in self.stages)

    def _is_judged(self, noise: NoiseSource) -> bool:
        return self._estimates(noise) or self.reference == "auto"

    def context(
        self, noise: NoiseSource, excerpts: Tensor | None, arguments: dict[str, Any] | None = None
    ) -> Context:
        """What is decided once for a whole recording. A live stream has no excerpts."""
        reference: Any = self.reference
        survey = None
        if excerpts is not None and reference == "auto":
            heard = sanitised(excerpts)
            if heard.ndim == 3 and heard.shape[-1]:
                survey = microphones.survey(heard, self.sample_rate)
            reference = microphones.best_reference(heard, self.sample_rate, survey)
        elif reference == "auto":
            raise ValueError(
                "reference_channel='auto' needs the whole recording; stream with an index"
            )
        return Context(
            self.sample_rate,
            reference,
            Noise(noise, excerpts),
            survey=survey,
            arguments=arguments or {},
            last=self.stages[-1],
        )

    def run(
        self,
        waveform: Tensor,
        noise: NoiseSource,
        lengths: Tensor | None = None,
        apply_to: Tensor | None = None,
        arguments: dict[str, Any] | None = None,
        in_pieces: bool = False,
    ) -> tuple[Tensor, Findings]:
        """Whole recordings, zero in any padding. ``in_pieces`` lets a causal chain stream them."""
        if self.reference != "auto":
            checks.check_reference(self.reference, waveform.shape[-2])
        excerpts = excerpts_of(self.grid, waveform, lengths) if self._is_judged(noise) else None
        context = replace(self.context(noise, excerpts, arguments), lengths=lengths)
        if excerpts is waveform and self._estimates(noise) and self.reference is not None:
            in_pieces = False  # The estimate needs the whole spectrogram, so the filter shares it.
        if self.causal and in_pieces and (lengths is None or len(self.passes) == 1):
            live = LiveStream(self.passes, context)
            return torch.cat([live.push(waveform), live.flush()], -1), Findings(
                context.reference, None
            )
        if not self.causal and waveform.shape[-1] > self.block_samples(waveform.shape[-2]):
            return self._long_items(waveform, apply_to, context)
        if excerpts is not waveform:
            context.survey = None
        output, left_out = run_whole(self.passes, waveform, apply_to, context)
        return output, Findings(context.reference, None if left_out is None else left_out.sum(-1))

    def run_long(
        self,
        read: Callable[[], Iterable[Tensor]],
        samples: int,
        noise: NoiseSource,
        found: list[Findings],
    ) -> Iterator[Tensor]:
        """One recording in bounded memory. ``read`` gives its chunks, ``(1, channel, time)``."""
        excerpts = excerpts_from(self.grid, read(), samples) if self._is_judged(noise) else None
        context = self.context(noise, excerpts)
        chunks = read()
        found.append(Findings(context.reference, None))
        if not self.causal:
            yield from self._in_blocks(chunks, samples, context, found)
            return
        live = LiveStream(self.passes, context)
        yield from map(live.push, chunks)
        yield live.flush()

    def _long_items(
        self, waveform: Tensor, apply_to: Tensor | None, context: Context
    ) -> tuple[Tensor, Findings]:
        """Each item has its own blocks, so that its result does not depend on the batch."""
        total, outputs, counts = waveform.shape[-1], [], []
        lengths = [total] * len(waveform) if context.lengths is None else context.lengths.tolist()
        for item, length in enumerate(lengths):
            own, found = _of_item(context, item), list[Findings]()
            joined = waveform[item : item + 1, :, :length]
            if apply_to is not None:
                joined = torch.cat([joined[None], apply_to[:, item : item + 1, :, :length]])
            output = torch.cat(list(self._in_blocks([joined], length, own, found)), -1)
            outputs.append(pad(output, (0, total - length)))
            counts += [part.left_out for part in found[-1:] if part.left_out is not None]
        return torch.cat(outputs, -3), Findings(
            context.reference, torch.cat(counts) if counts else None
        )

    def _in_blocks(
        self, chunks: Iterable[Tensor], samples: int, context: Context, found: list[Findings]
    ) -> Iterator[Tensor]:
        """Blocks of equal length, cross-faded. A fourth axis holds the input, then ``apply_to``."""
        source, left_out, tail = iter(chunks), None, None
        context = replace(context, survey=None)  # Each block needs its own.
        held, start = [next(source)], 0
        checks.check_reference(self.reference if self.reference != "auto" else 0, held[0].shape[-2])
        size = self.block_samples(held[0].shape[-2])
        overlap = round(OVERLAP_SHARE * size)
        count = max(1, math.ceil((samples - overlap) / (size - overlap)))
        for index in range(1, count + 1):
            stop = overlap + (samples - overlap) * index // count
            missing = stop - start - sum(chunk.shape[-1] for chunk in held)
            while missing > 0:
                held.append(next(source))
                missing -= held[-1].shape[-1]
            joined = held[0] if len(held) == 1 else torch.cat(held, -1)
            block, own = joined[..., : stop - start], stop - start - overlap * (index < count)
            x, other = (block, None) if block.ndim == 3 else (block[0], block[1:])
            output, broken = run_whole(self.passes, x, other, context)
            if broken is not None:
                left_out = broken[..., :own].sum(-1) + (0 if left_out is None else left_out)
            if tail is not None:
                fade = torch.linspace(0, math.pi / 2, overlap).sin().square().to(output)
                output = torch.cat(
                    [tail.lerp(output[..., :overlap], fade), output[..., overlap:]], -1
                )
            held, start, tail = [joined[..., own:]], start + own, output[..., own:]
            yield output[..., :own]
        found.append(Findings(context.reference, left_out))


def _of_item(context: Context, item: int) -> Context:
    take = functools.partial(_row, item=item)
    source = context.noise.source
    if isinstance(source, list):
        source = source[item : item + 1]
    noise = Noise(source, take(context.noise.excerpts))
    return replace(context, reference=take(context.reference), noise=noise, lengths=None)


def _row(value: Any, item: int) -> Any:
    return value[item : item + 1] if isinstance(value, Tensor) else value
