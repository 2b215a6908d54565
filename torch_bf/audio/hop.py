"""One hop of a live stream on the CPU, in NumPy and in place.

A hop is so little work that the time goes into starting operations, and NumPy starts them faster.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor


class HopRunner:
    """``pending`` and ``tail`` are the stream's overlaps, which each hop updates where they lie."""

    def __init__(
        self, pending: Tensor, tail: Tensor, windows: tuple[Tensor, Tensor], rows: torch.Size
    ) -> None:
        self._analysis, self._synthesis = (window.numpy() for window in windows)
        size, self._overlap = len(self._analysis), pending.shape[-1]
        self._frame = np.zeros((*pending.shape[:-1], size), self._analysis.dtype)
        self._sum = np.zeros((*rows, size), self._analysis.dtype)
        self.pending = torch.from_numpy(self._frame[..., : self._overlap])
        self.tail = torch.from_numpy(self._sum[..., : self._overlap]).view(tail.shape)
        shape, dtype = (*pending.shape[:-1], 1, size // 2 + 1), pending.dtype.to_complex()
        self._x = torch.empty(shape, dtype=dtype).mT
        self._spectrum = self._x.numpy()[..., 0]

    def __call__(self, samples: Tensor, apply_filter: Callable[[Tensor], Tensor]) -> Tensor:
        frame, total, hop = self._frame, self._sum, samples.shape[-1]
        new = samples.numpy(force=True)
        frame[..., self._overlap :] = np.where(np.isfinite(new), new, 0)
        np.fft.rfft(frame * self._analysis, out=self._spectrum)
        y = apply_filter(self._x).numpy().reshape(*total.shape[:-1], -1)
        total += np.fft.irfft(y, total.shape[-1]) * self._synthesis
        output = total[..., :hop].copy()
        frame[..., :-hop], total[..., :-hop] = frame[..., hop:], total[..., hop:]
        total[..., -hop:] = 0
        return torch.from_numpy(output)
