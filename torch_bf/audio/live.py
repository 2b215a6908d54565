"""Enhancement of audio that arrives in pieces."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_bf.audio.stft import STFT, sanitised
from torch_bf.modules import checks
from torch_bf.modules.base import Beamformer, BoundBeamformer
from torch_bf.modules.stage import flatten_signal

# A long push goes through in blocks of this many windowed samples, which stay in the CPU's cache.
BLOCK_SAMPLES = {"cpu": 2**20, "other": 2**26}


def check_waveform(name: str, waveform: Any) -> None:
    layout = "(..., channel, time)"
    if not isinstance(waveform, Tensor) or not waveform.is_floating_point():
        raise TypeError(
            f"{name} must be a real floating-point tensor {layout}, found {checks.describe(waveform)}"
        )
    if waveform.ndim < 2:
        raise ValueError(f"{name} must be {layout}, found shape {tuple(waveform.shape)}")
    checks.check_channels(name, waveform, -2, layout)


def with_estimates(arguments: dict[str, Any], estimates: dict[str, Any]) -> dict[str, Any]:
    """A network's noise source replaces the caller's."""
    if "noise_mask" in estimates:
        arguments = {name: value for name, value in arguments.items() if name != "noise_scm"}
    return {**arguments, **estimates}


class LiveStream:
    """Made by :meth:`Enhancer.stream`. It holds a fixed amount of memory and records no gradients.

    Joined together, what :meth:`push` and :meth:`flush` return is the whole-file result, aligned
    with the input. The output lags the input by less than ``latency`` samples.
    """

    def __init__(
        self,
        beamformer: Beamformer,
        estimator: nn.Module | None,
        stft: STFT,
        arguments: dict[str, Any],
    ) -> None:
        self.latency = stft.window
        self._beamformer, self._estimator, self._stft = beamformer, estimator, stft
        self._arguments = arguments
        self._bound: BoundBeamformer | None = None
        self._state: Any = None
        self._estimator_state: Any = None
        self._first: Tensor | None = None
        self._tail: Tensor | None = None
        self._pushed = self._finished = 0
        self._closed = False

    @torch.no_grad()
    def push(self, samples: Tensor) -> Tensor:
        """Take ``(..., channel, time)``, of any length, and return the samples that are ready."""
        self._check(samples)
        self._pushed += samples.shape[-1]
        if samples.shape[-1] <= self._block:
            return self._advance(samples)
        return torch.cat([self._advance(block) for block in samples.split(self._block, -1)], dim=-1)

    @torch.no_grad()
    def flush(self) -> Tensor:
        """Return the remaining samples and end the stream."""
        if self._first is None:
            self._closed = True
            return torch.empty(0)
        self._check(self._first)
        self._closed = True
        owed = self._pushed - max(0, self._finished - self._stft.overlap)
        silence = self._first.new_zeros(
            *self._first.shape[:-1], self._stft.tail_padding(self._pushed)
        )
        return self._advance(silence)[..., :owed]

    def _check(self, samples: Tensor) -> None:
        if self._closed:
            raise RuntimeError("this stream was flushed; start another with enhancer.stream()")
        check_waveform("samples", samples)
        if self._first is None:
            self._start(samples)
        first = self._first
        assert first is not None
        if (samples.shape[:-1], samples.dtype, samples.device) != (
            first.shape[:-1],
            first.dtype,
            first.device,
        ):
            raise ValueError(
                f"this stream began with {first.dtype} of shape {(*first.shape[:-1], 'time')} on "
                f"{first.device}, found {checks.describe(samples)} on {samples.device}"
            )

    def _start(self, samples: Tensor) -> None:
        stft, rows = self._stft, samples.shape[:-1]
        self._pending = sanitised(samples.new_zeros(*rows, stft.overlap))
        self._analysis, self._synthesis = stft.windows(self._pending)
        size = BLOCK_SAMPLES["cpu" if samples.device.type == "cpu" else "other"]
        self._block = max(32, size // max(1, rows.numel() * stft.window)) * stft.hop
        # Binding to a silent frame checks the arguments before any audio is taken in.
        dtype = self._pending.dtype.to_complex()
        self._bound = (
            self._beamformer._bind(
                samples.new_zeros(*rows, stft.bins, 1, dtype=dtype), **self._arguments
            )
            if self._estimator is None
            else None
        )
        if self._bound is not None:
            self._state = self._bound.start_without_gradients()
            rows = torch.Size([*self._bound.leading, rows[-1]])
        self._nothing = samples.new_zeros(
            *rows[: None if self._beamformer.reference_channel is None else -1], 0
        )
        self._first = samples.new_zeros(*samples.shape[:-1], 0)

    def _filter(self, x: Tensor) -> Tensor:
        if self._bound is not None:
            y, self._state = self._bound([flatten_signal(x, self._bound.leading)], self._state)
            return y.view(*self._nothing.shape[:-1], *y.shape[-2:])
        assert self._estimator is not None
        estimates, self._estimator_state = self._estimator(x, self._estimator_state)
        arguments = with_estimates(self._arguments, estimates)
        y, self._state = self._beamformer.stream(x, self._state, **arguments)
        return y

    def _advance(self, samples: Tensor) -> Tensor:
        stft = self._stft
        pending = torch.cat([self._pending, sanitised(samples)], dim=-1)
        ready = (pending.shape[-1] - stft.overlap) // stft.hop * stft.hop
        if ready == 0:
            self._pending = pending
            return self._nothing
        output = stft.synthesise(
            self._filter(stft.analyse(pending, self._analysis)), self._synthesis
        )
        if self._tail is not None:
            output[..., : stft.overlap].add_(self._tail)
        self._pending, self._tail = pending[..., ready:], output[..., ready:]
        lead_in = max(0, stft.overlap - self._finished)
        self._finished += ready
        # A copy, so that a caller who keeps the samples does not keep the block around them.
        return output[..., lead_in:ready].to(samples.dtype, copy=True)
