"""What the presets share: their short STFT, their guide and their networks."""

import math
from importlib import resources
from typing import Any

from torch import nn

from torch_bf import storage
from torch_bf.modules.post_filter import PostFilterNetwork
from torch_bf.pipeline.stft import STFT
from torch_bf.presets import curves

# The networks were trained on frames of twice this, and the guide's bins are then tuned's.
HOP_SECONDS = 0.01


def short_stft(sample_rate: int) -> STFT:
    if (hop := int(HOP_SECONDS * sample_rate + 1e-9)) < 10:
        raise ValueError(f"this preset needs at least 1000 Hz, found {sample_rate}")
    return STFT(sample_rate, 2 * hop, hop, root=True)


def long_stft(window_seconds: float, sample_rate: int) -> STFT:
    """With four hops in the nearest window whose FFT is fast."""
    sizes = [factor * 2**exponent for factor in (2, 3, 5) for exponent in range(16)]
    hop = min(sizes, key=lambda size: abs(math.log(4 * size / window_seconds / sample_rate)))
    return STFT(sample_rate, 4 * hop, hop)


def check_positive(settings: Any) -> None:
    for name, value in vars(settings).items():
        if name.endswith("_seconds") and not (isinstance(value, int | float) and value > 0):
            raise ValueError(f"{name} must be a number above 0, found {value!r}")


def guide_settings(sample_rate: int, warmup_seconds: float, recovery_seconds: float) -> Any:
    """``tuned``, on the short STFT, and quicker to start."""
    stft = short_stft(sample_rate)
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
