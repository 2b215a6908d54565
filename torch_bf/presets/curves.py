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

from torch_bf.files.limits import check_among, check_version
from torch_bf.files.text import read_text
from torch_bf.modules.base import Beamformer
from torch_bf.modules.estimators import SpeechPresenceTracker
from torch_bf.modules.noise_based import NoiseBasedBeamformer
from torch_bf.modules.settings import FORGETTING
from torch_bf.pipeline.stft import STFT
from torch_bf.storage import BEAMFORMERS, build_beamformer

# NumPy's exponential is not the default, since its last bit depends on the CPU.
Exponential = Callable[[float], float]
FORMAT_VERSION = 2  # It adds the framing and the noise source to version 1.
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
    check_among("method", [method], METHODS)
    class_name, defaults = METHODS[method]
    return build_beamformer(class_name, {**defaults, **config})


def retimed(beamformer: Beamformer, sample_rate: int, stft: STFT) -> Beamformer:
    """One whose settings are per 5 ms, with the same time constants at another hop."""
    step, config = stft.hop / STFT(sample_rate).hop, beamformer.config()
    if step == 1:
        return beamformer
    if isinstance(beamformer, NoiseBasedBeamformer):
        default = {**beamformer.tracker.config(), "alpha": config["alpha"]}
        config["tracker"] = config["tracker"] or default
    for own in (config, config.get("tracker", {})):
        own |= {name: np.power(own[name], step).tolist() for name in FORGETTING if name in own}
        own |= {n: math.ceil(own[n] / step) for n in ("warmup", "recovery") if own.get(n)}
    return build_beamformer(type(beamformer).__name__, config)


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
    check_version(name, version, FORMAT_VERSION)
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
            is_plain = setting == key
            values[setting] = value if is_plain else [*map(exp, -stft.hop / sample_rate / value)]
        return values

    # These count the preset's own frames.
    usual = {name: SpeechPresenceTracker().config()[name] for name in ("warmup", "recovery")}
    frames = preset.get("hop_seconds", STFT(sample_rate).hop / sample_rate) * sample_rate / stft.hop
    given = usual | preset.get("tracker_options", {})
    counts = {name: max(1, round(n * frames)) if n else n for name, n in given.items()}
    tracker = {**settings(preset["tracker"]), **counts}
    return {**settings(preset["settings"]), **preset.get("options", {}), "tracker": tracker}


def _framing(preset: dict[str, Any], sample_rate: int, latency: int | None) -> STFT:
    """The preset's own in samples, or its window at another latency."""
    seconds = (preset.get(f"{name}_seconds") for name in ("window", "hop", "latency"))
    window, hop, own = (None if one is None else round(one * sample_rate) for one in seconds)
    if latency in (None, own):
        return STFT(sample_rate, window, hop, latency=own)
    return STFT(sample_rate, window, latency=latency)


def build(
    name: str | os.PathLike[str],
    sample_rate: int,
    common: dict[str, Any],
    exp: Exponential = math.exp,
    latency: int | None = None,
) -> tuple[Beamformer, STFT, str]:
    """The beamformer of a preset that has only one, its STFT and its usual noise source."""
    if name == "paper":  # The defaults are the paper's, and the hop is 5 ms at every rate.
        stft = STFT(sample_rate, latency=latency)
        if latency is None:
            return build_beamformer("ModPMWF", common), stft, "auto"
        config = retimed(build_beamformer("ModPMWF", {}), sample_rate, stft).config()
        return build_beamformer("ModPMWF", config | common), stft, "auto"
    preset = read(name)
    try:
        stft, class_name = _framing(preset, sample_rate, latency), preset["class"]
        config = settings_at(preset, stft, sample_rate, exp)
        BEAMFORMERS[class_name]
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"the preset {name} is incomplete or damaged: {error!r}") from error
    return build_beamformer(class_name, {**config, **common}), stft, preset.get("noise", "auto")


def time_constant(forgetting: np.ndarray, hop_seconds: float) -> np.ndarray:
    return -hop_seconds / np.log(forgetting.clip(max=1 - 1e-12))


def describe(enhancer: Any) -> dict[str, Any]:
    """A trained enhancer of one beamformer as a preset."""
    beamformer, stft, sample_rate = enhancer.beamformer, enhancer.stft, enhancer.sample_rate
    hertz = np.arange(stft.bins) * sample_rate / stft.window

    def curves(module: Any) -> dict[str, list[float]]:
        result = {}
        for name, setting in module.settings.items():
            value = np.broadcast_to(setting().detach().cpu().numpy(), stft.bins)
            if name in FORGETTING:
                name, value = f"{name}_seconds", time_constant(value, stft.hop / sample_rate)
            result[name] = [float(f"{number:.6g}") for number in value]
        return result

    config, tracker = beamformer.config(), curves(beamformer.tracker)
    if config["tracker"] is None:  # The default tracker uses the beamformer's alpha.
        tracker["alpha_seconds"] = curves(beamformer)["alpha_seconds"]
    sizes = {name: size for name, size in stft.options.items() if name != "root"}
    framing = {f"{name}_seconds": size / sample_rate for name, size in sizes.items()}
    return {
        "format_version": FORMAT_VERSION,
        "class": type(beamformer).__name__,
        **framing,
        "noise": enhancer.noise,
        "hertz": hertz.tolist(),
        "settings": curves(beamformer),
        "tracker": tracker,
        "options": {name: config[name] for name in ("guard", "iterations") if name in config},
        "tracker_options": {n: getattr(beamformer.tracker, n) for n in ("warmup", "recovery")},
    }
