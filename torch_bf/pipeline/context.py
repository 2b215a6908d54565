"""A signal and its call as one object, which is what users' stages receive."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torch_bf.pipeline.noise import Noise
from torch_bf.pipeline.signal import Call, Signal


@dataclass
class Context:
    """What a stage may know beside its input. Signals here have the form of that input.

    Attributes:
        sample_rate: In Hz.
        reference: The channel that the enhancer returns, one per item, or None for all.
        noise: Where the noise's covariance comes from.
        mixture: The enhancer's input. A stage that mends microphones may replace it.
        lengths: Samples per item, in ``forward`` on a padded batch.
        apply_to: A signal to filter as the input is, or None. A stage need not replace it.
        unfiltered: What ``apply_to`` was at the start, as a waveform.
        left_out: A stage may set this to ``(batch, channel, samples)``, true where it found a
            microphone broken. The corpus report names them.
        arguments: The options of the call, for beamformers.
        last: The enhancer's last stage.
    """

    sample_rate: int
    reference: int | Tensor | None
    noise: Noise
    mixture: Any = None
    lengths: Tensor | None = None
    apply_to: Tensor | None = None
    unfiltered: Tensor | None = None
    left_out: Tensor | None = None
    arguments: dict[str, Any] = field(default_factory=dict)
    last: Any = None
    _signal: Any = None
    _streaming: bool = False

    without_padding, at_reference = Call.without_padding, Call.at_reference
    survey = before_filter = first_result = None

    @classmethod
    def of(cls, signal: Signal, call: Call) -> "Context":
        """@private"""
        context = cls(call.sample_rate, call.reference, call.noise, signal.mixture, call.lengths)
        if (other := signal.apply_to) is not None:
            context.apply_to, context.unfiltered = other.audio, other.taps.get("input")
        context.left_out, context.arguments = signal.broken, dict(call.arguments)
        context.last, context._signal, context._streaming = call.stages[-1], signal, call.streaming
        return context

    def signal(self, audio: Tensor) -> Signal:
        """@private With whatever a stage has replaced."""
        known, other = self._signal or Signal(audio, audio), None
        if self.apply_to is not None:
            other = (known.apply_to or Signal(audio, self.apply_to)).with_audio(self.apply_to)
        return Signal(audio, self.mixture, other, self.left_out, known.taps)

    def call(self) -> Call:
        """@private"""
        shared = self.sample_rate, self.reference, self.noise, self.lengths, self.arguments
        return Call(*shared, streaming=self._streaming)
