"""Seeded scenes: talkers and noise in a room, with desired signal and interference apart."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_bf.simulation import acoustics, rooms, speech
from torch_bf.simulation.acoustics import Array, with_unit_power

NOISES = ("babble", "coloured", "point", "fan", "traffic")
BABBLE_VOICES = 6
MOST_TALKERS = 7
SELF_NOISE_DB = -40.0
LEVEL = 0.05


@dataclass(frozen=True)
class SceneConfig:
    """A set of scenes. The defaults are the paper's design. Scenes take turns through each list.

    Attributes:
        speech: Folder of speech. Without one, the demo's two synthetic voices are used.
        speakers: The share of the folder's speakers to use, from a fixed shuffle of them.
        count: Scenes per RMNR. The same scenes are used at every RMNR.
        seed: Decides everything random.
        sample_rate: In Hz.
        seconds: Length of the speech.
        lead: Seconds of noise alone before the speech; each scene draws one.
        noise_seconds: Length of the separate take of the noise.
        rmnr: Ratios of reverberant mixture to noise, in dB.
        talkers: Numbers of talkers.
        turns: The share of scenes in which talkers come and go, and do not all speak throughout.
        pitch: Voices are played faster or slower by up to this fraction.
        noises: Any of babble, coloured, point, fan and traffic.
        arrays: Each is cube, circle or line:COUNT:METRES.
        rooms: How many rooms to draw.
        t60: Least and greatest reverberation time, in seconds.
        distance: Least and greatest distance of the talkers, in metres.
        responses: Folder of measured impulse responses, used in place of simulated rooms.
    """

    speech: Path | None = None
    speakers: tuple[float, float] = (0.0, 1.0)
    count: int = 100
    seed: int = 0
    sample_rate: int = 16000
    seconds: float = 4.0
    lead: tuple[float, ...] = (0.0,)
    noise_seconds: float = 4.0
    rmnr: tuple[float, ...] = (10.0, 20.0)
    talkers: tuple[int, ...] = (2,)
    turns: float = 0.0
    pitch: float = 0.0
    noises: tuple[str, ...] = ("babble",)
    arrays: tuple[str, ...] = ("cube:5:0.04",)
    rooms: int = 10
    t60: tuple[float, float] = (0.38, 0.38)
    distance: tuple[float, float] = (1.0, 1.0)
    responses: Path | None = None

    def __post_init__(self) -> None:
        for name in ("speakers", "lead", "rmnr", "talkers", "noises", "arrays", "t60", "distance"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
            if not getattr(self, name):
                raise ValueError(f"{name} must list at least one value, found none")
        least = {"count": 1, "rooms": 1, "seed": 0, "sample_rate": 8000, "seconds": 0.5, "lead": 0}
        for name, bound in {
            **least,
            "noise_seconds": 0.1,
            "t60": 0.15,
            "distance": 0.2,
            "talkers": 1,
        }.items():
            if not np.all(np.array(getattr(self, name)) >= bound):
                raise ValueError(f"{name} must be at least {bound}, found {getattr(self, name)}")
        if max(self.talkers) > MOST_TALKERS:
            raise ValueError(f"talkers must be at most {MOST_TALKERS}, found {self.talkers}")
        if not set(self.noises) <= set(NOISES):
            raise ValueError(f"noises must be among {', '.join(NOISES)}, found {self.noises}")
        for array in self.arrays:
            acoustics.array_positions(array)


class Scene(NamedTuple):
    """Signals are ``(channel, time)``. The noise is at the level of the reverberant speech."""

    early: Array
    late: Array
    noise: Array
    noise_take: Array
    room: rooms.Room
    speakers: list[str]
    noise_kind: str

    def mix(self, rmnr: float) -> dict[str, Array]:
        gain = 10 ** (-rmnr / 20)
        interference = self.late + gain * self.noise
        signals = {"mixture": self.early + interference, "desired": self.early}
        signals.update(interference=interference, noise=gain * self.noise_take)
        return {name: signal.astype(np.float32) for name, signal in signals.items()}


@functools.lru_cache(maxsize=256)
def room_for(config: SceneConfig, index: int) -> rooms.Room:
    rng, array = (
        np.random.default_rng([config.seed, 0, index]),
        config.arrays[index % len(config.arrays)],
    )
    if config.responses is not None:
        return rooms.measured_room(rng, config.responses, array, index, config.sample_rate)
    sources = max(config.talkers) + bool({"point", "fan"} & set(config.noises))
    t60, distance = rng.uniform(*config.t60), rng.uniform(*config.distance)
    return rooms.simulated_room(rng, array, t60, distance, sources, config.sample_rate)


def make_noise(
    rng: np.random.Generator,
    kind: str,
    room: rooms.Room,
    voices: list[list[Path]],
    count: int,
    rate: int,
) -> Array:
    """Unit-power noise. A point source stands at the room's last position."""
    shape, time = (len(room.microphones), count), np.arange(count) / rate
    if kind == "babble":
        picks = rng.integers(len(voices), size=(shape[0], BABBLE_VOICES))
        crowds = [[speech.utterance(rng, voices[i], count, rate) for i in row] for row in picks]
        signals = np.array([with_unit_power(np.sum(crowd, axis=0)) for crowd in crowds])
    else:
        signals = acoustics.coloured(
            rng, shape, 2.0 if kind == "traffic" else rng.uniform(0, 1.6), rate
        )
    if kind == "traffic":
        signals *= 1 + 0.3 * np.sin(2 * np.pi * rng.uniform(0.1, 0.4) * time + rng.uniform(0, 7))
    field = with_unit_power(acoustics.diffuse(signals, room.microphones, rate))
    if kind in ("point", "fan"):
        source = acoustics.coloured(rng, (1, count + rate), rng.uniform(0.5, 1.5), rate)[0]
        if kind == "fan":
            phase = 2 * np.pi * rng.uniform(80, 160) * np.arange(count + rate) / rate
            source += sum(np.sin(k * phase + rng.uniform(0, 7)) / k for k in range(1, 9))
        field = 0.3 * field + with_unit_power(
            acoustics.convolve(source, room.responses[-1])[:, rate:]
        )
    return with_unit_power(
        with_unit_power(field) + 10 ** (SELF_NOISE_DB / 20) * rng.standard_normal(shape)
    )


