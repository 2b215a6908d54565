"""Voices that read speech lacks, made from it: whispered, shouted, sung and laughing."""

import numpy as np
import torch

from torch_bf.files.arrays import Array
from torch_bf.simulation.acoustics import with_unit_power

STYLES = ("spoken", "whispered", "shouted", "sung", "laughing")
FRAME_SECONDS = 0.032
# Quefrencies under this hold the vocal tract, and those above it the pitch.
TRACT_SECONDS = 0.0016


def _envelopes(samples: Array, rate: int) -> tuple[Array, Array]:
    """The vocal tract's magnitude, ``(freq, frame)``, and each frame's power."""
    size = 2 * round(FRAME_SECONDS * rate / 2)
    window = torch.hann_window(size, dtype=torch.float64)
    signal = torch.from_numpy(samples).double()
    magnitude = torch.stft(signal, size, window=window, return_complex=True).abs().numpy()
    cepstrum, kept = np.fft.irfft(np.log(magnitude + 1e-6), axis=0), round(TRACT_SECONDS * rate)
    cepstrum[kept : 1 - kept] = 0
    return np.exp(np.fft.rfft(cepstrum, axis=0).real), (magnitude**2).sum(0)


def _whispered(rng: np.random.Generator, samples: Array, rate: int) -> Array:
    tract = _envelopes(samples, rate)[0]
    hertz = np.linspace(0, rate / 2, len(tract))[:, None]
    breath = rng.standard_normal((*tract.shape, 2)) @ [1, 1j]
    x, size = torch.from_numpy(tract * breath * hertz / (hertz + 900)), 2 * len(tract) - 2
    window = torch.hann_window(size, dtype=torch.float64)
    return torch.istft(x, size, window=window, length=len(samples)).numpy()


def _shouted(rng: np.random.Generator, samples: Array) -> Array:
    """Higher, brighter and rougher. It ends early, since it is also faster."""
    places = np.arange(len(samples)) * rng.uniform(1.2, 1.6)
    higher = np.interp(places, np.arange(len(samples)), samples, right=0)
    brighter = with_unit_power(higher - rng.uniform(0.5, 0.9) * np.roll(higher, 1))
    return np.tanh(brighter * rng.uniform(0.1, 0.6))


def _vowel(
    rng: np.random.Generator, tract: Array, pitch: Array, breathiness: float, rate: int
) -> Array:
    """Harmonics of ``pitch``, in Hz at each sample, and breath, both through one vocal tract."""
    wander = np.interp(np.arange(len(pitch)) * 60 / rate, np.arange(999), rng.standard_normal(999))
    phase = 2 * np.pi * np.cumsum(pitch * (1 + 0.02 * breathiness * wander)) / rate
    orders = np.arange(1, min(48, int(rate / 2 / pitch.max())) + 1)[:, None]
    source = with_unit_power(np.sin(orders * phase + rng.uniform(0, 7, orders.shape)).sum(0))
    spectrum = np.fft.rfft(source + breathiness * rng.standard_normal(len(pitch)))
    gains = np.interp(np.linspace(0, 1, len(spectrum)), np.linspace(0, 1, len(tract)), tract)
    return with_unit_power(np.fft.irfft(spectrum * gains, len(pitch)))


def _note(rng: np.random.Generator, tract: Array, register: float, rate: int) -> Array:
    time = np.arange(round(rng.uniform(0.3, 2.8) * rate)) / rate
    vibrato = rng.uniform(0, 0.6) * np.sin(2 * np.pi * rng.uniform(4.5, 7) * time)
    semitones = rng.integers(-5, 8) + vibrato - rng.uniform(0, 2) * np.exp(-time / 0.06)
    swell = np.minimum(1, np.minimum(time, time[::-1]) / rng.uniform(0.02, 0.15))
    pitch = register * 2 ** (semitones / 12)
    return swell * _vowel(rng, tract, pitch, rng.uniform(0.02, 0.25), rate)


def _bout(rng: np.random.Generator, tract: Array, register: float, rate: int) -> Array:
    """A run of short calls that fall in pitch and level."""
    time = np.arange(round(rng.uniform(0.6, 2.2) * rate)) / rate
    cycle = time * rng.uniform(3.5, 7) % 1
    calls = np.sin(np.pi * np.minimum(1, cycle / rng.uniform(0.45, 0.9))) ** rng.uniform(1, 3)
    octaves = rng.uniform(0.2, 0.9) - rng.uniform(0, 0.4) * time + rng.uniform(0, 0.35) * calls
    voice = _vowel(rng, tract, register * 2**octaves, rng.uniform(0.15, 1.5), rate)
    return voice * (calls + 0.03) * np.exp(-rng.uniform(0, 1) * time)


def in_style(rng: np.random.Generator, samples: Array, style: str, rate: int) -> Array:
    """As many samples, at unit power. Notes and laughs take their vowels from the speech."""
    if style == "spoken":
        return samples
    if style == "whispered":
        return with_unit_power(_whispered(rng, samples, rate))
    if style == "shouted":
        return with_unit_power(_shouted(rng, samples))
    tracts, power = _envelopes(samples, rate)
    vowels, register = np.flatnonzero(power >= np.quantile(power, 0.85)), rng.uniform(110, 380)
    parts: list[Array] = []
    while sum(map(len, parts)) < len(samples):
        make = _note if style == "sung" else _bout
        parts.append(np.zeros(round(max(0, rng.uniform(-0.2, 0.5)) * rate)))
        parts.append(rng.uniform(0.5, 1) * make(rng, tracts[:, rng.choice(vowels)], register, rate))
    return with_unit_power(np.concatenate(parts)[: len(samples)])
