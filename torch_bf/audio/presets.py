"""Presets: settings as curves over frequency in Hz, with forgetting as time constants in seconds.

A curve is interpolated to the bins of any sample rate, and holds its last value above its range.
"""

import json
import os
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from torch_bf.audio import storage
from torch_bf.audio.beamforming import Beamforming, PostFilter
from torch_bf.audio.echo import OfflineDereverberation
from torch_bf.audio.microphones import MicrophoneCheck, StandIn
from torch_bf.audio.offline import GuidedBeamforming, SlowFilter
from torch_bf.audio.restraint import LiveRestraint, OfflineRestraint
from torch_bf.audio.stage import Stage
from torch_bf.audio.stft import HOP_SECONDS, STFT
from torch_bf.audio.storage import build_beamformer
from torch_bf.files.text import read_text
from torch_bf.modules import WPE
from torch_bf.modules.base import Beamformer
from torch_bf.modules.post_filter import PostFilterNetwork

CHAINS = ("offline", "live")
PRESETS = (*CHAINS, "tuned", "paper")
STRENGTH = 0.9  # On training speakers, word error at this was no higher than without the network.
# Seconds at the start that the guide takes for noise, and in a window of its minimum search.
WARMUP_SECONDS, RECOVERY_SECONDS = 0.1, 0.75
SLOW_SECONDS = 1.0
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


def _read(name: str | os.PathLike[str]) -> dict[str, Any]:
    if name == "tuned":
        return json.loads(resources.files("torch_bf.presets").joinpath("tuned.json").read_text())
    if not os.path.isfile(name):
        raise ValueError(
            f"the preset must be one of {', '.join(PRESETS)} or a preset.json from torch-bf fit, "
            f"found {os.fspath(name)!r}"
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


def _config(preset: dict[str, Any], stft: STFT, sample_rate: int) -> dict[str, Any]:
    frequencies = np.arange(stft.bins) * sample_rate / stft.window

    def settings(curves: dict[str, list[float]]) -> dict[str, Any]:
        values = {}
        for key, curve in curves.items():
            value = np.interp(frequencies, preset["hertz"], curve)
            setting = key.removesuffix("_seconds")
            values[setting] = value if setting == key else np.exp(-stft.hop / sample_rate / value)
        return values

    tracker = {**settings(preset["tracker"]), **preset.get("tracker_options", {})}
    return {**settings(preset["settings"]), **preset.get("options", {}), "tracker": tracker}


def build(name: str | os.PathLike[str], sample_rate: int, common: dict[str, Any]) -> Beamformer:
    """The beamformer of a preset that has only one."""
    if name == "paper":  # The defaults are the paper's, and the hop is 5 ms at every rate.
        return build_beamformer("ModPMWF", common)
    preset = _read(name)
    try:
        config, class_name = _config(preset, STFT(sample_rate), sample_rate), preset["class"]
        storage.BEAMFORMERS[class_name]
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"the preset {name} is incomplete or damaged: {error!r}") from error
    return build_beamformer(class_name, {**config, **common})


def fast_length(samples: float) -> int:
    """The nearest length whose FFT is fast."""
    sizes = [factor * 2**exponent for factor in (2, 3, 5) for exponent in range(16)]
    return min(sizes, key=lambda size: abs(np.log(size / samples)))


def _guide(sample_rate: int, stft: STFT) -> dict[str, Any]:
    """``tuned``, on the chains' hop, and quicker to start."""
    config, per_second = _config(_read("tuned"), stft, sample_rate), sample_rate / stft.hop
    config["tracker"]["warmup"] = round(WARMUP_SECONDS * per_second)
    config["tracker"]["recovery"] = round(RECOVERY_SECONDS * per_second)
    return config


def _offline(
    sample_rate: int, stft: STFT, network: nn.Module | None, options: dict[str, Any]
) -> list[Stage]:
    learnable: Iterable[str] = options.pop("learnable", ())
    learnable = [learnable] if isinstance(learnable, str) else list(learnable)
    own, backend = ("mu", "least_gain"), options.get("backend", "auto")
    slow = SlowFilter(
        **{name: options.pop(name) for name in own if name in options},
        learnable=[name for name in learnable if name in (*own, "loading")],
        backend=backend,
    )
    wpe = WPE(
        taps=5,
        delay=2,
        iterations=2,
        loading=1e-3,
        floor=options.pop("floor", 1e-10),
        learnable=[name for name in learnable if name in ("loading", "floor")],
        backend="auto" if backend == "triton" else backend,
    )
    options["learnable"] = [name for name in learnable if name not in (*own, "floor")]
    guide: Any = build_beamformer(
        "HybridMWF", {**_guide(sample_rate, stft), "dereverb": 0.0, **options}
    )
    hop = fast_length(0.016 * sample_rate)
    return [
        MicrophoneCheck(),
        OfflineDereverberation(wpe, 4 * hop, hop, adapts=True),
        GuidedBeamforming(guide, slow, stft.hop, 2 * hop, network),
    ]


def _live(sample_rate: int, stft: STFT, options: dict[str, Any]) -> list[Stage]:
    slow = {"slow_beta": np.exp(-stft.hop / sample_rate / SLOW_SECONDS)}
    beamformer = build_beamformer("GuidedMWF", {**_guide(sample_rate, stft), **slow, **options})
    return [StandIn(*stft.form), Beamforming(beamformer, None, *stft.form, tracks=True)]


def shipped_network(preset: str) -> PostFilterNetwork:
    weights = resources.files("torch_bf.presets") / f"{preset}_network.safetensors"
    with resources.as_file(weights) as path:
        return storage.read_network(path)


def looking_ahead(ahead: int = 32) -> PostFilterNetwork:
    """Where the training of ``offline``'s network starts: ``live``'s, with a backward LSTM."""
    causal = shipped_network("live")
    network = PostFilterNetwork(**causal.config(), ahead=ahead)
    network.load_state_dict(causal.state_dict(), strict=False)
    return network


def build_chain(
    name: str,
    sample_rate: int,
    network: nn.Module | bool,
    strength: float | None,
    options: dict[str, Any],
) -> list[Stage]:
    """Both work on 20 ms frames, 10 ms apart. The shipped networks are frozen."""
    hop = int(2 * HOP_SECONDS * sample_rate + 1e-9)
    if hop < 10:
        raise ValueError(f"the preset {name!r} needs at least 1000 Hz, found {sample_rate}")
    stft = STFT(sample_rate, 2 * hop, hop, root=True)
    # The shipped network puts back the speech that the guide takes from a short clip.
    doubted = 1.0 if network is True else 2.0
    if network is True:
        network = shipped_network(name).requires_grad_(False)
        strength = STRENGTH if strength is None else strength
    own = None if network is False else network
    last = [] if own is None else [PostFilter(own, 1 if strength is None else strength, *stft.form)]
    if name == "live":
        return [*_live(sample_rate, stft, options), *last, LiveRestraint(*stft.form)]
    first = _offline(sample_rate, stft, own, dict(options))
    return [*first, *last, OfflineRestraint(*stft.form, doubted)]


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
