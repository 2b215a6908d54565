"""Calls whose outputs were stored with commit 84c1cfc. They use only what that commit offered."""

import numpy as np
import torch

import torch_bf


def waveform(seed=0, samples=5000, channels=3):
    """From NumPy's frozen generator, so that no upgrade changes it."""
    random = np.random.RandomState(seed)
    talker = random.standard_normal(samples) * (np.arange(samples) % 1600 > 900)
    microphones = np.stack([np.roll(talker, channel) for channel in range(channels)])
    return torch.from_numpy(0.1 * microphones + 0.02 * random.standard_normal(microphones.shape))


def _spectrogram(seed):
    window = torch.hann_window(4, dtype=torch.float64)
    return torch.stft(waveform(seed)[:, 500:1200], 4, 12, window=window, return_complex=True)


def module_outputs():
    x, noise = _spectrogram(0), _spectrogram(1)
    scm, mask = torch_bf.functional.spatial_covariance(noise), noise[0].abs().mul(9).tanh()
    sources = {"known": {"noise_scm": scm}, "masked": {"noise_mask": mask}, "blind": {}}
    outputs = {}
    for source, arguments in sources.items():
        for name in ("ModPMWF", "GEVMVDR", "URMWF", "HybridMWF"):
            outputs[f"{name}-{source}"] = getattr(torch_bf, name)()(x, **arguments)
        for name in ("PMWF", "SDWMWF"):
            outputs[f"{name}-{source}"] = getattr(torch_bf, name)()(
                x, speech_mask=1 - mask, **arguments
            )
    outputs["OnlineICE"] = torch_bf.OnlineICE(sources=2, loading=1e-2)(x)
    outputs["RecursiveSCM"] = torch_bf.RecursiveSCM()(x, mask)[:, -1]
    outputs["SpeechPresenceTracker"] = torch_bf.SpeechPresenceTracker()(x)[0]
    outputs["estimate_noise_scm"] = torch_bf.functional.estimate_noise_scm(x)
    return outputs


def preset_outputs():
    return {
        f"{name}-{source}": torch_bf.Enhancer.from_preset(name, 16000, reference_channel=1)(
            waveform(), waveform(1) / 5 if source == "recording" else source
        )[::5].clone()
        for name in ("tuned", "paper")
        for source in ("auto", "online", "recording")
    }


def stored_output(enhancer):
    return enhancer(waveform().float(), "online")[..., ::5].detach().clone()
