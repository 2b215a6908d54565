"""Seeded scenes: talkers and noise in a room, with desired signal and interference apart."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_bf.files.arrays import Array
from torch_bf.simulation import acoustics, noises, rooms, speech, styles
from torch_bf.simulation.config import SceneConfig

LEVEL = 0.05
PAUSE_SECONDS = 0.3


class Utterance(NamedTuple):
    """``talker`` counts the scene's speakers, and the times are in samples."""

    talker: int
    start: int
    stop: int
    text: str


class Scene(NamedTuple):
    """Signals are ``(channel, time)``. The noise is at the level of the reverberant speech.

    ``voices`` holds each talker's early sound at the first microphone.
    """

    early: Array
    late: Array
    noise: Array
    noise_take: Array
    room: rooms.Room
    speakers: list[str]
    noise_kind: str
    voices: Array
    utterances: list[Utterance]

    def mix(self, rmnr: float) -> dict[str, Array]:
        gain = 10 ** (-rmnr / 20)
        interference = self.late + gain * self.noise
        signals = {"mixture": self.early + interference, "desired": self.early}
        signals.update(interference=interference, noise=gain * self.noise_take)
        return {name: signal.astype(np.float32) for name, signal in signals.items()}


@functools.lru_cache(maxsize=512)
def room_for(config: SceneConfig, index: int) -> rooms.Room:
    rng = np.random.default_rng([config.seed, 0, index])
    array = config.arrays[index % len(config.arrays)]
    if config.responses is not None:
        return rooms.measured_room(rng, config.responses, array, index, config.sample_rate)
    sources = max(config.talkers) + bool(set(noises.POINT_NOISES) & set(config.noises))
    t60, distance = rng.uniform(*config.t60), rng.uniform(*config.distance)
    return rooms.simulated_room(rng, array, t60, distance, sources, config.sample_rate)


def speakers_of(config: SceneConfig) -> dict[str, list[Path]]:
    chosen = (config.only_speakers, config.without_speakers)
    return speech.speakers(config.speech, *config.speakers, *chosen)


def _with_microphones(room: rooms.Room, count: int) -> rooms.Room:
    if count > len(room.microphones):
        raise ValueError(f"microphones is {count}, and {room.name} has {len(room.microphones)}")
    kept = np.arange(count) * len(room.microphones) // count
    responses = [response[kept] for response in room.responses]
    return room._replace(microphones=room.microphones[kept], responses=responses)


def _comes_and_goes(
    rng: np.random.Generator, count: int, talker: int, talkers: int, rate: int
) -> Array:
    """Each talker has a share of the time, stretched at random into the neighbours'."""
    start = (talker - rng.uniform(0, 0.8)) / talkers * count
    stop = (talker + 1 + rng.uniform(-0.2, 0.8)) / talkers * count
    inside = np.minimum(np.arange(count) - start, stop - np.arange(count))
    return np.clip(inside / (0.02 * rate), 0, 1)


def _drawn(rng: np.random.Generator, options: tuple[Any, ...]) -> Any:
    """A single option takes nothing from the generator, and so leaves seeded scenes as they are."""
    return options[rng.integers(len(options)) if options[1:] else 0]


def _cut_speech(
    rng: np.random.Generator, config: SceneConfig, files: list[list[Path]]
) -> tuple[list[Array], list[Utterance]]:
    rate, take_turns, tracks = config.sample_rate, rng.random() < config.turns, []
    count = round(config.seconds * rate)
    for talker, own in enumerate(files):
        dry = speech.utterance(rng, own, count, rate, 1 + rng.uniform(-1, 1) * config.pitch)
        dry = styles.in_style(rng, dry, _drawn(rng, config.styles), rate)
        if take_turns:
            dry = dry * _comes_and_goes(rng, count, talker, len(files), rate)
        tracks.append(dry)
    return tracks, []


