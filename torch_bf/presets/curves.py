"""Presets of one beamformer: curves over frequency in Hz, with forgetting in seconds.

A curve is interpolated to the bins of any sample rate, and holds its last value above its range.
"""

import json
import math
import os
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from torch_bf.files.text import read_text
from torch_bf.modules.base import Beamformer
from torch_bf.pipeline.stft import STFT
from torch_bf.storage import BEAMFORMERS, build_beamformer

# NumPy's exponential is not the default, since its last bit depends on the CPU.
Exponential = Callable[[float], float]
FORMAT_VERSION = 1
FORGETTING = ("beta", "ur_beta", "dereverb_beta", "slow_beta", "alpha", "smoothing")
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


def read(name: str | os.PathLike[str]) -> dict[str, Any]:
    if name == "tuned":
        return json.loads(resources.files("torch_bf.presets").joinpath("tuned.json").read_text())
    if not os.path.isfile(name):
        raise ValueError(
            "the preset must be one of offline, live, tuned, paper or a preset.json from "
            f"torch-bf fit, found {os.fspath(name)!r}"
        )
    try:
        preset = json.loads(read_text(Path(name)))
        version = preset["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ValueError(
            f"{name} is not a preset.json ({error}); a saved enhancer goes to --model"
        ) from error
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{name} has format_version {version}, and this torch_bf reads {FORMAT_VERSION}"
        )
    return preset


def settings_at(
    preset: dict[str, Any], stft: STFT, sample_rate: int, exp: Exponential = math.exp
) -> dict[str, Any]:
    frequencies = np.arange(stft.bins) * sample_rate / stft.window

    def settings(curves: dict[str, list[float]]) -> dict[str, Any]:
        values = {}
        for key, curve in curves.items():
            value = np.interp(frequencies, preset["hertz"], curve)
            setting = key.removesuffix("_seconds")
            values[setting] = (
                value if setting == key else [*map(exp, -stft.hop / sample_rate / value)]
            )
        return values

    tracker = {**settings(preset["tracker"]), **preset.get("tracker_options", {})}
    return {**settings(preset["settings"]), **preset.get("options", {}), "tracker": tracker}


def build(
    name: str | os.PathLike[str],
    sample_rate: int,
    common: dict[str, Any],
    exp: Exponential = math.exp,
) -> Beamformer:
    """The beamformer of a preset that has only one."""
    if name == "paper":  # The defaults are the paper's, and the hop is 5 ms at every rate.
        return build_beamformer("ModPMWF", common)
    preset = read(name)
    try:
        config, class_name = (
            settings_at(preset, STFT(sample_rate), sample_rate, exp),
            preset["class"],
        )
        BEAMFORMERS[class_name]
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"the preset {name} is incomplete or damaged: {error!r}") from error
    return build_beamformer(class_name, {**config, **common})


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

    config, tracker = beamformer.config(), curves(beamformer.tracker)
    if config["tracker"] is None:  # The default tracker uses the beamformer's alpha.
        tracker["alpha_seconds"] = curves(beamformer)["alpha_seconds"]
    return {
        "format_version": FORMAT_VERSION,
        "class": type(beamformer).__name__,
        "hertz": hertz.tolist(),
        "settings": curves(beamformer),
        "tracker": tracker,
        "options": {name: config[name] for name in ("guard", "iterations") if name in config},
        "tracker_options": {n: getattr(beamformer.tracker, n) for n in ("warmup", "recovery")},
    }
