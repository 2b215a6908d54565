"""Arrays, sound fields and noises, in NumPy alone. Signals are ``(channel, time)``."""

import numpy as np

from torch_bf.files.arrays import SOUND_SPEED, Array

EARLY_SECONDS = 0.05
_FIELD_POINTS = 257


def with_unit_power(signal: Array) -> Array:
    return signal / (np.sqrt(np.mean(signal**2)) or 1)


def convolve(signal: Array, responses: Array) -> Array:
    size = -(-(signal.shape[-1] + responses.shape[-1]) // 8192) * 8192
    spectrum = np.fft.rfft(signal, size) * np.fft.rfft(responses, size)
    return np.fft.irfft(spectrum, size)[..., : signal.shape[-1]]


def split_response(response: Array, sample_rate: int) -> Array:
    """The direct sound with the 50 ms after it, and the rest, stacked."""
    first = np.argmax((np.abs(response) >= 0.5 * np.abs(response).max()).any(0))
    early = np.arange(response.shape[1]) < first + round(EARLY_SECONDS * sample_rate)
    return np.stack([response * early, response * ~early])


def diffuse(signals: Array, positions: Array, sample_rate: int) -> Array:
    """Mix independent signals into a spherically isotropic field, of coherence ``sinc(2fd/c)``."""
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    frequencies = np.linspace(0, sample_rate / 2, _FIELD_POINTS)[:, None, None]
    values, vectors = np.linalg.eigh(np.sinc(2 * frequencies * distances / SOUND_SPEED))
    roots = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)
    taps = np.fft.fftshift(np.fft.irfft(roots, axis=0), 0)
    taps *= np.hanning(len(taps) + 1)[:-1, None, None]
    count = signals.shape[1]
    size = -(-(count + len(taps)) // 8192) * 8192
    filters = np.fft.rfft(taps.transpose(1, 2, 0).astype(np.float32), size)
    field = np.fft.irfft((filters * np.fft.rfft(signals.astype(np.float32), size)).sum(1), size)
    return field[:, len(taps) // 2 :][:, :count]


def coloured(
    rng: np.random.Generator, shape: tuple[int, int], slope: float, sample_rate: int
) -> Array:
    """Gaussian noise whose power falls as ``f^−slope`` above 100 Hz."""
    gains = np.maximum(np.fft.rfftfreq(shape[1], 1 / sample_rate), 100) ** (-slope / 2)
    return with_unit_power(np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) * gains, shape[1]))


def reverberation_time(response: Array, sample_rate: int) -> float:
    """T60 from the slope of Schroeder's decay curve between −5 and −25 dB."""
    energy = np.cumsum((response**2).sum(0)[::-1])[::-1]
    level = 10 * np.log10(np.maximum(energy / energy[0], 1e-30))
    fitted = np.flatnonzero((level < -5) & (level > -25))
    return float(-60 / np.polyfit(fitted / sample_rate, level[fitted], 1)[0])
