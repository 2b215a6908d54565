"""Awkward recordings, folders and tables."""

import csv
import functools
import json
import os
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy import signal

from tests.commands import Forked
from torch_bf.cli import main

pyroomacoustics = pytest.importorskip("pyroomacoustics")
DATA = Path(os.environ.get("TORCH_BF_DATA", "missing"))
RATE, ARRAY = 16000, "circle:4:0.1"


@functools.cache
def voice(number):
    files = sorted((DATA / "speech").glob("*.flac"))
    samples = soundfile.read(files[(number + 2) % len(files)])[0]
    return 0.05 * samples / samples.std()


def circle(count, diameter=0.1):
    angles = 2 * np.pi * np.arange(count) / count
    return np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1) * diameter / 2


def scene(azimuths, turns, seconds, positions=None, snr=25):
    """The mixture, and each talker at microphone 0. A turn is (talker, start, end)."""
    positions = circle(4) if positions is None else positions
    size, centre = [6, 5.2, 2.8], np.array([3.1, 2.5, 1.1])
    material = pyroomacoustics.Material(pyroomacoustics.inverse_sabine(0.3, size)[0])
    room = pyroomacoustics.ShoeBox(size, fs=RATE, materials=material, max_order=17)
    for angle in np.radians(azimuths):
        room.add_source(np.add(centre, [1.5 * np.cos(angle), 1.5 * np.sin(angle), 0.15]))
    room.add_microphone_array((positions + centre).T)
    room.compute_rir()
    samples, used = round(seconds * RATE), [RATE // 2] * len(azimuths)
    mixture = np.random.default_rng(0).standard_normal((len(positions), samples), np.float32)
    mixture *= 0.05 * 10 ** (-snr / 20)
    images = np.zeros((len(azimuths), samples), np.float32)
    for who, start, end in turns:
        at, length = round(start * RATE), round((end - start) * RATE)
        dry = voice(who).take(used[who] + np.arange(length), mode="wrap")
        used[who] += length
        for channel, responses in enumerate(room.rir):
            response = responses[who] / np.linalg.norm(room.rir[0][who])
            wet = signal.fftconvolve(dry, response)[: samples - at]
            mixture[channel, at : at + len(wet)] += wet
            images[who, at : at + len(wet)] += wet * (channel == 0)
    return mixture, images


def three_talkers(turn=3.7):
    turns = [(n, 0.5 + n * (turn + 0.3), 0.5 + n * (turn + 0.3) + turn) for n in range(3)]
    return scene([30, 150, 270], turns, 3 * turn + 2)


def write(path, samples, subtype="PCM_16"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.asarray(samples).T, RATE, subtype=subtype)
    return path


def noisy(clean, snr):
    noise = np.random.default_rng(snr).standard_normal(clean.shape)
    return clean + noise * clean.std() * 10 ** (-snr / 20)


def clip(number):
    return voice(number)[RATE // 2 : RATE // 2 + 3 * RATE]


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def note(folder):
    return rows(f"{folder}/torch-bf-report.csv")[0]["cause"]


def gain(row):
    return float(row["si_sdr_after"]) - float(row["si_sdr_before"])


def located(capsys, recording, array):
    """The azimuths and the notes, without the standing one on aliasing. None if it refused."""
    capsys.readouterr()
    if main(["locate", recording, "--array", array, "--json"]):
        return None
    found = json.loads(capsys.readouterr().out)
    notes = [text for text in found["notes"] if "alias" not in text]
    return [source["azimuth"] for source in found["sources"]], notes


def is_near(found, wanted):
    return len(found) == len(wanted) and all(
        abs((a - b + 180) % 360 - 180) < 10 for a, b in zip(found, wanted, strict=True)
    )


def share_in_no_turn(image, spans):
    covered = np.zeros(len(image), bool)
    for start, end in spans:
        covered[round(start * RATE) : round(end * RATE)] = True
    return float(np.square(image[~covered]).sum() / np.square(image).sum())


def rttm_fields(path):
    return [line.split() for line in Path(path).read_text("utf-8").splitlines()]


def drifting(mixture, parts_per_million):
    """The last two microphones are another device's, whose clock runs a little fast."""
    samples = mixture.shape[1]
    longer = signal.resample(mixture[2:], round(samples * (1 + parts_per_million / 1e6)), axis=1)
    return np.concatenate([mixture[:2], longer[:, :samples]])


def score_in_a_process(*arguments):
    return Forked("score", *arguments, "-q").wait().status
