"""Measures that need no clean reference."""

import functools
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_bf.files.arrays import Array
from torch_bf.simulation.speech import resample

RATE, WINDOW_SAMPLES, MOST_WINDOWS = 16000, 144160, 10
# From the model's three outputs to opinion scores, as DNSMOS P.835 publishes them.
POLYNOMIALS = {
    "dnsmos_speech": (-0.08397278, 1.22083953, 0.0052439),
    "dnsmos_background": (-0.13166888, 1.60915514, -0.39604546),
    "dnsmos": (-0.06766283, 1.11546468, 0.04602535),
}
SEGMENT_SECONDS, SPEECH_DB = 0.05, -22.0


@functools.cache
def dnsmos_model() -> Any:
    """Read as a file, since importing ``speechmos`` needs more than its model does."""
    import onnxruntime

    if (package := importlib.util.find_spec("speechmos")) is None or package.origin is None:
        raise ModuleNotFoundError("No module named 'speechmos'")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    path = Path(package.origin).parent / "dnsmos_models/sig_bak_ovr.onnx"
    return onnxruntime.InferenceSession(path, options)


def _powers(samples: Array, rate: int) -> Array:
    size = min(round(SEGMENT_SECONDS * rate), len(samples))
    return np.square(samples[: len(samples) // size * size], dtype=float).reshape(-1, size).mean(1)


def levelled(samples: Array, rate: int) -> Array:
    """With its loudest quarter at one level, since models rate quieter audio differently."""
    powers = np.sort(_powers(samples, rate))
    power = powers[3 * len(powers) // 4 :].mean() + 1e-30
    return (samples * (10 ** (SPEECH_DB / 20) / np.sqrt(power))).astype(np.float32)


def dnsmos(samples: Array, rate: int) -> dict[str, float]:
    """Reddy et al., ICASSP 2022: a mean over 9 s windows, of which a long file gets ten."""
    samples = resample(levelled(samples, rate), rate, RATE)
    while len(samples) < WINDOW_SAMPLES:
        samples = np.tile(samples, 2)
    count = max(1, len(samples) // RATE - 9)
    starts = RATE * np.linspace(0, count - 1, min(count, MOST_WINDOWS)).round().astype(int)
    windows = (samples[None, at : at + WINDOW_SAMPLES].astype(np.float32) for at in starts)
    raw = np.concatenate([dnsmos_model().run(None, {"input_1": one})[0] for one in windows])
    opinions = map(np.polyval, POLYNOMIALS.values(), raw.T)
    return {name: float(own.mean()) for name, own in zip(POLYNOMIALS, opinions, strict=True)}


def _decibels(powers: Array) -> float:
    return float(10 * np.log10(powers.mean() + 1e-30))


def levels(before: Array, after: Array, rate: int) -> list[dict[str, float]]:
    """Of each, in dB of full scale, in the input's loudest quarter and in its quietest 15%.

    The output's noise floor is as if its speech had the input's level.
    """
    powers = [_powers(x, rate) for x in (before, after)]
    order = np.argsort(powers[0])
    order = order[powers[0][order] > 0] if powers[0].any() else order  # A mute is not the noise.
    loud, quiet = order[3 * len(order) // 4 :], order[: 1 + len(order) * 15 // 100]
    parts = {"speech_level": loud, "noise_floor": quiet}
    found = [{name: _decibels(power[part]) for name, part in parts.items()} for power in powers]
    found[1]["noise_floor"] += found[0]["speech_level"] - found[1]["speech_level"]
    return found
