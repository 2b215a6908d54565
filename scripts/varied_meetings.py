"""Seeded meetings that vary far more than ``torch-bf simulate``'s, for training ``separate``.

Arrays, seats, levels and turns are all drawn, heads move, and some talkers never speak alone.
"""

from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pyroomacoustics
from scipy.signal import fftconvolve

from torch_bf.files.arrays import SOUND_SPEED, Array, array_positions
from torch_bf.simulation import acoustics, noises, speech
from torch_bf.simulation.config import SceneConfig
from torch_bf.simulation.rooms import Room

RATE, LEAST_DEGREES, LEAST_METRES = 16000, 25, 0.8
TEST_SPEAKERS = ("367", "533", "1688", "1998", "2033", "2414", "2609", "3005", "3080", "3331")
NOISES = ("recorded",) * 5 + ("recorded-point",) * 3 + ("fan", "point", "coloured", "babble")
PLACED_NOISES = ("recorded-point",) * 4 + ("point",)
Kind = Literal["table", "brief", "lone", "noisy", "spread"]
Turn = tuple[int, int, Array]  # A talker, the sample at which they start, and what they say.


class Meeting(NamedTuple):
    mixture: Array
    voices: Array  # Each talker at the first microphone.
    turns: list[tuple[int, float, float]]


def _array(rng: np.random.Generator, is_brief: bool) -> Array:
    if is_brief and rng.random() < 0.5:
        return array_positions(f"circle:{rng.choice([4, 4, 6])}:{rng.uniform(0.05, 0.1)}")
    count = rng.choice([2, 3, 4, 4, 4, 4, 4, 5, 6, 6, 8, 8, 8])
    kind = rng.choice(["circle", "line", "scattered"], p=[0.6, 0.28, 0.12])
    if kind == "scattered":
        return rng.uniform(-1, 1, (count, 3)) * [1, 1, 0.3] * rng.uniform(0.05, 0.5)
    return array_positions(f"{kind}:{count}:{rng.uniform(0.24, 0.55) ** 2:.3f}")


class Hall:
    """The image method for the first 50 ms, and then a diffuse tail."""

    def __init__(self, rng: np.random.Generator, kind: Kind) -> None:
        self.rng, self.microphones = rng, _array(rng, kind == "brief")
        self.size = rng.uniform([3.5, 3, 2.4], [10, 8, 3.6])
        self.t60 = max(rng.uniform(0.15, 0.8), 0.06 * self.size.prod() ** (1 / 3))
        self.centre = rng.uniform([1, 1, 0.7], [*self.size[:2] - 1, 1.5])
        if kind == "spread":
            devices = rng.uniform(-0.9, 0.9, (rng.integers(2, 5), 3)) * [1, 1, 0.1]
            owners = np.arange(len(self.microphones)) % len(devices)
            self.microphones = (devices[owners] + self.microphones / 3).clip(-0.95, 0.95)

    def seats(self, count: int, in_rows: bool) -> list[Array]:
        """In rows, talkers may sit behind one another, so that only their reflections differ."""
        seats, bearings, is_line = [], [], not self.microphones[:, 1].any()
        for attempt in range(10**6):
            angle, distance = self.rng.uniform(-np.pi, np.pi), self.rng.uniform(0.6, 3)
            is_behind = in_rows and seats and self.rng.random() < 0.6
            if is_behind:
                x, y, _ = seats[self.rng.integers(len(seats))] - self.centre
                angle = np.arctan2(y, x) + self.rng.normal(0, self.rng.choice([0.01, 0.2]))
            seat = self.centre + distance * np.array([np.cos(angle), np.sin(angle), 0])
            seat[2], bearing = self.rng.uniform(1.1, 1.7), abs(angle) if is_line else angle
            gaps = np.abs(np.angle(np.exp(1j * (bearing - np.array(bearings)))))
            is_free = attempt > 2000 or (gaps > np.radians(LEAST_DEGREES)).all()
            if is_behind:
                is_free = np.linalg.norm(seat - seats, axis=1).min() > LEAST_METRES
            if is_free and (seat > 0.4).all() and (seat < self.size - 0.4).all():
                seats, bearings = [*seats, seat], [*bearings, bearing]
            if len(seats) == count:
                break
        return seats

    def response(self, place: Array, facing_db: float) -> Array:
        """One who faces the array has more direct sound."""
        absorption = pyroomacoustics.inverse_sabine(self.t60, self.size)[0]
        material = pyroomacoustics.Material(absorption)
        room = pyroomacoustics.ShoeBox(self.size, RATE, materials=material, max_order=7)
        room.add_source(place).add_microphone_array((self.centre + self.microphones).T)
        room.compute_rir()
        length = round((self.t60 + 0.05) * RATE)
        distance = np.linalg.norm(place - self.centre - self.microphones, axis=1)
        images = np.array([np.pad(row[0], (0, length))[:length] for row in room.rir])
        time = (np.arange(length) - 40) / RATE  # The images' filters are 81 samples long.
        since = time - distance[:, None] / SOUND_SPEED
        is_direct = since < 0.002
        density = ((images**2 * is_direct).sum(1) * distance**2).mean() * 4 * np.pi * SOUND_SPEED
        tail = self.rng.standard_normal(images.shape)
        tail = acoustics.diffuse(tail, self.microphones, RATE) * 10 ** (-3 * time / self.t60)
        tail *= np.sqrt(density / self.size.prod() / RATE)
        late = np.clip((since - 0.004) / 0.045, 0, 1)
        whole = images * np.sqrt(1 - late) + tail * np.sqrt(late)
        whole *= np.where(is_direct, 10 ** (facing_db / 20), 1)
        return (whole / np.sqrt((whole**2).sum(1).mean())).astype(np.float32)