def _conversation(
    rng: np.random.Generator, config: SceneConfig, files: list[list[Path]]
) -> tuple[list[Array], list[Utterance]]:
    """The talkers speak in rotation. Each turn overlaps the last by a share of the shorter."""
    rate, texts, queues = config.sample_rate, speech.transcripts(config.speech), []
    for own in files:
        usable = [path for path in own if speech.duration(path) <= config.seconds]
        usable = [path for path in usable if path.stem in texts] or usable
        usable = usable or [min(own, key=speech.duration)]
        queues.append([usable[index] for index in rng.permutation(len(usable))])
    talkers = [number % len(files) for number in range(config.utterances)]
    paths = [queues[t][n // len(files) % len(queues[t])] for n, t in enumerate(talkers)]
    clips = [speech.whole_utterance(path, rate) for path in paths]
    most = round(config.seconds * rate)
    # A speaker may have only longer ones. What is cut short has no transcript.
    said = [texts.get(p.stem, "") * (len(c) <= most) for p, c in zip(paths, clips, strict=True)]
    clips = [clip[:most] for clip in clips]
    lengths = np.array([len(clip) for clip in clips])
    room = np.minimum(lengths[:-1], lengths[1:]) * (len(files) > 1)
    wanted = config.overlap / (1 + config.overlap) * lengths.sum()
    shared = (room * min(0.5, wanted / max(1, room.sum()))).astype(int)
    steps = lengths[:-1] + np.where(shared > 0, -shared, round(PAUSE_SECONDS * rate))
    starts = np.cumsum([0, *steps]).tolist()
    tracks = np.zeros((len(files), starts[-1] + lengths[-1] + round(PAUSE_SECONDS * rate)))
    utterances = []
    for talker, text, clip, start in zip(talkers, said, clips, starts, strict=True):
        tracks[talker, start : start + len(clip)] += clip
        utterances.append(Utterance(talker, start, start + len(clip), text))
    return list(tracks), utterances


def _wandering(rng: np.random.Generator, count: int, decibels: float, rate: int) -> Array:
    knots = rng.uniform(-decibels, 0, count // rate + 2)
    return 10 ** (np.interp(np.arange(count) / rate, np.arange(len(knots)), knots) / 20)


def _jump(rng: np.random.Generator, config: SceneConfig, count: int, total: int) -> Array:
    """The noise's gain. The separate take, past ``count``, keeps the later level."""
    decibels, middle = rng.choice(config.noise_change), rng.uniform(0.35, 0.65) * count
    ramp = np.clip((np.arange(total) - middle) / (0.05 * config.sample_rate), 0, 1)
    return 10 ** (decibels * ramp / 20)


def make_scene(config: SceneConfig, index: int, room: rooms.Room | None = None) -> Scene:
    rng, rate = np.random.default_rng([config.seed, 1, index]), config.sample_rate
    room = room or room_for(config, index % config.rooms)
    # Each pass through the rooms shifts the lists, so that they do not stay paired with a room.
    turn = index % config.rooms + index // config.rooms
    talkers = config.talkers[turn % len(config.talkers)]
    kind = config.noises[turn % len(config.noises)]
    if config.microphones:
        room = _with_microphones(room, config.microphones[turn % len(config.microphones)])
    if talkers > len(room.responses):
        raise ValueError(
            f"{talkers} talkers need as many responses; {room.name} has {len(room.responses)}"
        )
    files = speakers_of(config)
    order = [str(name) for name in rng.permutation(list(files))]
    if config.utterances:  # Those who have an utterance within the limit come first.
        order.sort(key=lambda name: min(map(speech.duration, files[name])) > config.seconds)
    names = [order[talker % len(order)] for talker in range(talkers)]
    lead, own = round(rng.choice(config.lead) * rate), [files[name] for name in names]
    speak = _conversation if config.utterances else _cut_speech
    tracks, said = speak(rng, config, own)
    count = lead + len(tracks[0])
    parts = np.zeros((2, len(room.microphones), count), np.float32)
    voices = np.zeros((talkers, count), np.float32)
    for talker, dry in enumerate(tracks):
        dry = dry * 10 ** (-_drawn(rng, config.quieter) / 20) if talker else dry
        if config.level_change:
            dry = dry * _wandering(rng, len(dry), config.level_change, rate)
        response = acoustics.split_response(room.responses[talker], rate)
        heard = acoustics.convolve(dry.astype(np.float32), response / np.sqrt((response**2).sum()))
        parts[..., lead:] += heard
        voices[talker, lead:] = heard[0, 0]
    gain = LEVEL / np.sqrt(np.mean(parts.sum(0)[:, lead:] ** 2))
    parts *= gain
    crowd = [files[name] for name in order[talkers:] or order]
    total = count + round(config.noise_seconds * rate)
    noise = noises.make_noise(rng, kind, config, room, crowd, total)
    if any(config.noise_change):
        noise = noise * _jump(rng, config, count, total)
    noise = (noise * LEVEL / np.sqrt(np.mean(noise[:, lead:count] ** 2))).astype(np.float32)
    said = [one._replace(start=one.start + lead, stop=one.stop + lead) for one in said]
    during, apart = noise[:, :count], noise[:, count:]
    return Scene(parts[0], parts[1], during, apart, room, names, kind, voices * gain, said)
