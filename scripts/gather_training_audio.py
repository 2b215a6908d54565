"""Make the folders of speech and noise that the shipped networks' last configs train on.

``python scripts/gather_training_audio.py TRAIN SOURCES OUT`` writes ``OUT/speech`` and
``OUT/noise``. ``SOURCES`` holds the repositories that docs/model-card.md lists, under their own
names, and ``usr/share`` of its Debian packages is read where they are installed or unpacked there.
"""

import sys
from pathlib import Path

import av
import numpy as np
import soundfile

from torch_bf.simulation import noises, speech

RATE = 16000
TEST_SPEAKERS = ("367", "533", "1688", "1998", "2033", "2414", "2609", "3005", "3080", "3331")
# A clip is clean if its loud parts stand this far above its quiet ones.
CLEAN_DB = 42.0
# Speakers are drawn evenly, so a long source is cut into parts of this length that each count once.
PART_SECONDS = 90
UNPITCHED = ("ambi", "drum", "elec", "glitch", "loop", "perc", "tabla", "vinyl")


def read(path: Path) -> np.ndarray:
    if path.suffix == ".g722":
        with av.open(path, format="g722") as file:
            return np.hstack([frame.to_ndarray()[0] for frame in file.decode()]) / 32768
    samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    return speech.resample(samples[:, 0].copy(), rate, RATE)


def clean_speech(path: Path) -> np.ndarray:
    """Without its silent ends, or nothing if it is noisy or under half a second."""
    samples = read(path) if path.stat().st_size > 4000 else np.zeros(0)
    power = (samples[: len(samples) // 320 * 320].reshape(-1, 320) ** 2).mean(1)
    if len(power) < 25 or np.quantile(power, 0.95) <= np.quantile(power, 0.05) * 10 ** (
        CLEAN_DB / 10
    ):
        return np.zeros(0)
    loud = np.flatnonzero(power > 1e-3 * power.max())
    return samples[max(0, loud[0] - 8) * 320 : (loud[-1] + 8) * 320] / np.abs(samples).max() / 2


def write_parts(folder: Path, name: str, paths: list[Path], most: int) -> None:
    samples = np.hstack([np.zeros(0), *map(clean_speech, sorted(paths))])
    size = PART_SECONDS * RATE
    for part, start in zip(range(most), range(0, len(samples) - 8 * RATE, size), strict=False):
        soundfile.write(folder / f"{name}{part}-0.flac", samples[start : start + size], RATE)


def gather(train: Path, sources: Path, out: Path) -> None:
    voices, sounds = out / "speech", out / "noise"
    for folder in (voices, sounds):
        folder.mkdir(parents=True)
    for paths in speech.speakers(train / "speech", 0, 1, (), TEST_SPEAKERS).values():
        for path in paths:
            (voices / path.name).symlink_to(path.resolve())
    for paths in noises.recorded_kinds(train / "noise", 0, 0.7).values():
        for path in paths:
            (sounds / path.name).symlink_to(path.resolve())
    for number, path in enumerate(sorted((train / "voices").glob("*.flac"))):
        (voices / f"voice{number}-0.flac").symlink_to(path.resolve())

    def shared(pattern: str) -> list[Path]:
        return [*Path("/usr/share").glob(pattern)] or [*sources.glob(f"*/usr/share/{pattern}")]

    for name, paths in {
        "russian": sorted(shared("festival/voices/russian/*/wav/*.wav"))[:150],
        "italian": shared("asterisk/sounds/it_*/*.g722"),
        "russianb": shared("asterisk/sounds/ru_*/*.g722"),
        "german": sorted(sources.glob("dataset-voice-kerstin/verified/*.flac"))[:400],
        "dutch": sorted(sources.glob("dataset-voice-nathalie/verified/*.flac"))[:400],
        "commands": [*sources.glob("speech-to-intent-benchmark/data/speech/clean/*.wav")],
    }.items():
        write_parts(voices, name, paths, 10)
    for line in (sources / "speechocean762/train/spk2age").read_text().splitlines():
        paths = [*sources.glob(f"speechocean762/WAVE/SPEAKER{line.split()[0]}/*")]
        write_parts(voices, f"accented{line.split()[0]}p", paths, 1)
    for kind in UNPITCHED:
        samples = np.hstack([*map(read, sorted(shared(f"sonic-pi/samples/{kind}_*.flac")))])
        soundfile.write(sounds / f"{kind}_0.flac", samples / np.abs(samples).max() / 2, RATE)


if __name__ == "__main__":
    gather(*map(Path, sys.argv[1:]))
