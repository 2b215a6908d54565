"""Presets: settings as curves over frequency in Hz, with forgetting as time constants in seconds.

A curve is interpolated to the bins of any sample rate, and holds its last value above its range.
"""

import json
from importlib import resources
from typing import Any

import numpy as np

from torch_bf.audio.stft import STFT
from torch_bf.audio.storage import build_beamformer
from torch_bf.modules.base import Beamformer

PRESETS = ("tuned", "paper")
FORMAT_VERSION = 1
FORGETTING = ("beta", "ur_beta", "dereverb_beta", "alpha", "smoothing")
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "mod-pmwf": ("ModPMWF", {}),
    "gev-mvdr": ("GEVMVDR", {}),
    "ur-mwf": ("URMWF", {}),
    "hybrid": ("HybridMWF", {}),
    "isce": ("OnlineICE", {"sources": 1}),
    "imce": ("OnlineICE", {"sources": 2}),
}


def build_method(method: str, **config: Any) -> Beamformer:
    """A beamformer by its name on the command line."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, found {method!r}")
    class_name, defaults = METHODS[method]
    return build_beamformer(class_name, {**defaults, **config})


def build(name: str, sample_rate: int, common: dict[str, Any]) -> Beamformer:
    if name not in PRESETS:
        raise ValueError(f"the preset must be one of {', '.join(PRESETS)}, found {name!r}")
    if name == "paper":  # The defaults are the paper's, and the hop is 5 ms at every rate.
        return build_beamformer("ModPMWF", common)
    preset = json.loads(resources.files("torch_bf.presets").joinpath(f"{name}.json").read_text())
    stft = STFT(sample_rate)
    frequencies = np.arange(stft.bins) * sample_rate / stft.window

    def settings(curves: dict[str, list[float]]) -> dict[str, Any]:
        values = {}
        for key, curve in curves.items():
            value, setting = (
                np.interp(frequencies, preset["hertz"], curve),
                key.removesuffix("_seconds"),
            )
            values[setting] = value if setting == key else np.exp(-stft.hop / sample_rate / value)
        return values

    config = {**settings(preset["settings"]), "tracker": settings(preset["tracker"])}
    return build_beamformer(preset["class"], {**config, **common})


def describe(beamformer: Any, stft: STFT, sample_rate: int, knots: int = 33) -> dict[str, Any]:
    """A trained beamformer as a preset, each curve averaged around evenly spaced knots."""
    frequencies = np.arange(stft.bins) * sample_rate / stft.window
    hertz = np.linspace(0, frequencies[-1], knots)
    weights = np.maximum(0, 1 - np.abs(frequencies - hertz[:, None]) / hertz[1])

    def curves(module: Any) -> dict[str, list[float]]:
        result = {}
        for name, setting in module.settings.items():
            value = np.broadcast_to(setting().detach().cpu().numpy(), stft.bins)
            if name in FORGETTING:
                name, value = f"{name}_seconds", -stft.hop / sample_rate / np.log(value)
            mean = np.exp(weights @ np.log(value + 1e-12) / weights.sum(1))
            result[name] = [float(f"{number:.4g}") for number in mean]
        return result

    return {
        "format_version": FORMAT_VERSION,
        "class": type(beamformer).__name__,
        "hertz": hertz.tolist(),
        "settings": curves(beamformer),
        "tracker": curves(beamformer.tracker),
    }
