"""Noise SCMs from waveforms: from a recording of the noise, or from the recording to enhance."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bf import functional
from torch_bf.modules.sums import estimate_noise_scm
from torch_bf.pipeline.stft import STFT, sanitised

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
        self.waveform, self._scms = waveform, dict[tuple[object, ...], Tensor]()

    def scm(self, stft: STFT) -> Tensor:
        if stft.key not in self._scms:
            self._scms[stft.key] = recorded_scm(stft, self.waveform)
        return self._scms[stft.key]


NoiseSource = str | NoiseRecording | list[NoiseRecording]


class Noise(NamedTuple):
    """A mode, a recording, or a recording per item. ``"auto"`` needs the input's excerpts.

    ``is_whole`` says that those are all of the input.
    """

    source: NoiseSource
    excerpts: Tensor | None = None
    is_whole: bool = False

    def of_items(self, items: Tensor, on_host: list[int]) -> "Noise":
        source = [self.source[n] for n in on_host] if isinstance(self.source, list) else self.source
        return Noise(source, None if self.excerpts is None else self.excerpts[items])

    def recorded_scm(self, stft: STFT) -> Tensor | None:
        if isinstance(self.source, list):
            return torch.stack([recording.scm(stft) for recording in self.source])
        return None if isinstance(self.source, str) else self.source.scm(stft)

    def scm(self, stft: STFT, backend: str = "auto", x: Tensor | None = None) -> Tensor | None:
        """``(..., freq, channel, channel)``, or None where the noise is to be tracked.

        ``x`` is the input's spectrogram, if the caller has it.
        """
        if self.source != "auto" or self.excerpts is None:
            return self.recorded_scm(stft)
        x = x if x is not None and self.is_whole else stft(self.excerpts)
        return estimate_noise_scm(x, "torch" if backend == "torch" else "auto")


TRACKED = Noise("online")
