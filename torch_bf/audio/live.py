"""Enhancement of audio that arrives in pieces."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_bf.audio.hop import HopRunner
from torch_bf.audio.stft import STFT, sanitised
from torch_bf.modules import checks
from torch_bf.modules.base import Beamformer

# A long push goes through in blocks of this many windowed samples, which stay in the CPU's cache.
BLOCK_SAMPLES = {"cpu": 2**19, "other": 2**26}


def check_waveform(name: str, waveform: Any) -> None:
    layout = "(..., channel, time)"
    if not isinstance(waveform, Tensor) or not waveform.is_floating_point():
        raise TypeError(
            f"{name} must be a real floating-point tensor {layout}, found "
            f"{checks.describe(waveform)}"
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

    # The first push decides these.
    _pending: Tensor
    _analysis: Tensor
    _synthesis: Tensor
    _rows: torch.Size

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
        self._state: Any = None
        self._estimator_state: Any = None
        self._first: Tensor | None = None
        self._tail: Tensor | None = None
        self._pushed = self._finished = 0
        self._closed = False
        self._hops: HopRunner | None = None

    def push(self, samples: Tensor) -> Tensor:
        """Take ``(..., channel, time)``, of any length, and return the samples that are ready."""
        self._check(samples)
        self._pushed += samples.shape[-1]
        return self._one_hop(samples) if self._is_plain_hop(samples) else self._process(samples)

    def flush(self) -> Tensor:
        """Return the remaining samples and end the stream."""
        if self._first is None:
            self._closed = True
            return torch.empty(0)
        self._check(self._first)
        self._closed = True
        owed = self._pushed - max(0, self._finished - self._stft.overlap)
        return self._process(pad(self._first, (0, self._stft.tail_padding(self._pushed))))[
            ..., :owed
        ]

    def _is_plain_hop(self, samples: Tensor) -> bool:
        stft = self._stft
        in_step = (samples.shape[-1], self._pending.shape[-1]) == (stft.hop, stft.overlap)
        on_cpu = samples.is_cpu and samples.dtype == self._pending.dtype
        return in_step and on_cpu and self._estimator is None and self._finished >= stft.overlap

    def _one_hop(self, samples: Tensor) -> Tensor:
        assert self._tail is not None
        if self._hops is None:
            windows = (self._analysis, self._synthesis)
            self._hops = HopRunner(self._pending, self._tail, windows, self._rows)
        if self._pending is not self._hops.pending:  # A push of another size came in between.
            self._pending = self._hops.pending.copy_(self._pending)
            self._tail = self._hops.tail.copy_(self._tail)
        self._finished += self._stft.hop
        with torch.no_grad():
            return self._hops(samples, self._filter)

    def _process(self, samples: Tensor) -> Tensor:
        with torch.inference_mode():
            blocks = (
                samples.split(self._block, -1) if samples.shape[-1] > self._block else [samples]
            )
            parts = [self._advance(block) for block in blocks]
        output = torch.cat(parts, dim=-1)  # Outside inference mode, this is an ordinary tensor.
        return output if output.dtype == samples.dtype else output.to(samples.dtype)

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

    @torch.no_grad()
    def _start(self, samples: Tensor) -> None:
        stft, rows = self._stft, samples.shape[:-1]
        self._pending = sanitised(samples.new_zeros(*rows, stft.overlap))
        self._analysis, self._synthesis = stft.windows(self._pending)
        size = BLOCK_SAMPLES["cpu" if samples.device.type == "cpu" else "other"]
        self._block = max(32, size // max(1, rows.numel() * stft.window)) * stft.hop
        self._filter: Callable[[Tensor], Tensor] = self._filter_with_estimator
        if self._estimator is None:
            # Binding to a silent frame checks the arguments before any audio is taken in.
            frame = stft.analyse(pad(self._pending, (0, stft.hop)), self._analysis)
            bound = self._beamformer._bind(frame, **self._arguments)
            self._filter, rows = bound.live(), torch.Size([*bound.leading, rows[-1]])
        self._rows = rows if self._beamformer.reference_channel is None else rows[:-1]
        self._first = samples.new_zeros(*samples.shape[:-1], 0)

    def _filter_with_estimator(self, x: Tensor) -> Tensor:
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
            return pending.new_zeros(*self._rows, 0)
        output = stft.synthesise(
            self._filter(stft.analyse(pending, self._analysis)), self._synthesis
        )
        if self._tail is not None:
            output[..., : stft.overlap].add_(self._tail)
        self._pending, self._tail = pending[..., ready:], output[..., ready:]
        lead_in = max(0, stft.overlap - self._finished)
        self._finished += ready
        return output[..., lead_in:ready].view(*self._rows, max(0, ready - lead_in))
