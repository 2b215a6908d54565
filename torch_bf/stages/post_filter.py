"""A single-channel network after the spatial filter."""

from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_bf.modules.checks import describe
from torch_bf.ops.whole import huge
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage, as_gain
from torch_bf.pipeline.stft import STFT
from torch_bf.spatial.levels import NETWORK_FRAME_RATE
from torch_bf.spatial.noise_floor import unfaded
from torch_bf.stages import voice_guard


def checked_strength(strength: float) -> float:
    if not 0 <= strength <= 1:
        raise ValueError(f"strength must lie in [0, 1], found {strength}")
    return float(strength)


def restored_share(
    sizes: Tensor, strength: float, phases: Tensor | None, state: Any, causal: bool
) -> tuple[Tensor, Any]:
    """How much of a network's input to add back, and the voice guard's state if it has phases.

    ``sizes``, ``(3, batch, channel, time, freq)``, has the magnitudes of that input, of what the
    filter removed, and of the network's output.
    """
    before, removed, after = sizes.unbind()
    taken, share = (before - after).relu(), cast(Any, strength)
    if phases is not None:
        parts = torch.stack([before, removed, taken], -2)
        share, state = voice_guard.allowed_share(phases, parts, state, causal)
        share = share * strength
    return (1 - share) * taken / before.clamp(min=huge(before.dtype) ** -0.5), state


def restored(
    found: Tensor,
    y: Tensor,
    mixture: Tensor,
    strength: float,
    phases: Tensor | None,
    state: Any,
    causal: bool,
) -> tuple[Tensor, Any]:
    """A network's output with :func:`restored_share` of its input y."""
    sizes = torch.stack([y.mT, (mixture - y).mT, found.mT]).abs()
    share, state = restored_share(sizes, strength, phases, state, causal)
    return torch.addcmul(found.mT, y.mT, share).mT, state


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


class PostFilter(FilterStage):
    """``network(y, removed, state)`` takes the filter's output and the input minus that output.

    Each is ``(batch, freq, time)``, and it returns the enhanced y and its new state. What it turns
    down is turned down by ``strength`` times as much, which spares a recogniser its mistakes.
    """

    def __init__(
        self,
        stft: STFT,
        network: nn.Module,
        strength: float,
        guards_voices: bool,
        frame_rate: float,
    ) -> None:
        super().__init__(stft)
        self.network, self.strength = network, checked_strength(strength)
        self.guards_voices, self.frame_rate = guards_voices, frame_rate
        self.causal = getattr(network, "causal", True)

    def _filtered(self, y: Tensor, mixture: Tensor, phases: Any, states: Any) -> tuple[Tensor, Any]:
        state, guard = states or (None, None)
        if self.causal:
            found, state = run_network(self.network, y, mixture, state)
        else:  # After a fade in, the noise would pass for speech that has just begun.
            lift = unfaded(mixture)
            found = run_network(self.network, y * lift, mixture * lift, None)[0] / lift
        if self.guards_voices or self.strength < 1:
            found, guard = restored(found, y, mixture, self.strength, phases, guard, self.causal)
        return found, (state, guard)

    @property
    def interleaved(self) -> int:
        """Frames that come faster than the network's take turns among this many of its states."""
        return max(1, round(self.frame_rate / NETWORK_FRAME_RATE))

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        y, mixture = call.at_reference(signal.audio), call.at_reference(signal.mixture)
        phases = signal.taps.phases if self.guards_voices else None
        if self.guards_voices and phases is None:
            phases = voice_guard.phase_differences(signal.mixture)
        count, frames = self.interleaved, y.shape[-1]
        states = list(state or [None] * count)
        if count == 1 or frames == 1:
            found, states[0] = self._filtered(y, mixture, phases, states[0])
        else:
            found = torch.empty_like(y)
            for turn in range(min(count, frames)):
                own = slice(turn, None, count)
                parts = y[..., own], mixture[..., own], None if phases is None else phases[:, own]
                found[..., own], states[turn] = self._filtered(*parts, states[turn])
        return as_gain(signal, found, call), states[frames % count :] + states[: frames % count]


class WaveformNetwork(nn.Module):
    """A waveform-to-waveform model in a preset network's place: ``network=WaveformNetwork(model)``.

    Args:
        model: From ``(batch, time)`` to the same, at the enhancer's rate. It gets whole blocks.
    """

    causal = False

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, y: Tensor, removed: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        hop = y.shape[-2] - 1
        stft = STFT(1, 2 * hop, hop, root=True)
        waveform = stft.inverse(y, (y.shape[-1] - 1) * hop)
        found = self.model(waveform)
        if not isinstance(found, Tensor) or found.numel() != waveform.numel():
            raise ValueError(
                f"{type(self.model).__name__} must return a waveform like its input, "
                f"{describe(waveform)}; found {describe(found)}"
            )
        return stft(found.reshape(waveform.shape).to(waveform.dtype)), state
