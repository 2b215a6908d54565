"""The package's modules as stages."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_bf.audio.fades import unfaded
from torch_bf.audio.stage import Context, Stage
from torch_bf.modules.base import Beamformer
from torch_bf.modules.checks import describe
from torch_bf.modules.dereverberation import WPE, OnlineWPE
from torch_bf.modules.noise_based import NoiseBasedBeamformer
from torch_bf.modules.running import RunningFilter
from torch_bf.ops.whole import huge


def _with_estimates(arguments: dict[str, Any], estimates: dict[str, Any]) -> dict[str, Any]:
    """A network's noise source replaces the caller's."""
    if "noise_mask" in estimates:
        arguments = {name: value for name, value in arguments.items() if name != "noise_scm"}
    return {**arguments, **estimates}


class Beamforming(Stage):
    """A beamformer, and perhaps the network that steers it. With ``tracks``, "auto" is "online"."""

    def __init__(
        self,
        beamformer: Beamformer,
        estimator: nn.Module | None = None,
        window: int = 320,
        hop: int | None = None,
        root: bool = False,
        tracks: bool = False,
    ) -> None:
        super().__init__(window, hop, root)
        self.beamformer, self.estimator, self.tracks = beamformer, estimator, tracks
        self._borrows = estimator is None
        self.estimates_noise = isinstance(beamformer, NoiseBasedBeamformer) and not tracks

    def config(self) -> dict[str, Any]:
        parts = {"beamformer": self.beamformer, "estimator": self.estimator, "tracks": self.tracks}
        return {**super().config(), **parts}

    def with_noise(self, arguments: dict[str, Any], context: Context) -> dict[str, Any]:
        """The arguments, with the noise's SCM unless they have a source or it is tracked."""
        given = "noise_scm" in arguments or "noise_mask" in arguments
        if given or not isinstance(self.beamformer, NoiseBasedBeamformer):
            return arguments
        assert self.stft is not None
        noise, backend = context.noise, self.beamformer.backend
        scm = noise.recorded_scm(self.stft) if self.tracks else noise.scm(self.stft, backend)
        return arguments if scm is None else {**arguments, "noise_scm": scm}

    def _with_channels(self, y: Tensor) -> Tensor:
        return y if self.beamformer.reference_channel is None else y.unsqueeze(-3)

    def forward(self, x: Tensor, context: Context) -> Tensor:
        arguments = context.arguments
        if self.estimator is not None:
            arguments = _with_estimates(arguments, self.estimator(x, None)[0])
        arguments = self.with_noise(arguments, context)
        if context.apply_to is None:
            return self._with_channels(self.beamformer(x, **arguments))
        other = self.beamformer(x, **arguments, apply_to=context.apply_to)
        context.apply_to = self._with_channels(other)
        return x if context.last is self else self._with_channels(self.beamformer(x, **arguments))

    def stream(self, x: Tensor, state: Any, context: Context) -> tuple[Tensor, Any]:
        if self.estimator is None:
            running = state or RunningFilter(
                self.beamformer, x, self.with_noise(context.arguments, context)
            )
            return running(x), running
        # An estimator that gives the same masks and settings each time can keep its filter running.
        steady = hasattr(self.estimator, "running_state")
        own, arguments, kept = state or (None, None, None)
        own = self.estimator.running_state() if steady and own is None else own  # type: ignore[operator]
        estimates, own = self.estimator(x, own)
        if arguments is None:
            arguments = context.arguments
            if "noise_mask" not in estimates and "noise_scm" not in estimates:
                arguments = self.with_noise(arguments, context)
        if steady:
            kept = kept or RunningFilter(self.beamformer, x, _with_estimates(arguments, estimates))
            return kept(x, **estimates), (own, arguments, kept)
        y, kept = self.beamformer.stream(x, kept, **_with_estimates(arguments, estimates))
        return self._with_channels(y), (own, arguments, kept)


class Dereverberation(Stage):
    """:class:`WPE`, which is not causal, or :class:`OnlineWPE`."""

    def __init__(
        self, wpe: WPE | OnlineWPE, window: int, hop: int | None = None, root: bool = False
    ) -> None:
        super().__init__(window, hop, root)
        self.wpe, self.causal = wpe, isinstance(wpe, OnlineWPE)

    def config(self) -> dict[str, Any]:
        return {**super().config(), "wpe": self.wpe}

    def stream(self, x: Tensor, state: Any, context: Context) -> tuple[Tensor, Any]:
        assert isinstance(self.wpe, OnlineWPE)
        return self.wpe.stream(x, state)

    def forward(self, x: Tensor, context: Context) -> Tensor:
        if self.causal:
            return self.wpe(x)
        if context.apply_to is not None:
            context.apply_to = self.wpe(x, apply_to=context.apply_to)
        return self.wpe(x)


def restored_share(after: Tensor, before: Tensor, strength: float) -> Tensor:
    """How much of a network's input to add back, from the magnitudes after it and before it."""
    lost = 1 - after / before.clamp(min=huge(before.dtype) ** -0.5)
    return (1 - strength) * lost.relu()


def run_network(network: nn.Module, y: Tensor, mixture: Tensor, state: Any) -> tuple[Tensor, Any]:
    """On each channel of a filter's output y. Both are ``(..., channel, freq, time)``."""
    flat = y.flatten(0, -3)
    found, state = network(flat, (mixture - y).flatten(0, -3), state)
    if not isinstance(found, Tensor) or (found.shape, found.dtype) != (flat.shape, flat.dtype):
        raise ValueError(
            f"{type(network).__name__} must return a spectrogram like its input, "
            f"{describe(flat)}, and its state; found {describe(found)}"
        )
    return found.reshape(y.shape), state


class PostFilter(Stage):
    """A single-channel network after the spatial filter.

    ``network(y, removed, state)`` takes the filter's output and the input minus that output, each
    ``(batch, freq, time)``, and returns the enhanced y and its new state. What it turns down is
    turned down by ``strength`` times as much, which spares a recogniser its mistakes.
    """

    def __init__(
        self, network: nn.Module, strength: float, window: int, hop: int, root: bool = True
    ) -> None:
        super().__init__(window, hop, root)
        if not 0 <= strength <= 1:
            raise ValueError(f"strength must lie in [0, 1], found {strength}")
        self.network, self.strength = network, float(strength)
        self.causal = getattr(network, "causal", True)

    def config(self) -> dict[str, Any]:
        return {**super().config(), "network": self.network, "strength": self.strength}

    def stream(self, x: Tensor, state: Any, context: Context) -> tuple[Tensor, Any]:
        y, mixture = context.at_reference(x), context.at_reference(context.mixture)
        if self.causal:
            found, state = run_network(self.network, y, mixture, state)
        else:  # After a fade in, the noise would pass for speech that has just begun.
            lift = unfaded(mixture)
            found, state = run_network(self.network, y * lift, mixture * lift, state)
            found = found / lift
        if self.strength < 1:
            found = torch.addcmul(found, y, restored_share(found.abs(), y.abs(), self.strength))
        if context.apply_to is not None:
            gain = found / torch.where(y.abs() > huge(y.dtype) ** -0.5, y, 1)
            context.apply_to = context.at_reference(context.apply_to) * gain
        return found, state
