"""Enhancement of audio that arrives in pieces."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bf.audio.framing import Analyser, Synthesiser
from torch_bf.audio.passes import Pass, check_output
from torch_bf.audio.stage import Context
from torch_bf.audio.stft import sanitised
from torch_bf.modules import checks
from torch_bf.modules.running import LastView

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


class _RunningPass:
    """``mixture`` holds the enhancer's input from where this pass's input has reached."""

    def __init__(
        self, one: Pass, context: Context, first: bool, last: bool, one_channel: bool
    ) -> None:
        self._stft, self._stages, self._first, self._last = one.stft, one.stages, first, last
        self._one_channel, self._output = one_channel, LastView()
        self._context, self._states = replace(context), [None] * len(one.stages)
        self._framers: Any = None
        self._checked = False
        self.mixture: Tensor | None = None
        self._received = self.returned = 0

    def _through(self, x: Tensor) -> Tensor:
        for index, stage in enumerate(self._stages):
            if index and self._stages[index - 1]._borrows:
                x = x.clone()
            y, self._states[index] = stage.stream(x, self._states[index], self._context)
            x = y if self._checked else check_output(stage, x, y)
        self._checked = True
        if not self._last:
            return x
        return self._output(x, self._returned) if stage._borrows else self._returned(x)

    def _returned(self, y: Tensor) -> Tensor:
        y = self._context.at_reference(y)
        return y.select(-3 if y.is_complex() else -2, 0) if self._one_channel else y

    def finish(self, x: Tensor) -> Tensor | None:
        """Take the last samples, and return all that are owed."""
        total = self._received + x.shape[-1]
        y = self(pad(x, (0, 0 if self._stft is None else self._stft.tail_padding(total))))
        return None if y is None else y[..., : total - self.returned]

    def __call__(self, x: Tensor) -> Tensor | None:
        count, mixture = x.shape[-1], x
        if not self._first:
            assert self.mixture is not None
            mixture, self.mixture = self.mixture[..., :count], self.mixture[..., count:]
            mixture = pad(mixture, (0, count - mixture.shape[-1]))
            mixture = self._context.at_reference(mixture) if x.shape[-2] == 1 else mixture
        self._received += count
        if self._stft is None:
            self._context.mixture = mixture
            return self._through(x) if count else None
        if self._framers is None:
            alone = len(self._stages) == 1 and self._stages[0]._borrows
            analysers = Analyser(self._stft, x, alone), Analyser(self._stft, mixture)
            self._framers = *analysers, Synthesiser(self._stft, x)
        analyse, analyse_mixture, synthesise = self._framers
        frames = analyse(x)
        self._context.mixture = frames if self._first else analyse_mixture(mixture)
        return None if frames is None else synthesise(self._through(frames))


class LiveStream:
    """Made by :meth:`Enhancer.stream`. It holds a fixed amount of memory and records no gradients.

    Joined together, what :meth:`push` and :meth:`flush` return is the whole-file result, aligned
    with the input. A copy, by ``copy.deepcopy`` or ``pickle``, goes its own way.

    Attributes:
        latency: The output lags the input by less than this many samples.
    """

    def __init__(
        self, passes: list[Pass], context: Context, one_channel: bool = False, flat: bool = False
    ) -> None:
        """``one_channel`` drops the output's channel axis; ``flat`` gives stages one batch axis."""
        self.latency = sum(one.stft.window for one in passes if one.stft is not None) or 1
        self._passes, self._context = passes, context
        self._one_channel, self._flat = one_channel, flat
        self._running: list[_RunningPass] = []
        self._form: Any = None
        self._closed = False

    def push(self, samples: Tensor) -> Tensor:
        """Take ``(..., channel, time)``, of any length, and return the samples that are ready."""
        if self._closed:
            raise RuntimeError("this stream was flushed; start another with enhancer.stream()")
        if type(samples) is not Tensor or self._form != (
            samples.shape[:-1],
            samples.dtype,
            samples.device,
        ):
            self._check(samples)
        with torch.no_grad():
            x = _finite(samples)
            x = x.reshape(self._batch, *x.shape[-2:]) if self._flat else x
            if x.shape[-1] <= self._block:
                return self._shaped(self._advance(x))
            parts = [self._advance(block) for block in x.split(self._block, -1)]
            return self._shaped(torch.cat([part for part in parts if part is not None], -1))

    def flush(self) -> Tensor:
        """Return the remaining samples and end the stream."""
        if self._closed and self._form is not None:
            raise RuntimeError("this stream was flushed; start another with enhancer.stream()")
        self._closed = True
        if self._form is None:
            return torch.empty(0)
        x = None
        with torch.no_grad():
            for index, running in enumerate(self._running):
                x = running.finish(self._nothing(index) if x is None else x)
        return self._shaped(x)

    def _advance(self, samples: Tensor) -> Tensor | None:
        for running in self._running[1:]:
            held = running.mixture
            running.mixture = samples.clone() if held is None else torch.cat([held, samples], -1)
        x: Any = samples
        for running in self._running:
            x = running(x)
            if x is None:
                return None
            running.returned += x.shape[-1]
        return x

    def _shaped(self, y: Tensor | None) -> Tensor:
        y = self._nothing(len(self._passes)) if y is None else y
        if self._flat:
            y = y.reshape(*self._form[0][:-1], *y.shape[1:])
        return y if y.dtype == self._form[1] else y.to(self._form[1])

    def _check(self, samples: Tensor) -> None:
        check_waveform("samples", samples)
        form = (samples.shape[:-1], samples.dtype, samples.device)
        if self._form is None:
            self._start(samples)
            self._form = form
        if form != self._form:
            rows, dtype, device = self._form
            raise ValueError(
                f"this stream began with {dtype} of shape {(*rows, 'time')} on {device}, "
                f"found {checks.describe(samples)} on {samples.device}"
            )

    def _new_passes(self) -> list[_RunningPass]:
        last = len(self._passes) - 1
        return [
            _RunningPass(p, self._context, n == 0, n == last, self._one_channel)
            for n, p in enumerate(self._passes)
        ]

    @torch.no_grad()
    def _nothing(self, index: int) -> Tensor:
        """No samples, in the shape that enters a pass. A trial on silence tells that shape."""
        if index >= len(self._empty):
            x = silence = pad(self._empty[0], (0, 2 * self.latency))
            for trial in self._new_passes():
                trial.mixture = silence
                x = trial(x)  # type: ignore[assignment]
                self._empty.append(x[..., :0])
        return self._empty[index]

    @torch.no_grad()
    def _start(self, samples: Tensor) -> None:
        rows, self._batch = samples.shape[:-1], samples.shape[:-2].numel()
        if isinstance(self._context.reference, int):
            checks.check_reference(self._context.reference, rows[-1])
        x = sanitised(samples.new_zeros((self._batch, rows[-1], 0) if self._flat else (*rows, 0)))
        self._running, self._empty = self._new_passes(), [x]
        stft = next((one.stft for one in self._passes if one.stft is not None), None)
        size = BLOCK_SAMPLES["cpu" if samples.device.type == "cpu" else "other"]
        self._block = size
        if stft is not None:
            self._block = max(32, size // max(1, rows.numel() * stft.window)) * stft.hop


def _finite(samples: Tensor) -> Tensor:
    if samples.dtype == torch.float32 and samples.is_cpu and (count := samples.numel()) < 2**14:
        plain = samples.detach() if samples.requires_grad else samples
        # NumPy starts faster, which counts on a single hop.
        if type(samples) is Tensor and np.count_nonzero(np.isfinite(plain.numpy())) == count:
            return plain
    return sanitised(samples)
