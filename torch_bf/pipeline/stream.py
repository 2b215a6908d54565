"""Enhancement of audio that arrives in pieces."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_bf.modules import checks
from torch_bf.ops.in_place import CarriedTree
from torch_bf.pipeline.runner import Pass, once, run
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stft import LOUDEST, sanitised

# A long push goes through in blocks of this many windowed samples, which stay in the CPU's cache.
BLOCK_SAMPLES = {"cpu": 2**19, "other": 2**26}


class LiveStream:
    """Made by :meth:`Enhancer.stream`. It holds a fixed amount of memory and records no gradients.

    Joined together, what :meth:`push` and :meth:`flush` return is the whole-file result, aligned
    with the input. A copy, by ``copy.deepcopy`` or ``pickle``, goes its own way.

    Attributes:
        latency: The output lags the input by less than this many samples.
    """

    # A chain of many small operations starts them faster in inference mode. That is kept from a
    # user's modules, which may store a tensor and later train with it.
    _is_own = False

    def __init__(
        self, passes: list[Pass], call: Call, one_channel: bool = False, flat: bool = False
    ) -> None:
        """``one_channel`` drops the output's channel axis; ``flat`` gives stages one batch axis."""
        self.latency = sum(one.stft.latency for one in passes if one.stft is not None) or 1
        self._passes, self._call = passes, replace(call, lengths=None, streaming=True, final=False)
        self._one_channel, self._flat = one_channel, flat
        self.reset()

    def reset(self) -> None:
        """Forget all that was pushed, as at the start. A flushed stream opens again."""
        self._closed = False
        self._states: Any = None
        self._carried = CarriedTree()
        self._form: Any = None
        self._no_output: Tensor | None = None

    def push(self, samples: Tensor) -> Tensor:
        """Take ``(..., channel, time)``, of any length, and return the samples that are ready."""
        if self._closed:
            raise RuntimeError("this stream was flushed; start another with enhancer.stream()")
        if type(samples) is not Tensor or self._form != _form_of(samples):
            self._check(samples)
        if self._is_own:
            with torch.inference_mode():
                y = self._pushed(samples)
            return y.clone()  # The caller may write to it, or use it in a graph.
        tracking = torch.is_grad_enabled()
        torch.set_grad_enabled(False)  # A third of the cost of no_grad, which counts on one hop.
        try:
            return self._pushed(samples)
        finally:
            torch.set_grad_enabled(tracking)

    def _pushed(self, samples: Tensor) -> Tensor:
        x = _finite(samples)
        x = x.reshape(self._batch, *x.shape[-2:]) if self._flat else x
        if x.shape[-1] <= self._block:
            return self._shaped(self._advance(x, self._call))
        parts = [self._advance(block, self._call) for block in x.split(self._block, -1)]
        return self._shaped(torch.cat([part for part in parts if part is not None], -1))

    def flush(self) -> Tensor:
        """Return the remaining samples and end the stream."""
        if self._closed and self._form is not None:
            raise RuntimeError("this stream was flushed; start another with enhancer.stream()")
        self._closed = True
        if self._form is None:
            return torch.empty(0)
        with torch.inference_mode() if self._is_own else torch.no_grad():
            y = self._shaped(self._advance(self._empty, replace(self._call, final=True)))
        return y.clone()

    def _advance(self, x: Tensor, call: Call) -> Tensor | None:
        found, self._states = run(self._passes, Signal(x, x), self._states, call)
        if x.is_cuda:
            self._states = self._carried(self._states)
        return found and found[0]

    def _shaped(self, y: Tensor | None) -> Tensor:
        if y is None:
            if self._no_output is None:  # A trial on silence tells the output's shape.
                x = pad(self._empty, (0, 2 * self.latency))
                self._no_output = once(self._passes, x, self._call).audio[..., :0]
            y = self._no_output
        if self._flat:
            y = y.reshape(*self._form[0][:-1], *y.shape[1 + self._one_channel :])
        elif self._one_channel:
            y = y.squeeze(-2)
        return y if y.dtype == self._form[1] else y.to(self._form[1])

    def _check(self, samples: Tensor) -> None:
        checks.check_waveform("samples", samples)
        form = _form_of(samples)
        if self._form is None:
            self._start(samples)
            self._form = form
        if form != self._form:
            rows, dtype, device = self._form
            raise ValueError(
                f"this stream began with {dtype} of shape {(*rows, 'time')} on {device}, "
                f"found {checks.describe(samples)} on {samples.device}"
            )

    def _start(self, samples: Tensor) -> None:
        rows, self._batch = samples.shape[:-1], samples.shape[:-2].numel()
        if isinstance(self._call.reference, int):
            checks.check_reference(self._call.reference, rows[-1])
        shape = (self._batch, rows[-1], 0) if self._flat else (*rows, 0)
        self._empty = sanitised(samples.new_zeros(shape))
        self._block = BLOCK_SAMPLES["cpu" if samples.is_cpu else "other"]
        if stft := next((one.stft for one in self._passes if one.stft is not None), None):
            self._block = max(32, self._block // max(1, rows.numel() * stft.window)) * stft.hop
        stages = self._call.stages
        if len(stages) > 1 and checks.is_readable(samples):
            self._is_own = all(_is_plain(part) for stage in stages for part in stage.modules())


def _form_of(samples: Tensor) -> tuple[torch.Size, torch.dtype, torch.device]:
    return samples.shape[:-1], samples.dtype, samples.device


def _is_plain(module: nn.Module) -> bool:
    is_hooked = module._forward_hooks or module._forward_pre_hooks
    return type(module).__module__.startswith(("torch_bf.", "torch.nn.")) and not is_hooked


def _finite(samples: Tensor) -> Tensor:
    if samples.dtype == torch.float32 and samples.is_cpu and 0 < samples.numel() < 2**14:
        plain = samples.detach() if samples.requires_grad else samples
        # NumPy starts faster, which counts on a single hop. NaN fails the comparison too.
        if type(samples) is Tensor and np.vdot(values := plain.numpy(), values) < LOUDEST**2:
            return plain
    return sanitised(samples)
