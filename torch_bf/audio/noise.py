"""Noise SCMs from waveforms: from a recording of the noise, or from the recording to enhance."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_bf import functional
from torch_bf.audio.stft import STFT, sanitised
from torch_bf.modules.sums import estimate_noise_scm

NOISE_MODES = ("auto", "online")
# A long recording is judged by evenly spaced excerpts, which bounds time and memory.
EXCERPTS = 20
EXCERPT_FRAMES = 300
# Small enough for the CPU's cache, and fixed, so that rounding does not depend on the batch.
RECORDING_BLOCK_FRAMES = 100


def recorded_scm(stft: STFT, noise: Tensor) -> Tensor:
    """The mean over a noise recording's frames, without the padded ones at its ends."""
    noise = sanitised(noise)
    if noise.shape[-1] < stft.window:
        return functional.spatial_covariance(stft(noise))
    window, frames = stft.windows(noise)[0], (noise.shape[-1] - stft.overlap) // stft.hop
    step = (RECORDING_BLOCK_FRAMES if noise.is_cpu else 100 * RECORDING_BLOCK_FRAMES) * stft.hop
    scm = noise.new_zeros(())
    for start in range(0, frames * stft.hop, step):
        x = stft.analyse(noise[..., start : start + step + stft.overlap], window)
        scm = scm + functional.spatial_covariance(x) * (x.shape[-1] / frames)
    return scm


def excerpt_positions(stft: STFT, lengths: Tensor) -> Tensor:
    """Ascending sample positions, ``(..., budget)``; consecutive where a length is within it."""
    size = EXCERPT_FRAMES * stft.hop
    spacing = ((lengths[..., None, None] - size) // (EXCERPTS - 1)).clamp(min=size)
    starts = torch.arange(EXCERPTS, device=lengths.device)[:, None] * spacing
    return (starts + torch.arange(size, device=lengths.device)).flatten(-2)


def excerpts_of(stft: STFT, waveform: Tensor, lengths: Tensor | None) -> Tensor:
    """Any padding must be zeros."""
    if waveform.shape[-1] <= EXCERPTS * EXCERPT_FRAMES * stft.hop:
        return waveform
    if lengths is None:
        lengths = torch.full((), waveform.shape[-1], device=waveform.device)
    positions = excerpt_positions(stft, lengths)[..., None, :]
    return waveform.gather(-1, positions.expand(*waveform.shape[:-1], -1))


def excerpts_from(stft: STFT, chunks: Iterable[Tensor], samples: int) -> Tensor:
    """The same excerpts, of a recording that arrives in chunks."""
    positions, parts, start = excerpt_positions(stft, torch.tensor(samples)), [], 0
    for chunk in chunks:
        stop = start + chunk.shape[-1]
        first, last = torch.searchsorted(positions, torch.tensor([start, stop])).tolist()
        if last > first:
            parts.append(chunk[..., (positions[first:last] - start).to(chunk.device)])
        start = stop
    return torch.cat(parts, -1)


class NoiseRecording:
    """It remembers its SCM in each STFT, since a corpus often shares one."""

    def __init__(self, waveform: Tensor) -> None:
        self.waveform, self._scms = waveform, dict[tuple[int, int, bool], Tensor]()

    def scm(self, stft: STFT) -> Tensor:
        if stft.form not in self._scms:
            self._scms[stft.form] = recorded_scm(stft, self.waveform)
        return self._scms[stft.form]


NoiseSource = str | NoiseRecording | list[NoiseRecording]


class Noise:
    """A mode, a recording, or a recording per item. ``"auto"`` needs the input's excerpts.

    ``analysed`` holds their spectrogram in any STFT in which it is known already.
    """

    def __init__(self, source: NoiseSource, excerpts: Tensor | None = None) -> None:
        self.source, self.excerpts = source, excerpts
        self.analysed: dict[tuple[int, int, bool], Tensor] = {}

    def recorded_scm(self, stft: STFT) -> Tensor | None:
        if isinstance(self.source, list):
            return torch.stack([recording.scm(stft) for recording in self.source])
        return None if isinstance(self.source, str) else self.source.scm(stft)

    def scm(self, stft: STFT, backend: str = "auto") -> Tensor | None:
        """``(..., freq, channel, channel)``, or None where the noise is to be tracked."""
        if self.source == "auto" and self.excerpts is not None:
            x = self.analysed.get(stft.form)
            x = stft(sanitised(self.excerpts)) if x is None else x
            return estimate_noise_scm(x, "torch" if backend == "torch" else "auto")
        return self.recorded_scm(stft)
