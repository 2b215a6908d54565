"""The stage: one step of an :class:`~torch_bf.Enhancer`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_bf.modules.checks import describe
from torch_bf.ops.whole import huge
from torch_bf.pipeline.signal import Call, Signal, channel_axis
from torch_bf.pipeline.stft import STFT

# It is linear in the signal that it is given: the one it was fitted to, or that one's apply_to.
Filter = Callable[[Signal], Signal]


def as_gain(signal: Signal, output: Tensor, call: Call) -> Filter:
    """The filter that turns ``signal.audio`` into ``output`` by a gain on each point."""
    narrows = output.shape != signal.audio.shape

    def scaled(other: Signal) -> Signal:
        if other is signal:
            return signal.with_audio(output)
        parts = [call.at_reference(s.audio) if narrows else s.audio for s in (other, signal)]
        axis = channel_axis(output)
        parts = [part.narrow(axis, 0, output.shape[axis]) for part in parts]
        stft = None if output.is_complex() else STFT(call.sample_rate)
        target, x, y = (part if stft is None else stft(part) for part in (*parts, output))
        found = target * (y / torch.where(x.abs() > huge(x.dtype) ** -0.5, x, 1))
        return other.with_audio(found if stft is None else stft.inverse(found, output.shape[-1]))

    return scaled


def with_taps(**taps: Any) -> Filter:
    """For a stage that only finds something out."""
    return lambda signal: signal._replace(taps=signal.taps._replace(**taps))


class Stage(nn.Module):
    """One step of an enhancer. Subclass it, and write ``stream`` or, if not causal, ``forward``.

    A stage takes and returns waveforms, ``(batch, channel, time)``, or, if it has a window,
    spectrograms, ``(batch, channel, freq, time)``. It keeps the length, and returns all channels or
    ``context.at_reference`` of them, where ``context`` is a :class:`Call`. Neighbours with the same
    window share one STFT.

    It needs no code for ``apply_to``: a linear stage is run on that too, and of any other, the gain
    that it gave each time-frequency point is applied.

    Args:
        window: Samples in the STFT's Hann window; None for waveforms.
        hop: Samples between frames; a quarter of the window unless set.
        root: Use the square root of the window, which suits a hop of half of it.
        latency: Samples by which the output lags, if that is to be less than the window.

    Attributes:
        causal: Whether no output depends on later input. If it, or any module in it, sets this to
            False, the enhancer cannot stream, and long recordings come in overlapping blocks.
    """

    causal = True
    #: @private Whether it may ask for the noise's SCM, for which a long file is read twice.
    estimates_noise = False
    #: @private Whether it takes any leading axes, and not one batch axis.
    broadcasts = False
    #: @private Whether it returns a talker in each channel, in place of a microphone.
    separates = False
    #: @private Whether it can choose a reference in a stream, which it moves to the first channel.
    chooses_reference = False
    # The stage keeps no input, so the next frame may overwrite it.
    _borrows = False

    def __init__(
        self,
        window: int | None = None,
        hop: int | None = None,
        root: bool = False,
        latency: int | None = None,
    ):
        super().__init__()
        self.stft = None if window is None else STFT(1, window, hop, root, latency)

    def stream(self, x: Tensor, state: Any, context: Call) -> tuple[Tensor, Any]:
        """A chunk's output, and the state for the next. The first state is None."""
        raise NotImplementedError(f"{type(self).__name__} must define stream, or not be causal")

    def forward(self, x: Tensor, context: Call) -> Tensor:
        """The output for a whole signal."""
        return self.stream(x, None, context)[0]

    def _step(self, signal: Signal, state: Any, call: Call) -> tuple[Signal, Any]:
        """What the runner calls. The underscore leaves the name ``step`` to subclasses."""
        x, other, context = signal.audio, signal.apply_to, replace(call, mixture=signal.mixture)
        y, state = self.stream(x, state, context) if call.streaming else (self(x, context), None)
        axis = channel_axis(x)
        fits = isinstance(y, Tensor) and y.dtype == x.dtype and y.ndim >= x.ndim
        if not fits or y.shape[axis:] not in (x.shape[axis:], (1, *x.shape[axis + 1 :])):
            raise ValueError(
                f"the stage {type(self).__name__} received {describe(x)} and must return the "
                f"same, or one channel of it; found {describe(y)}"
            )
        other = None if other is None else self._imitated(signal, other, y, call)
        return signal._replace(audio=y, apply_to=other), state

    def _imitated(self, signal: Signal, other: Signal, y: Tensor, call: Call) -> Signal:
        """``other``, filtered as ``signal`` was to give y."""

        def on_copies(audio: Tensor, mixture: Tensor) -> Tensor:
            pairs = zip(audio, mixture, strict=True)
            return torch.stack([self(a, replace(call, mixture=m)) for a, m in pairs])

        passed = on_copies(other.audio, other.mixture)
        together = on_copies(other.audio + signal.audio, other.mixture + signal.mixture)
        error, size = (p.abs().flatten(2).amax(-1) for p in (together - passed - y, together))
        linear = (error <= 1e-4 * size).view(*size.shape, *[1] * (y.ndim - 1))
        return other.with_audio(torch.where(linear, passed, as_gain(signal, y, call)(other).audio))


class FilterStage(Stage):
    """The package's stages: each fits a filter, which is applied to the audio and ``apply_to``."""

    inner_stft: STFT  # In which its modules work, if it takes waveforms and makes its own.

    def __init__(self, stft: STFT | None = None) -> None:
        super().__init__()
        self.stft = stft

    def __init_subclass__(cls) -> None:
        if {"stream", "forward"} & set(vars(cls)):  # A user's subclass of one of ours.
            cls._step = Stage._step  # type: ignore[method-assign]

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        raise NotImplementedError

    def _step(self, signal: Signal, state: Any, call: Call) -> tuple[Signal, Any]:
        filtered, state = self.fit(signal, state, call)
        if signal.apply_to is None:
            return filtered(signal), state
        own = signal if self._borrows and call.stages[-1] is self else filtered(signal)
        return own._replace(apply_to=filtered(signal.apply_to)), state


def looks_ahead(module: nn.Module | None) -> bool:
    parts = () if module is None else module._modules.values()  # torch.compile refuses modules().
    return getattr(module, "causal", True) is False or any(map(looks_ahead, parts))
