"""A folder of speech, by speaker."""

import functools
import hashlib
from pathlib import Path

import numpy as np
import torch

from torch_bf.files.arrays import Array
from torch_bf.files.folders import audio_files
from torch_bf.files.recording import Recording
from torch_bf.files.text import read_text
from torch_bf.simulation.acoustics import with_unit_power

CLIPS = Path(__file__).parent / "clips"
SILENCE = 1e-3


def resample(samples: Array, rate: int, target: int) -> Array:
    if rate == target:
        return samples
    import torchaudio

    return torchaudio.functional.resample(torch.from_numpy(samples), rate, target).numpy()


def speaker_of(path: Path, root: Path) -> str:
    """The first folder under the root or, for a file in the root, its name up to ``-`` or ``_``."""
    parts = path.relative_to(root).parts
    return parts[0] if len(parts) > 1 else path.stem.replace("_", "-").split("-")[0]


def shuffled_speakers(names: set[str]) -> list[str]:
    """In an order that depends on nothing but the names."""
    return sorted(names, key=lambda name: hashlib.sha256(name.encode(errors="replace")).digest())


def share_of(
    files: dict[str, list[Path]], start: float, stop: float, found: str
) -> dict[str, list[Path]]:
    """The names in the share ``[start, stop)``. Disjoint shares are disjoint."""
    names = shuffled_speakers(set(files))
    chosen = [name for i, name in enumerate(names) if start <= (i + 0.5) / len(names) < stop]
    if not chosen:
        raise ValueError(f"{found}, none in the share [{start}, {stop})")
    return {name: files[name] for name in chosen}


@functools.lru_cache(maxsize=8)
def speakers(
    folder: Path | None,
    start: float,
    stop: float,
    only: tuple[str, ...] = (),
    without: tuple[str, ...] = (),
) -> dict[str, list[Path]]:
    """The files of a share of the speakers."""
    root = CLIPS if folder is None else folder
    files: dict[str, list[Path]] = {}
    for path in audio_files(root):
        files.setdefault(speaker_of(path, root), []).append(path)
    if missing := sorted(set(only) - set(files)):
        raise ValueError(f"{root} lacks the speakers {', '.join(missing)}")
    files = {name: files[name] for name in only or files if name not in without}
    return share_of(files, start, stop, f"{root} has {len(files)} speakers")


@functools.lru_cache(maxsize=8)
def transcripts(folder: Path | None) -> dict[str, str]:
    """By file stem, from ``transcripts.tsv`` or LibriSpeech's ``*.trans.txt``: an id, then text."""
    root = CLIPS if folder is None else folder
    lists = [*root.rglob("transcripts.tsv"), *root.rglob("*.trans.txt")]
    lines = [line.split(None, 1) for path in lists for line in read_text(path).splitlines()]
    return {parts[0]: parts[1].strip() for parts in lines if len(parts) == 2}


@functools.cache
def duration(path: Path) -> float:
    recording = Recording(path)
    return recording.frames / recording.sample_rate


def whole_utterance(path: Path, sample_rate: int) -> Array:
    """Without the silence at its ends, so that a turn's times are those of its speech."""
    samples, size = _load(path, sample_rate), sample_rate // 20
    power = (np.pad(samples, (0, -len(samples) % size)).reshape(-1, size) ** 2).mean(1)
    loud = np.flatnonzero(power > SILENCE * power.max())
    return samples[max(0, loud[0] - 2) * size : (loud[-1] + 3) * size]


@functools.lru_cache(maxsize=1024)
def _load(path: Path, sample_rate: int) -> Array:
    recording = Recording(path, [0])
    samples = recording.read()
    if not samples.any() or not np.isfinite(samples).all():
        raise ValueError(f"{path} is silent or holds samples that are not finite")
    return with_unit_power(resample(samples, recording.sample_rate, sample_rate)[0])


def utterance(
    rng: np.random.Generator, files: list[Path], count: int, sample_rate: int, speed: float = 1.0
) -> Array:
    """``count`` samples from a random point in a speaker's files, at another pitch if asked."""
    needed, parts = int(count * speed) + 2, [_load(files[rng.integers(len(files))], sample_rate)]
    while sum(map(len, parts)) < needed:
        parts.append(_load(files[rng.integers(len(files))], sample_rate))
    samples = np.concatenate(parts)
    samples = samples[rng.integers(len(samples) - needed + 1) :][:needed]
    if speed == 1:
        return samples[:count]
    return np.interp(np.arange(count) * speed, np.arange(needed), samples)
