"""Losses in dB, one per item, on ``(batch, channel, time)``. A silent target scores 0."""

import torch
from torch import Tensor

from torch_bf import metrics
from torch_bf.pipeline.stft import STFT
from torch_bf.training.disturbance import disturbance
from torch_bf.training.recogniser import encode

__all__ = ["perceptual", "recogniser", "segmental", "si_sdr", "snr", "spectral"]

NAMES = ("si_sdr", "snr", "spectral", "segmental", "recogniser", "perceptual")
# A perfect estimate scores −80 dB and not −∞.
_FLOOR = 1e-8
_COMPRESSION = 0.3
_SPEECH_LEVEL = 0.05  # Root mean square.


def _energy(signal: Tensor) -> Tensor:
    return signal.square().sum(-1)


def _normalised(estimate: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel in units of the target's energy, and whether the target has any."""
    energy = _energy(target).detach()
    heard = energy > torch.finfo(energy.dtype).tiny ** 0.8
    scale = torch.where(heard, energy.rsqrt(), 0)[..., None]
    return estimate * scale, target * scale, heard


def _mean_db(error: Tensor, signal: Tensor | float, heard: Tensor) -> Tensor:
    ratio = 10 * ((error + _FLOOR) / (signal + _FLOOR)).log10()
    return torch.where(heard, ratio, 0).sum(-1) / heard.sum(-1).clamp(min=1)


def snr(estimate: Tensor, target: Tensor) -> Tensor:
    """Minus the signal-to-noise ratio, ``(batch,)``, as a mean over the channels."""
    estimate, target, heard = _normalised(estimate, target)
    return _mean_db(_energy(estimate - target), 1.0, heard)


def si_sdr(estimate: Tensor, target: Tensor) -> Tensor:
    """Minus the scale-invariant signal-to-distortion ratio, likewise."""
    estimate, target, heard = _normalised(estimate, target)
    projection = (estimate * target).sum(-1, keepdim=True) * target
    return _mean_db(_energy(estimate - projection), _energy(projection), heard)


def spectral(estimate: Tensor, target: Tensor, stft: STFT) -> Tensor:
    """The relative error of magnitudes raised to 0.3, which weighs quiet parts as hearing does.

    ``stft`` is an enhancer's ``stft``.
    """
    estimate, target, heard = _normalised(estimate, target)

    def compressed(waveform: Tensor) -> Tensor:
        x = stft(waveform).mT
        power = x.real.square() + x.imag.square()
        floor = _FLOOR**1.25
        return ((power + floor) ** (_COMPRESSION / 2) - floor ** (_COMPRESSION / 2)).flatten(-2)

    wanted = compressed(target)
    return _mean_db(_energy(compressed(estimate) - wanted), _energy(wanted), heard)


def perceptual(estimate: Tensor, target: Tensor, sample_rate: int) -> Tensor:
    """The audible error, by a model like PESQ's. Use it beside a loss that holds the waveform."""
    estimate, target, heard = _normalised(estimate, target)
    with torch.autocast(target.device.type, enabled=False):
        found = disturbance(estimate.flatten(0, -2), target.flatten(0, -2), sample_rate)
    return _mean_db(found.view(heard.shape).square(), 1.0, heard)


def segmental(d_hat: Tensor, v_hat: Tensor, d: Tensor, sample_rate: int) -> Tensor:
    """Minus the mean of SegDIR and SegDDR: SegDIR alone rewards distortion.

    ``d_hat`` and ``v_hat`` are the desired signal ``d`` and the interference after the filters.
    """
    interference = metrics.seg_dir(d_hat, v_hat, d, sample_rate=sample_rate)
    return -(interference + metrics.seg_ddr(d, d_hat, sample_rate=sample_rate)) / 2


def recogniser(
    estimate: Tensor, target: Tensor, sample_rate: int, name: str = "openai/whisper-tiny"
) -> Tensor:
    """The relative error of a recogniser's encoder outputs. It needs the ``asr`` extra.

    ``name`` is a Hugging Face model or its folder: a Whisper, or an encoder of waveforms such as
    wav2vec2, HuBERT or WavLM. Both signals are scaled so that the target has a usual level.
    """
    estimate, target, heard = _normalised(estimate, target)
    gain = _SPEECH_LEVEL * target.shape[-1] ** 0.5
    with torch.no_grad():
        wanted = encode(name, gain * target.flatten(0, -2), sample_rate).flatten(1)
    found = encode(name, gain * estimate.flatten(0, -2), sample_rate).flatten(1)
    error, size = (_energy(part).view(heard.shape) for part in (found - wanted, wanted))
    return _mean_db(error, size, heard)