def _said(rng: np.random.Generator, files: list[Path], seconds: float) -> Array:
    """An excerpt with 0.1 s of silence at most at each end, as a whole utterance has."""
    clip, size = speech.whole_utterance(files[rng.integers(len(files))], RATE), RATE // 20
    while True:
        start = rng.integers(max(1, len(clip) - round(seconds * RATE))) * (rng.random() < 0.5)
        part = clip[start:][: round(seconds * RATE)]
        power = (part[: len(part) // size * size].reshape(-1, size) ** 2).mean(1)
        if power.max() > 0.3:
            break
        seconds += 0.1
    loud = np.flatnonzero(power > speech.SILENCE * power.max())
    part = part[max(0, loud[0] - 2) * size : (loud[-1] + 3) * size]
    edge = np.minimum(np.arange(len(part)), np.arange(len(part))[::-1]) / (0.03 * RATE)
    return (part * edge.clip(max=1)).astype(np.float32)


def _turns(rng: np.random.Generator, voices: list[list[Path]], is_brief: bool) -> list[Turn]:
    lead, talkers = round(rng.choice([0, 0.3, 0.5, 1, 3]) * RATE), len(voices)
    if is_brief or (talkers <= 3 and rng.random() < 0.25):  # All at once.
        seconds, starts = rng.uniform(3, 12), rng.integers(RATE // 2, size=talkers) + lead
        return [(n, starts[n], _said(rng, own, seconds)) for n, own in enumerate(voices)]
    seconds = rng.uniform(2, 14) if talkers < 3 and rng.random() < 0.5 else rng.uniform(15, 44)
    overlap, longest = rng.choice([0, 0.2, 0.4, 0.5, 0.5, 0.7]), rng.uniform(4, 12)
    turns, free, end, last, talker = [], np.zeros(talkers, int), lead, 0, 0
    while len(turns) < talkers or end < seconds * RATE:
        talker = len(turns) if len(turns) < talkers else rng.integers(talkers)
        clip = _said(rng, voices[talker], rng.uniform(0.8 if turns[talkers:] else 2, longest))
        shared = min(last, len(clip)) * overlap * rng.uniform(0.5, 1.5)
        pause = rng.exponential(0.6) * RATE if rng.random() < 0.2 or not overlap else -shared
        start = max(round(end + pause) if turns else lead, free[talker])
        turns.append((talker, start, clip))
        free[talker] = start + len(clip) + rng.uniform(0.5, 2) * RATE
        end, last = max(end, start + len(clip)), len(clip)
    return turns


def meeting(data: Path, seed: int, kind: Kind = "table") -> Meeting:
    """``data`` has ``speech`` and ``noise``. The tests' speakers and noises are left out.

    A brief one has up to three talkers at once, often on a very small array that hisses. A lone
    one is as short, and mostly has one talker beside a noise from one place. A noisy one has a loud
    noise, and often no talker. In a spread one, devices lie far apart.
    """
    rng = np.random.default_rng([seed, 7])
    files = [*speech.speakers(data / "speech", 0, 1, (), TEST_SPEAKERS).values()]
    is_brief, is_noisy, is_lone = kind in ("brief", "lone"), kind == "noisy", kind == "lone"
    hall, talkers = Hall(rng, kind), rng.choice(7, p=[0.04, 0.17, 0.24, 0.22, 0.17, 0.13, 0.03])
    channels = len(hall.microphones)
    talkers = rng.integers(1, 4) if is_brief else min(talkers, channels + 1)
    talkers = rng.choice(4, p=[0.55, 0.2, 0.15, 0.1]) if is_noisy else talkers
    talkers = rng.choice([1, 2], p=[0.7, 0.3]) if is_lone else talkers
    chances = np.sqrt([len(own) for own in files])
    chosen = rng.choice(len(files), talkers, False, chances / chances.sum())
    turns = _turns(rng, [files[n] for n in chosen], is_brief) if talkers else []
    samples = max([at + len(clip) for _, at, clip in turns], default=rng.integers(3, 30) * RATE)
    samples += round(rng.choice([0.1, 0.3, 1, 3]) * RATE)
    seats, facing = hall.seats(talkers + 1, seed % 3 == 2), rng.uniform(-2, 7, talkers + 1)
    levels = rng.normal(0, rng.choice([0, 2, 4]), talkers) - 10 * (rng.random(talkers) < 0.06)
    responses = [*map(hall.response, seats, facing)]
    mixture, voices = np.zeros((channels, samples), "f4"), np.zeros((talkers, samples), "f4")
    sway = rng.choice([0, 0, 0.02, 0.05])
    for talker, at, clip in turns:
        moved = seats[talker] + (rng.normal(0, sway, 3)).clip(-0.2, 0.2)
        response = hall.response(moved, facing[talker]) if sway else responses[talker]
        heard = fftconvolve(clip[None], response, axes=1)[:, : samples - at]
        heard *= 10 ** (levels[talker] / 20)
        mixture[:, at:][:, : heard.shape[1]] += heard
        voices[talker, at:][: heard.shape[1]] += heard[0]
    config = SceneConfig(noise_folder=data / "noise", noise_kinds=(0.0, 0.7), pitch=0.0)
    room = Room("", hall.microphones, responses, [], hall.t60)
    sound = rng.choice(PLACED_NOISES if is_lone else NOISES)
    noise = noises.make_noise(rng, sound, config, room, files, samples)
    nearly_clean_db = 35 * (seed % 12 == 0)
    mixture += noise * 10 ** (-(rng.triangular(2, 15, 35) + nearly_clean_db) / 20)
    if rng.random() < (0.5 if kind == "brief" else 0.2):  # Cheap microphones hiss.
        mixture += rng.standard_normal(mixture.shape, "f4") * 10 ** (-rng.uniform(5, 25) / 20)
    if is_noisy:
        loud = noises.make_noise(rng, rng.choice(PLACED_NOISES), config, room, files, samples)
        mixture += loud * 10 ** (rng.uniform(-8, 4) / 20)
    gains = 0.02 * 10 ** (rng.normal(0, 1, (channels, 1)) / 20).astype("f4")
    times = [(int(who), at / RATE, (at + len(clip)) / RATE) for who, at, clip in turns]
    return Meeting(mixture * gains, voices * gains[0], times)
