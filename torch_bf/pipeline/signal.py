"""What goes from stage to stage, and what holds for a whole call. Neither is changed in place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bf.pipeline.noise import TRACKED, Noise


class Taps(NamedTuple):
    """What a stage leaves for later ones and for the report. Signals here are waveforms."""

    originals: Tensor | None = None  # (batch, channel): the channel that each is a copy of,
    gains: Tensor | None = None  # and its gain over that one.
    faults: Tensor | None = None  # As in Findings.
    phases: Tensor | None = None  # Between microphones, for the voice guard.
    speech: Tensor | None = None  # The latest estimate of it, at the first working microphone.
    heard: Tensor | None = None  # The mixture there.
    segments: Any = None  # What the segment filter's rounds share.
    first_round: Tensor | None = None  # The segment filter's input and its first result.
    dereverberated: Tensor | None = None  # At the output's channels.
    unheard: Tensor | None = None  # As in Findings.
    turns: Tensor | None = None  # For each: who was heard, and the dB that it lost.


class Signal(NamedTuple):
    """``audio`` and ``mixture`` are waveforms or, for a stage with a window, spectrograms."""

    audio: Tensor
    mixture: Tensor  # The enhancer's input, with its microphones mended.
    apply_to: "Signal | None" = None  # It follows through the filters that were fitted to this one.
    broken: Tensor | None = None  # (batch, channel, samples): where a microphone was left out.
    taps: Taps = Taps()

    def with_audio(self, audio: Tensor) -> "Signal":
        return Signal(audio, *self[1:])


@dataclass(frozen=True)
class Call:
    """What a stage may know beside its input.

    Attributes:
        sample_rate: In Hz.
        reference: The channel that the enhancer returns, one per item, or None for all.
        lengths: Samples per item, in ``forward`` on a padded batch.
        mixture: The enhancer's input, in the form of the stage's own.
    """

    sample_rate: int
    reference: int | Tensor | None = None
    noise: Noise = TRACKED
    lengths: Tensor | None = None
    mixture: Any = None
    arguments: Mapping[str, Any] = field(default_factory=dict)  # The caller's, for the stages.
    turns: Sequence[Any] = ()  # Of a meeting: each one's Span.
    stages: tuple[Any, ...] = (None,)
    survey: Any = None  # Of the microphones, if choosing the reference has made one.
    leads: Any = None  # Of each microphone over the others, in excerpts of the whole recording.
    is_automatic: bool = False  # The reference was left to the enhancer.
    streaming: bool = False  # The signal is one chunk of many, and records no gradients.
    final: bool = True

    def without_padding(self, waveform: Tensor) -> Tensor:
        """Zero past each item's length."""
        if self.lengths is None:
            return waveform
        time = torch.arange(waveform.shape[-1], device=waveform.device)
        return waveform * (time < self.lengths[..., None, None])

    def output_channels(self, x: Tensor) -> Tensor:
        """@private ``(batch, channel)``: the indices of those that the enhancer returns."""
        every = torch.arange(x.shape[1], device=x.device).expand(len(x), -1)
        return self.at_reference(every[..., None])[..., 0]

    def at_reference(self, x: Tensor) -> Tensor:
        """A waveform or spectrogram with only the channels that the enhancer returns."""
        axis = channel_axis(x)
        if self.reference is None or x.shape[axis] == 1:
            return x
        if isinstance(self.reference, int):
            return x.narrow(axis, self.reference, 1)
        index = self.reference.view(*self.reference.shape, *[1] * -axis)
        return x.take_along_dim(index.view(*[1] * (x.ndim - index.ndim), *index.shape), axis)


def channel_axis(x: Tensor) -> int:
    return -3 if x.is_complex() else -2
