"""The STFT and its inverse on samples that arrive in pieces, without gradients.

A single hop on the CPU goes through NumPy: it is so little work that the time goes into starting
operations, and NumPy starts them faster.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bf.ops.in_place import carried
from torch_bf.pipeline.stft import STFT


class Analyser:
    """With ``reuse``, each single frame is returned in the same tensor."""

    def __init__(self, stft: STFT, like: Tensor, reuse: bool = False) -> None:
        self._stft, self._reuse, self._window = stft, reuse, stft.windows(like)[0]
        self._pending = like.new_zeros(*like.shape[:-1], stft.overlap)
        self._in_step = like.is_cpu
        self._scratch: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scratch": None}

    def nothing(self) -> Tensor:
        """No samples, in the shape of those that it takes."""
        return self._pending[..., :0]

    def __call__(self, samples: Tensor) -> Tensor | None:
        """The frames that are complete now, if any."""
        stft = self._stft
        if self._in_step and samples.shape[-1] == stft.hop:
            return self._one_frame(samples)
        pending = torch.cat([self._pending, samples], dim=-1)
        ready = (pending.shape[-1] - stft.overlap) // stft.hop * stft.hop
        self._pending, self._scratch = carried(self._pending, pending[..., ready:]), None
        self._in_step = samples.is_cpu and self._pending.shape[-1] == stft.overlap
        return stft.analyse(pending, self._window) if ready else None

    def _one_frame(self, samples: Tensor) -> Tensor:
        hop, rows = self._stft.hop, samples.shape[:-1]
        if self._scratch is None:
            frame = torch.cat([self._pending, samples], dim=-1)
            x = torch.empty(*rows, 1, self._stft.bins, dtype=samples.dtype.to_complex()).mT
            self._pending = frame[..., :-hop]
            self._scratch = frame.numpy(), self._window.numpy(), x, x.numpy()[..., 0]
        frame, window, x, spectrum = self._scratch
        frame[..., -hop:] = samples.numpy()
        np.fft.rfft(frame * window, out=spectrum)
        frame[..., :-hop] = frame[..., hop:]
        return x if self._reuse else x.clone()


class Synthesiser:
    """Its output is aligned with the analyser's input."""

    def __init__(self, stft: STFT, like: Tensor) -> None:
        self._stft, self._window, self._lead_in = stft, stft.windows(like)[1], stft.delay
        self._tail: Tensor | None = None
        self._scratch: Any = None
        self._spectrum: Any = None, None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scratch": None, "_spectrum": (None, None)}

    def __call__(self, y: Tensor) -> Tensor:
        stft = self._stft
        if y.shape[-1] == 1 and not self._lead_in and y.is_cpu:
            return self._one_frame(y)
        output, ready = stft.synthesise(y, self._window), y.shape[-1] * stft.hop
        if self._tail is not None:
            output[..., : stft.delay].add_(self._tail)
        self._tail, self._scratch = carried(self._tail, output[..., ready:]), None
        skipped, self._lead_in = self._lead_in, max(0, self._lead_in - ready)
        return output[..., skipped:ready]

    def _one_frame(self, y: Tensor) -> Tensor:
        hop = self._stft.hop
        if self._scratch is None:
            assert self._tail is not None
            total = torch.nn.functional.pad(self._tail, (0, hop))
            self._tail, self._scratch = total[..., :-hop], (total.numpy(), self._window.numpy())
        total, window = self._scratch
        if y is not self._spectrum[0]:  # A stage may return the same buffer for each hop.
            plain = y.resolve_conj()
            self._spectrum = plain, plain.numpy()[..., 0]
        total += np.fft.irfft(self._spectrum[1], self._stft.window)[..., -len(window) :] * window
        output = total[..., :hop].copy()
        total[..., :-hop], total[..., -hop:] = total[..., hop:], 0
        return torch.from_numpy(output)