def _turns(rng: np.random.Generator, count: int, talker: int, talkers: int, rate: int) -> Array:
    """Each talker has a share of the time, stretched at random into the neighbours'."""
    start = (talker - rng.uniform(0, 0.8)) / talkers * count
    stop = (talker + 1 + rng.uniform(-0.2, 0.8)) / talkers * count
    return np.clip(
        np.minimum(np.arange(count) - start, stop - np.arange(count)) / (0.02 * rate), 0, 1
    )


def make_scene(config: SceneConfig, index: int, room: rooms.Room | None = None) -> Scene:
    rng, rate = np.random.default_rng([config.seed, 1, index]), config.sample_rate
    room = room or room_for(config, index % config.rooms)
    # Each pass through the rooms shifts the lists, so that they do not stay paired with a room.
    turn = index % config.rooms + index // config.rooms
    talkers, kind = (
        config.talkers[turn % len(config.talkers)],
        config.noises[turn % len(config.noises)],
    )
    if talkers > len(room.responses):
        raise ValueError(
            f"{talkers} talkers need as many responses; {room.name} has {len(room.responses)}"
        )
    files = speech.speakers(config.speech, *config.speakers)
    order = [str(name) for name in rng.permutation(list(files))]
    names = [order[talker % len(order)] for talker in range(talkers)]
    count, lead = round(config.seconds * rate), round(rng.choice(config.lead) * rate)
    take_turns = rng.random() < config.turns
    parts = np.zeros((2, len(room.microphones), lead + count), np.float32)
    for talker, name in enumerate(names):
        dry = speech.utterance(rng, files[name], count, rate, 1 + rng.uniform(-1, 1) * config.pitch)
        dry = dry * _turns(rng, count, talker, talkers, rate) if take_turns else dry
        response = acoustics.split_response(room.responses[talker], rate)
        response = response / np.sqrt((response**2).sum())
        parts[..., lead:] += acoustics.convolve(dry.astype(np.float32), response)
    parts *= LEVEL / np.sqrt(np.mean(parts.sum(0)[:, lead:] ** 2))
    voices = [files[name] for name in order[talkers:] or order]
    noise = make_noise(
        rng, kind, room, voices, lead + count + round(config.noise_seconds * rate), rate
    )
    noise = (noise * LEVEL / np.sqrt(np.mean(noise[:, lead : lead + count] ** 2))).astype(
        np.float32
    )
    return Scene(
        parts[0], parts[1], noise[:, : lead + count], noise[:, lead + count :], room, names, kind
    )
