"""Meetings with the turns of real ones: AMI's, filled with read words.

``DATA`` has ``turns/train``, ``turns/dev``, ``train/speech``, ``train/noise`` and ``rir``. A
held-out meeting has the tests' speakers and noises, ``dev`` turns, and words with their text.
"""

import functools
import itertools
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from scipy.signal import fftconvolve

from scripts.varied_meetings import NOISES, RATE, TEST_SPEAKERS, Hall
from torch_bf.files.arrays import array_positions
from torch_bf.files.turns import read_turns
from torch_bf.simulation import noises, speech
from torch_bf.simulation.config import SceneConfig
from torch_bf.simulation.rooms import Room

ALIGNER, FRAME = "facebook/wav2vec2-base-960h", 320
SEATS = ("near_AnglA", "far_AnglB", "near_AnglB", "far_AnglA")


class Said(NamedTuple):
    talker: int
    start: float
    end: float
    text: str


class Meeting(NamedTuple):
    mixture: np.ndarray
    voices: np.ndarray  # Each talker at the first microphone.
    turns: list[Said]


def _aligned_words(path, text):
    """``(first, last, word)`` in samples, by forced alignment. A temporary file keeps it."""
    kept = Path(tempfile.gettempdir(), "aligned-words", f"{path.stem}.json")
    if not kept.exists():
        from torchaudio.functional import forced_align, merge_tokens

        from torch_bf.evaluation import words

        recogniser, audio = words.load(ALIGNER), soundfile.read(path, dtype="float32")[0]
        tokens = torch.tensor([recogniser.tokenizer(text).input_ids])
        with torch.no_grad():
            scores = recogniser.model(torch.from_numpy(audio / audio.std())[None]).logits
        spans = merge_tokens(*(part[0] for part in forced_align(scores.log_softmax(-1), tokens)))
        found, at = [], 0
        for word in text.split():
            found.append(
                [(spans[at].start - 2) * FRAME, (spans[at + len(word) - 1].end + 3) * FRAME, word]
            )
            at += len(word) + 1
        for before, after in itertools.pairwise(found):
            if after[0] - before[1] < 2 * FRAME:
                before[1] = after[0] = (before[1] + after[0]) // 2
        kept.parent.mkdir(exist_ok=True)
        kept.write_text(json.dumps(found))
    return json.loads(kept.read_text())


