"""Noise SCMs from waveforms: from a recording of the noise, or from the recording to enhance."""

import torch
from torch import Tensor

from torch_bf import functional
from torch_bf.audio.stft import STFT, sanitised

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
    step, scm = RECORDING_BLOCK_FRAMES * stft.hop, noise.new_zeros(())
    for start in range(0, frames * stft.hop, step):
        x = stft.analyse(noise[..., start : start + step + stft.overlap], window)
        scm = scm + functional.spatial_covariance(x) * (x.shape[-1] / frames)
    return scm


def excerpt_budget(stft: STFT) -> int:
    return EXCERPTS * EXCERPT_FRAMES * stft.hop


def excerpt_positions(stft: STFT, lengths: Tensor) -> Tensor:
    """Ascending sample positions, ``(..., budget)``; consecutive where a length is within it."""
    size = EXCERPT_FRAMES * stft.hop
    spacing = ((lengths[..., None, None] - size) // (EXCERPTS - 1)).clamp(min=size)
    starts = torch.arange(EXCERPTS, device=lengths.device)[:, None] * spacing
    return (starts + torch.arange(size, device=lengths.device)).flatten(-2)


def estimated_scm(stft: STFT, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
    """``noise="auto"``. Any padding must be zeros."""
    if waveform.shape[-1] > excerpt_budget(stft):
        if lengths is None:
            lengths = torch.full((), waveform.shape[-1], device=waveform.device)
        positions = excerpt_positions(stft, lengths)[..., None, :]
        waveform = waveform.gather(-1, positions.expand(*waveform.shape[:-1], -1))
    return functional.estimate_noise_scm(stft(sanitised(waveform)))
