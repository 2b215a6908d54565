"""Noise fields in a room, at unit power: modelled, babble, or from recordings."""

import functools
from pathlib import Path

import numpy as np

from torch_bf.files.arrays import Array
from torch_bf.files.folders import audio_files
from torch_bf.simulation import acoustics, speech
from torch_bf.simulation.acoustics import with_unit_power
from torch_bf.simulation.config import SceneConfig
from torch_bf.simulation.rooms import Room

POINT_NOISES = ("point", "fan", "recorded-point")
BABBLE_VOICES = 6
SELF_NOISE_DB = -40.0


@functools.lru_cache(maxsize=8)
def recorded_kinds(folder: Path, start: float, stop: float) -> dict[str, list[Path]]:
    """A kind is a subfolder, or a file's name up to its last ``_``."""
    files: dict[str, list[Path]] = {}
    for path in audio_files(folder):
        parts = path.relative_to(folder).parts
        files.setdefault(parts[0] if parts[1:] else path.stem.rsplit("_", 1)[0], []).append(path)
    return speech.share_of(files, start, stop, f"{folder} has {len(files)} kinds of noise")


def _recording(rng: np.random.Generator, config: SceneConfig, count: int) -> Array:
    """Without a folder, this is coloured noise whose level jumps about."""
    rate = config.sample_rate
    if config.noise_folder is None:
        steps = rng.uniform(0.2, 1, count // (rate // 4) + 1).repeat(rate // 4)[:count]
        return acoustics.coloured(rng, (1, count), rng.uniform(0, 1.6), rate)[0] * steps
    kinds = list(recorded_kinds(config.noise_folder, *config.noise_kinds).values())
    speed = 1 + rng.uniform(-1, 1) * config.pitch
    return speech.utterance(rng, kinds[rng.integers(len(kinds))], count, rate, speed)


def _recorded_noise(
    rng: np.random.Generator, kind: str, config: SceneConfig, room: Room, count: int
) -> Array:
    rate, channels = config.sample_rate, len(room.microphones)
    # Far-apart excerpts of one recording stand for independent sources.
    source = _recording(rng, config, count + 2 * rate)
    shifts = (np.arange(channels) + rng.uniform(0, 0.5, channels)) / channels * len(source)
    signals = np.array([np.roll(source, int(shift))[:count] for shift in shifts])
    field = with_unit_power(acoustics.diffuse(signals, room.microphones, rate))
    if kind == "recorded":
        return field
    point = acoustics.convolve(_recording(rng, config, count + rate), room.responses[-1])
    return 0.3 * field + with_unit_power(point[:, rate:])


def _modelled_noise(
    rng: np.random.Generator, kind: str, room: Room, voices: list[list[Path]], count: int, rate: int
) -> Array:
    shape, time = (len(room.microphones), count), np.arange(count) / rate
    if kind == "babble":
        picks = rng.integers(len(voices), size=(shape[0], BABBLE_VOICES))
        crowds = [[speech.utterance(rng, voices[i], count, rate) for i in row] for row in picks]
        signals = np.array([with_unit_power(np.sum(crowd, axis=0)) for crowd in crowds])
    else:
        slope = 2.0 if kind == "traffic" else rng.uniform(0, 1.6)
        signals = acoustics.coloured(rng, shape, slope, rate)
    if kind == "traffic":
        signals *= 1 + 0.3 * np.sin(2 * np.pi * rng.uniform(0.1, 0.4) * time + rng.uniform(0, 7))
    field = with_unit_power(acoustics.diffuse(signals, room.microphones, rate))
    if kind not in POINT_NOISES:
        return field
    source = acoustics.coloured(rng, (1, count + rate), rng.uniform(0.5, 1.5), rate)[0]
    if kind == "fan":
        phase = 2 * np.pi * rng.uniform(80, 160) * np.arange(count + rate) / rate
        source += sum(np.sin(k * phase + rng.uniform(0, 7)) / k for k in range(1, 9))
    return 0.3 * field + with_unit_power(acoustics.convolve(source, room.responses[-1])[:, rate:])


def make_noise(
    rng: np.random.Generator,
    kind: str,
    config: SceneConfig,
    room: Room,
    voices: list[list[Path]],
    count: int,
) -> Array:
    """A point source stands at the room's last position."""
    if kind.startswith("recorded"):
        field = _recorded_noise(rng, kind, config, room, count)
    else:
        field = _modelled_noise(rng, kind, room, voices, count, config.sample_rate)
    hiss = 10 ** (SELF_NOISE_DB / 20) * rng.standard_normal(field.shape)
    return with_unit_power(with_unit_power(field) + hiss)