def _syllable_runs(audio):
    """Stand-ins for words, which need no recogniser: sound between dips in the level."""
    power = (audio[: len(audio) // FRAME * FRAME].reshape(-1, FRAME) ** 2).mean(1)
    loud = np.convolve(power > 0.01 * power.mean(), np.ones(3), "same") > 0
    for start, stop in np.flatnonzero(np.diff(np.pad(loud, 1))).reshape(-1, 2):
        while stop - start > 28:
            cut = start + 10 + power[start + 10 : start + 20].argmin()
            yield start * FRAME, cut * FRAME, ""
            start = cut
        if stop - start > 5:
            yield start * FRAME, stop * FRAME, ""


@functools.lru_cache(16)
def _words(folder, files, with_text):
    found, texts = [], speech.transcripts(folder)
    for path in files:
        audio = soundfile.read(path, dtype="float32")[0]
        spans = _aligned_words(path, texts[path.stem]) if with_text else _syllable_runs(audio)
        found += [(audio[max(0, a) : b] / audio.std(), word) for a, b, word in spans]
    return found


def _real_turns(rng, folder, seconds):
    """``(talker, start, end)`` in an excerpt that is at least half speech."""
    while True:
        turns = read_turns(rng.choice(sorted(folder.glob("*.rttm"))))
        turns = sorted(turns, key=lambda turn: turn.start)
        start = rng.uniform(0, turns[-1].end - seconds)
        within = [t for t in turns if start < t.start and t.end < start + seconds - 1]
        names = sorted({turn.speaker for turn in within})
        if sum(t.end - t.start for t in within) > seconds / 2 and len(names) <= len(SEATS):
            return [(names.index(t.speaker), t.start - start, t.end - start) for t in within]


def _spoken(rng, timing, vocabularies, samples):
    """Each turn takes its talker's next words, as many as come nearest to its length."""
    dry, turns = np.zeros((len(vocabularies), samples), "f4"), []
    used, free = [rng.integers(len(words)) for words in vocabularies], [0] * len(vocabularies)
    for who, start, end in timing:
        first, parts = max(round(start * RATE), free[who]), []
        left = round(end * RATE) - first
        while (
            len((word := vocabularies[who][used[who] % len(vocabularies[who])])[0]) < 2 * left
            or not parts
        ):
            parts.append(word)
            used[who], left = used[who] + 1, left - len(word[0])
        clip = np.concatenate([audio for audio, _ in parts])
        if first + len(clip) < samples:
            edge = np.minimum(np.arange(len(clip)), np.arange(len(clip))[::-1]) / (0.01 * RATE)
            dry[who, first:][: len(clip)], free[who] = clip * edge.clip(max=1), first + len(clip)
            turns.append(Said(who, first / RATE, free[who] / RATE, " ".join(w for _, w in parts)))
    return dry, turns


def _measured_room(rng, data, index):
    channels = [[*range(8)], [0, 2, 4, 6], [0, 1, 3, 4, 5, 7]][index % 3]
    responses = []
    for seat in rng.permutation(SEATS):
        h = soundfile.read(data / f"rir/RIR_SimRoom{1 + index // 3 % 2}_{seat}.wav", dtype="f4")[
            0
        ].T
        h = h[channels, np.abs(h[0]).argmax() - 40 :][:, :12000]
        responses.append(h / np.linalg.norm(h[0]))
    return Room("", array_positions("circle:8:0.2")[channels], responses, [], 0.4)


def _simulated_room(rng, held_out):
    while len((hall := Hall(rng, "table")).microphones) < (4 if held_out else 3):
        pass
    seats = hall.seats(len(SEATS) + 1, in_rows=not held_out and rng.random() < 0.4)
    return Room(
        "", hall.microphones, [hall.response(s, rng.uniform(-2, 7)) for s in seats], [], hall.t60
    )


def meeting(data, index, held_out, seconds=120, swaps_seats=False):
    """Held out, every second one is in a measured room. Two talkers may swap seats halfway."""
    rng, folder = np.random.default_rng([index, 11 + held_out]), data / "train/speech"
    chosen = (TEST_SPEAKERS, ()) if held_out else ((), TEST_SPEAKERS)
    files = [*speech.speakers(folder, 0, 1, *chosen).values()]
    timing = _real_turns(rng, data / "turns" / ("dev" if held_out else "train"), seconds)
    chances = np.sqrt([len(own) for own in files])
    voices = rng.choice(len(files), 1 + max(t[0] for t in timing), False, chances / chances.sum())
    vocabularies = [_words(folder, tuple(files[n][:12]), held_out) for n in voices]
    dry, turns = _spoken(rng, timing, vocabularies, round(seconds * RATE))
    is_measured = held_out and index % 2
    room = _measured_room(rng, data, index // 2) if is_measured else _simulated_room(rng, held_out)
    dry *= 10 ** (rng.normal(0, 2, (len(dry), 1)) / 20).astype("f4")
    mixture, images = np.zeros((len(room.microphones), dry.shape[1]), "f4"), np.zeros_like(dry)
    busiest = np.argsort(-np.count_nonzero(dry, 1))[:2].tolist()
    for who, start, end, _ in turns:
        has_moved = swaps_seats and who in busiest and start > seconds / 2
        response = room.responses[sum(busiest) - who if has_moved else who]
        first, clip = round(start * RATE), dry[who, round(start * RATE) : round(end * RATE)]
        heard = fftconvolve(clip[None], response, axes=1)[:, : dry.shape[1] - first]
        mixture[:, first:][:, : heard.shape[1]] += heard
        images[who, first:][: heard.shape[1]] += heard[0]
    kinds = (0.7, 1.0) if held_out else (0.0, 0.7)
    config = SceneConfig(noise_folder=data / "train/noise", noise_kinds=kinds, pitch=0.0)
    kind = "recorded" if held_out else rng.choice(NOISES[:9])
    snr = rng.uniform(10, 20) if held_out else rng.triangular(4, 15, 35)
    mixture += noises.make_noise(rng, kind, config, room, files, dry.shape[1]) * 10 ** (-snr / 20)
    return Meeting(0.02 * mixture, 0.02 * images, turns)
