"""Directions, one pair of microphones and one frequency at a time. Angles are in degrees."""

import numpy as np

from torch_bf.reference.beamformers import Array


def steering_vector(
    positions: Array, frequencies: Array, azimuth: float, elevation: float = 0
) -> Array:
    """``(freq, channel)``: a microphone nearer the source hears it sooner."""
    around, up = np.radians([azimuth, elevation])
    toward = [np.cos(around) * np.cos(up), np.sin(around) * np.cos(up), np.sin(up)]
    delays = -(positions @ toward) / 343
    return np.exp(-2j * np.pi * np.outer(frequencies, delays))


def diffuse_coherence(positions: Array, frequencies: Array) -> Array:
    """``sin(kd) / kd``, ``(freq, channel, channel)``."""
    distances = np.array([[np.linalg.norm(p - q) for q in positions] for p in positions])
    return np.array([np.sinc(2 * hertz * distances / 343) for hertz in frequencies])


def steered_beam(x: Array, steering: Array, noise_scm: Array) -> Array:
    """``y = a · (Φv⁻¹a)ᴴx / aᴴΦv⁻¹a``, for ``(channel, freq, time)``."""
    outputs = []
    for now, a, noise in zip(x.swapaxes(0, 1), steering, noise_scm, strict=True):
        w = np.linalg.solve(noise, a)
        outputs.append(np.outer(a, w.conj() @ now) / (a.conj() @ w).real)
    return np.stack(outputs, 1)


def gcc_phat(x: Array, mask: Array) -> Array:
    """``(channel, channel, lag)``, with no delay in the middle."""
    phases, weights = x / np.abs(x), mask / mask.sum(1, keepdims=True)
    pairs = [[(a * b.conj() * weights).sum(1) for b in phases] for a in phases]
    return np.fft.fftshift(np.fft.irfft(pairs), -1)


def srp_phat(steering: Array, x: Array, mask: Array) -> Array:
    """The mean power of a delay-and-sum beam on phases alone, for each direction."""
    phases, weights = x / np.abs(x), mask / mask.sum(1, keepdims=True)
    beams = [(a.T.conj()[..., None] * phases).mean(0) for a in steering]
    return np.array([(np.abs(beam) ** 2 * weights).sum(1).mean() for beam in beams])


def music(steering: Array, x: Array, mask: Array, sources: int) -> Array:
    """The mean over frequency of MUSIC's spectrum, each scaled to peak at 1."""
    spectra = []
    for now, weights, vectors in zip(x.swapaxes(0, 1), mask, steering.swapaxes(0, 1), strict=True):
        noise = np.linalg.eigh((now * weights) @ now.conj().T)[1][:, :-sources]
        spectrum = 1 / (np.abs(vectors.conj() @ noise) ** 2).sum(1)
        spectra.append(spectrum / spectrum.max())
    return np.mean(spectra, 0)
