"""What the presets share: their short STFT, their guide and their networks."""

import dataclasses
import math
import numbers
from importlib import resources
from typing import Any

from torch import nn

from torch_bf import storage
from torch_bf.modules.checks import check_count
from torch_bf.modules.post_filter import PostFilterNetwork
from torch_bf.pipeline.stage import Stage
from torch_bf.pipeline.stft import STFT
from torch_bf.presets import curves

# The networks were trained on frames of twice this, and the guide's bins are then tuned's.
HOP_SECONDS = 0.01


def present(*stages: Stage | bool) -> list[Stage]:
    """Without those that a setting turned off."""
    return [stage for stage in stages if isinstance(stage, Stage)]


def short_stft(sample_rate: int, latency: int | None = None) -> STFT:
    """A shorter latency keeps the window, and so the bins that the networks know."""
    if (hop := int(HOP_SECONDS * sample_rate + 1e-9)) < 10:
        raise ValueError(f"this preset needs at least 1000 Hz, found {sample_rate}")
    if latency is None or check_count("latency, in samples,", latency, 2) >= 2 * hop:
        return STFT(sample_rate, 2 * hop, hop, root=True)
    return STFT(sample_rate, 2 * hop, latency // 2, root=True, latency=latency)


def long_stft(window_seconds: float, sample_rate: int) -> STFT:
    """With four hops in the nearest window whose FFT is fast."""
    sizes = [factor * 2**exponent for factor in (2, 3, 5) for exponent in range(16)]
    hop = min(sizes, key=lambda size: abs(math.log(4 * size / window_seconds / sample_rate)))
    return STFT(sample_rate, 4 * hop, hop)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _requirement(name: str, kind: Any, value: Any) -> tuple[bool, str]:
    """Whether a setting meets it, by its type and by the unit that its name ends in."""
    if kind is bool:
        return isinstance(value, bool), "True or False"
    if kind is int:
        return _is_number(value) and value == int(value) > 0, "a whole number above 0"
    if name.endswith("_db"):
        is_pair = isinstance(value, tuple | list) and len(value) == 2
        fits = is_pair and all(map(_is_number, value)) and value[0] != value[1]
        return fits, "two different numbers"
    if name.endswith(("_share", "_chance", "strength", "same_place")):
        return _is_number(value) and 0 <= value <= 1, "between 0 and 1"
    if name.endswith(("_seconds", "_degrees")):
        return _is_number(value) and value > 0, "a number above 0"
    return name != "mu" or (_is_number(value) and value >= 0), "at least 0"


class Checked:
    def __post_init__(self: Any) -> None:
        for field in dataclasses.fields(self):
            fits, wanted = _requirement(field.name, field.type, value := getattr(self, field.name))
            if not fits:
                raise ValueError(f"{field.name} must be {wanted}, found {value!r}")


def guide_settings(
    stft: STFT, sample_rate: int, warmup_seconds: float, recovery_seconds: float
) -> Any:
    """``tuned``, on the short STFT, and quicker to start."""
    config = curves.settings_at(curves.read("tuned"), stft, sample_rate)
    for name, seconds in (("warmup", warmup_seconds), ("recovery", recovery_seconds)):
        config["tracker"][name] = round(seconds * sample_rate / stft.hop)
    return config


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


def chosen_network(
    preset: str, network: nn.Module | bool, strength: float | None, shipped_strength: float
) -> tuple[nn.Module | None, float]:
    """The shipped one is frozen. Another is applied in full, unless ``strength`` says otherwise."""
    if network is True:
        network = shipped_network(preset).requires_grad_(False)
        strength = shipped_strength if strength is None else strength
    return None if network is False else network, 1.0 if strength is None else strength
