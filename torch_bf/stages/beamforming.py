"""A causal beamformer as a stage."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torch_bf.modules.base import Beamformer
from torch_bf.modules.calls import from_logits, takes_lengths
from torch_bf.modules.noise_based import NoiseBasedBeamformer
from torch_bf.modules.running import RunningFilter
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage
from torch_bf.pipeline.stft import STFT


def _with_estimates(arguments: Mapping[str, Any], estimates: dict[str, Any]) -> dict[str, Any]:
    """A network's noise source replaces the caller's."""
    if "noise_mask" in estimates:
        arguments = {name: value for name, value in arguments.items() if name != "noise_scm"}
    return {**arguments, **estimates}


class Beamforming(FilterStage):
    """A beamformer, and perhaps the network that steers it. With ``tracks``, "auto" is "online"."""

    def __init__(
        self,
        stft: STFT,
        beamformer: Beamformer,
        estimator: nn.Module | None = None,
        tracks: bool = False,
    ) -> None:
        super().__init__(stft)
        self.beamformer, self.estimator, self.tracks = beamformer, estimator, tracks
        self._borrows = estimator is None
        self.estimates_noise = isinstance(beamformer, NoiseBasedBeamformer) and not tracks

    def with_noise(self, arguments: Mapping[str, Any], call: Call, x: Tensor) -> dict[str, Any]:
        """The arguments, with the noise's SCM unless they have a source or it is tracked."""
        given = "noise_scm" in arguments or "noise_mask" in arguments
        if given or not isinstance(self.beamformer, NoiseBasedBeamformer):
            return dict(arguments)
        assert self.stft is not None
        if self.tracks:
            scm = call.noise.recorded_scm(self.stft)
        else:
            is_input = call.stages[0] is self and not call.streaming
            scm = call.noise.scm(self.stft, self.beamformer.backend, x if is_input else None)
        return dict(arguments) if scm is None else {**arguments, "noise_scm": scm}

    def _with_channels(self, y: Tensor) -> Tensor:
        return y if self.beamformer.reference_channel is None else y.unsqueeze(-3)

    def _estimates(self, x: Tensor, call: Call) -> dict[str, Any]:
        assert self.estimator is not None and self.stft is not None
        wanted = call.lengths is not None and takes_lengths(self.estimator)
        lengths = {"lengths": self.stft.frame_count(call.lengths)} if wanted else {}
        return from_logits(self.estimator(x, None, **lengths)[0])

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        x = signal.audio
        if call.streaming:
            y, state = self._chunk(x, state, call)
            # A running filter's output is valid until its next call.
            return lambda _: signal.with_audio(y if call.stages[-1] is self else y.clone()), state
        estimates = {} if self.estimator is None else self._estimates(x, call)
        arguments = _with_estimates(call.arguments, estimates)
        # As in a stream, a speech mask's complement is the noise's, unless that was recorded.
        if "speech_mask" not in estimates or not isinstance(call.noise.source, str):
            arguments = self.with_noise(arguments, call, x)

        def filtered(other: Signal) -> Signal:
            target = {} if other is signal else {"apply_to": other.audio}
            return other.with_audio(self._with_channels(self.beamformer(x, **arguments, **target)))

        return filtered, None

    def _step(self, signal: Signal, state: Any, call: Call) -> tuple[Signal, Any]:
        if state is not None and self._borrows and call.stages[-1] is self:
            return Signal(state(signal[0]), signal[1]), state  # The shortest way, for a single hop.
        return super()._step(signal, state, call)

    def _chunk(self, x: Tensor, state: Any, call: Call) -> tuple[Tensor, Any]:
        if self._borrows:
            if state is None:
                state = RunningFilter(self.beamformer, x, self.with_noise(call.arguments, call, x))
            return state(x), state
        # An estimator that gives the same masks and settings each time can keep its filter running.
        estimator: Any = self.estimator
        steady, (own, arguments, kept) = hasattr(estimator, "running_state"), state or [None] * 3
        estimates, own = estimator(x, estimator.running_state() if steady and own is None else own)
        estimates = from_logits(estimates)
        if arguments is None:
            steers = "noise_mask" in estimates or "noise_scm" in estimates
            arguments = call.arguments if steers else self.with_noise(call.arguments, call, x)
        if steady:
            kept = kept or RunningFilter(self.beamformer, x, _with_estimates(arguments, estimates))
            return kept(x, **estimates), (own, arguments, kept)
        y, kept = self.beamformer.stream(x, kept, **_with_estimates(arguments, estimates))
        return self._with_channels(y), (own, arguments, kept)
