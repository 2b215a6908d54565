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
LONG_SECONDS = 0.064  # The usual window where the latency is set apart.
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
            return recycling.empty(waveform, waveform.shape, waveform.dtype).copy_(waveform)
    return torch.where(waveform.abs() < LOUDEST, waveform, 0)


def _hann(size: int, like: Tensor) -> Tensor:
    return torch.hann_window(size, dtype=like.dtype, device=like.device)


class STFT:
    """``root`` takes the square root of the Hann window, which suits a hop of half of it.

    With a ``latency``, the window rises slowly and falls within that many samples, and only those
    last samples of a frame are synthesised (Mauler and Martin, EUSIPCO 2007).
    """

    def __init__(
        self,
        sample_rate: int,
        window: int | None = None,
        hop: int | None = None,
        root: bool = False,
        latency: int | None = None,
    ) -> None:
        self.root, self.is_asymmetric = root, latency is not None
        usual_hop = max(1, round(HOP_SECONDS * sample_rate))
        if latency is not None:
            latency = check_count("latency, in samples,", latency, 2)
            hop = latency // (2 if latency <= 2 * usual_hop else 4) or 1 if hop is None else hop
            usual_window = max(latency, 2 * round(LONG_SECONDS / 2 * sample_rate))
            window = usual_window if window is None else window
        elif hop is None:
            hop = usual_hop if window is None else max(1, window // HOPS_PER_WINDOW)
        self.hop = check_count("hop", hop, 1)
        window = HOPS_PER_WINDOW * hop if window is None else window
        self.window = check_count("window (twice the hop)", window, 2 * hop)
        self.latency = self.window if latency is None else latency
        if not 2 * hop <= self.latency <= self.window:
            raise ValueError(
                f"latency must lie between two hops and the window, {2 * hop} and {self.window} "
                f"samples, found {latency}"
            )
        # Of a frame's samples before its last hop: those analysed, and those synthesised.
        self.overlap, self.delay = self.window - self.hop, self.latency - self.hop
        self.bins = self.window // 2 + 1

    @property
    def form(self) -> tuple[int, int, bool]:
        return self.window, self.hop, self.root

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that build it again."""
        latency = {"latency": self.latency} if self.is_asymmetric else {}
        return {"window": self.window, "hop": self.hop, "root": self.root, **latency}

    @property
    def key(self) -> tuple[Any, ...]:
        return tuple(self.options.values())

    def frame_count(self, samples: Any) -> Any:
        return -(-(samples + self.delay) // self.hop)

    def tail_padding(self, samples: int) -> int:
        return self.frame_count(samples) * self.hop - samples

    def _analysis_window(self, like: Tensor) -> Tensor:
        if self.is_asymmetric:
            falling = self.latency // 2
            rising = self.window - falling
            rise, fall = (_hann(2 * half, like).sqrt() for half in (rising, falling))
            return torch.cat([rise[:rising], fall[falling:]])
        window = _hann(self.window, like)
        return window.sqrt() if self.root else window

    def windows(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The analysis window, and its inverse over a frame's last ``latency`` samples."""
        analysis = synthesis = self._analysis_window(like)
        last = analysis[-self.latency :]
        if self.is_asymmetric:
            synthesis = _hann(self.latency, like) / last.clamp(min=1e-6)
        energy = pad(last * synthesis, (0, -self.latency % self.hop)).view(-1, self.hop)
        return analysis, synthesis / energy.sum(0).repeat(len(energy))[: self.latency]

    def _frames(self, spectra: Tensor) -> Tensor:
        return torch.fft.irfft(spectra, self.window)[..., -self.latency :]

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
        """Overlap-add; the last ``delay`` samples still lack the frames that follow."""
        spectra, count = spectrogram.mT, spectrogram.shape[-1]
        if count == 1:
            return self._frames(spectra)[..., 0, :] * window
        if spectra.ndim == 4 and is_bare_cuda(spectra):
            return one_pass.overlap_add(self._frames(spectra), window, self.hop)
        weights, step = window.split(self.hop), count
        total = spectra.real.new_zeros(*spectra.shape[:-2], count + len(weights) - 1, self.hop)
        if is_untracked(spectra) and spectra.numel() > PIECE_SAMPLES:
            step = max(1, PIECE_SAMPLES * count // (2 * spectra.numel()))
        for number, piece in enumerate(spectra.split(step, -2)):
            parts = self._frames(piece).split(self.hop, -1)
            for at, (part, weight) in enumerate(zip(parts, weights, strict=True), number * step):
                total[..., at : at + part.shape[-2], : len(weight)].addcmul_(part, weight)
        return total.flatten(-2)[..., : count * self.hop + self.delay]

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
        return waveform[..., self.delay : self.delay + samples]
