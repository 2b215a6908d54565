"""A speech recogniser's encoder as a differentiable function of a waveform."""

import functools
from typing import Any

import torch
from torch import Tensor, nn


@functools.cache
def _load(name: str) -> tuple[Any, Any]:
    try:
        import transformers
    except ModuleNotFoundError as error:
        raise ValueError(f"the recogniser loss needs 'torch-bf[asr]': {error}") from error
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            model = transformers.AutoModel.from_pretrained(name, dtype=torch.float32)
        extractor = transformers.AutoFeatureExtractor.from_pretrained(name)
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"cannot load the recogniser {name!r}: {error}") from error
    if model.config.model_type == "whisper":
        model = model.encoder
        model.all_positions = model.embed_positions.weight.detach().clone()
    elif model.main_input_name != "input_values":
        raise ValueError(
            f"{name!r} takes {model.main_input_name}, which has no gradient here; name a Whisper, "
            "or an encoder of waveforms such as wav2vec2, HuBERT or WavLM"
        )
    return model.eval().requires_grad_(False), extractor


def _log_mel(waveform: Tensor, extractor: Any) -> Tensor:
    """Whisper's features, for an even number of frames."""
    window = torch.hann_window(extractor.n_fft, dtype=waveform.dtype, device=waveform.device)
    x = torch.stft(
        waveform, extractor.n_fft, extractor.hop_length, window=window, return_complex=True
    )
    x = x[..., : (x.shape[-1] - 1) // 2 * 2]
    filters = torch.as_tensor(extractor.mel_filters.T).to(waveform)
    with torch.autocast(waveform.device.type, enabled=False):
        levels = (filters @ (x.real.square() + x.imag.square())).clamp(min=1e-10).log10()
    return (torch.maximum(levels, levels.amax((-2, -1), keepdim=True) - 8) + 4) / 4


def _whisper(encoder: Any, features: Tensor) -> Tensor:
    """With the position table cut to the clip, so that it does not run on 30 s of padding."""
    table = encoder.all_positions[: features.shape[-1] // 2].to(features.device)
    encoder.embed_positions = nn.Embedding.from_pretrained(table)
    encoder.config.max_source_positions = len(table)
    return encoder(features).last_hidden_state


def encode(name: str, waveform: Tensor, sample_rate: int) -> Tensor:
    """``(batch, frame, feature)`` from ``(batch, time)``."""
    model, extractor = _load(name)
    model, waveform = model.to(waveform.device), waveform.float()
    if sample_rate != extractor.sampling_rate:
        import torchaudio

        waveform = torchaudio.functional.resample(waveform, sample_rate, extractor.sampling_rate)
    if model.config.model_type != "whisper":
        if extractor.do_normalize:
            waveform = nn.functional.layer_norm(waveform, waveform.shape[-1:], eps=1e-7)
        return model(waveform).last_hidden_state.float()
    pieces = _log_mel(waveform, extractor).split(2 * len(model.all_positions), -1)
    return torch.cat([_whisper(model, piece) for piece in pieces], 1).float()
