"""A causal STFT that reconstructs every sample, the first and last included.

The signal is preceded by ``window − hop`` zeros and followed by enough to finish its last frame, so
each sample lies under a full set of windows and a stream can give exactly the same frames.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bf.modules.checks import check_count, is_untracked
from torch_bf.ops import recycling
from torch_bf.ops.cuda import one_pass
from torch_bf.ops.dispatch import is_bare_cuda

HOP_SECONDS = 0.005
HOPS_PER_WINDOW = 4
PIECE_SAMPLES = 2**19
# No recording reaches this, even in the units of 32-bit integers, and its square would overflow.
LOUDEST = 1e15


def sanitised(waveform: Tensor) -> Tensor:
    """In at least float32, with zeros for corrupt samples: those not finite, or absurdly loud."""
    waveform = waveform if waveform.itemsize >= 4 else waveform.float()
    if waveform.dtype == torch.float64:
        return waveform.nan_to_num(0, 0, 0)
    if is_untracked(waveform) and waveform.numel():  # One reading is cheaper than three passes.
        low, high = waveform.aminmax()
        if low > -LOUDEST and high < LOUDEST:
            return waveform.clone()
    return torch.where(waveform.abs() < LOUDEST, waveform, 0)


class STFT:
    """``root`` takes the square root of the Hann window, which suits a hop of half of it."""

    root = False  # Also for objects that were pickled without one.

    def __init__(
        self,
        sample_rate: int,
        window: int | None = None,
        hop: int | None = None,
        root: bool = False,
    ) -> None:
        self.root = root
        if hop is None:
            hop = max(
                1, round(HOP_SECONDS * sample_rate) if window is None else window // HOPS_PER_WINDOW
            )
        self.hop = check_count("hop", hop, 1)
        window = HOPS_PER_WINDOW * hop if window is None else window
        self.window = check_count("window (twice the hop)", window, 2 * hop)
        self.overlap = self.window - self.hop
        self.bins = self.window // 2 + 1

    @property
    def form(self) -> tuple[int, int, bool]:
        return self.window, self.hop, self.root

    def frame_count(self, samples: Any) -> Any:
        return -(-(samples + self.overlap) // self.hop)

    def tail_padding(self, samples: int) -> int:
        return self.frame_count(samples) * self.hop - samples

    def _analysis_window(self, like: Tensor) -> Tensor:
        window = torch.hann_window(self.window, dtype=like.dtype, device=like.device)
        return window.sqrt() if self.root else window

    def windows(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The periodic Hann window, and the synthesis window that inverts it."""
        analysis = self._analysis_window(like)
        energy = pad(analysis.square(), (0, -self.window % self.hop)).view(-1, self.hop)
        return analysis, analysis / energy.sum(0).repeat(len(energy))[: self.window]

    def analyse(self, samples: Tensor, window: Tensor) -> Tensor:
        """The frames that lie wholly inside ``samples``, as ``(..., freq, time)``."""
        frames = samples.unfold(-1, self.window, self.hop)
        if not is_untracked(samples) or frames.numel() < 2 * PIECE_SAMPLES:
            return torch.fft.rfft(frames * window).mT
        # Faulting in two large temporaries would take longer than the transform.
        x = recycling.empty(samples, (*frames.shape[:-1], self.bins), samples.dtype.to_complex())
        step = max(1, PIECE_SAMPLES * frames.shape[-2] // frames.numel())
        for piece, place in zip(frames.split(step, -2), x.split(step, -2), strict=True):
            place.copy_(torch.fft.rfft(piece * window))
        return x.mT

    def synthesise(self, spectrogram: Tensor, window: Tensor) -> Tensor:
        """Overlap-add; the last ``overlap`` samples still lack the frames that follow."""
        spectra, count = spectrogram.mT, spectrogram.shape[-1]
        if count == 1:
            return torch.fft.irfft(spectra, self.window)[..., 0, :] * window
        if spectra.ndim == 4 and is_bare_cuda(spectra):
            return one_pass.overlap_add(torch.fft.irfft(spectra, self.window), window, self.hop)
        weights, step = window.split(self.hop), count
        total = spectra.real.new_zeros(*spectra.shape[:-2], count + len(weights) - 1, self.hop)
        if is_untracked(spectra) and spectra.numel() > PIECE_SAMPLES:
            step = max(1, PIECE_SAMPLES * count // (2 * spectra.numel()))
        for number, piece in enumerate(spectra.split(step, -2)):
            parts = torch.fft.irfft(piece, self.window).split(self.hop, -1)
            for at, (part, weight) in enumerate(zip(parts, weights, strict=True), number * step):
                total[..., at : at + part.shape[-2], : len(weight)].addcmul_(part, weight)
        return total.flatten(-2)[..., : count * self.hop + self.overlap]

    def __call__(self, waveform: Tensor, frames: int | None = None) -> Tensor:
        """``frames`` asks for more than cover the waveform."""
        samples, window = waveform.shape[-1], self._analysis_window(waveform)
        frames = self.frame_count(samples) if frames is None else frames
        if waveform.ndim == 3 and is_bare_cuda(waveform):
            windowed = one_pass.windowed_frames(waveform, window, self.hop, frames)
            return torch.fft.rfft(windowed).permute(0, 2, 3, 1)
        return self.analyse(pad(waveform, (self.overlap, frames * self.hop - samples)), window)

    def inverse(self, spectrogram: Tensor, samples: int) -> Tensor:
        waveform = self.synthesise(spectrogram, self.windows(spectrogram.real)[1])
        return waveform[..., self.overlap : self.overlap + samples]
