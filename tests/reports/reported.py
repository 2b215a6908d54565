"""Scenes like those in public bug reports."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import fftconvolve, resample_poly

from tests.scenes import FOUR, RATE, SEATS, response, scene, speech
from torch_bf.cli import main

DATA = Path(os.environ.get("TORCH_BF_DATA", ""))
# In these axes the ReSpeaker recordings' names give their azimuths.
SQUARE = 0.023 * np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]])


def voice(index):
    """Without its pauses, at unit power."""
    dry = speech(index)
    power = np.convolve(dry**2, np.ones(1600) / 1600, "same")
    dry = dry[power > 0.02 * power.mean()]
    return dry / dry.std()


def spoken(turns, seconds, voices):
    """(talker, time), for turns of (talker, start, end)."""
    dry = np.zeros((len(voices), round(seconds * RATE)))
    for who, index in enumerate(voices):
        own, used = voice(index), 0
        for _, start, end in (turn for turn in turns if turn[0] == who):
            count = round(end * RATE) - round(start * RATE)
            dry[who, round(start * RATE) :][:count] = own.take(used + np.arange(count), mode="wrap")
            used += count
    return dry


def mixed(dry, responses, snr=25):
    """The microphones, and each talker's early sound at each: (talker, channel, time)."""
    length, x, early = dry.shape[1], 0, []
    for one, h in zip(dry, responses, strict=False):
        h = h / np.linalg.norm(h, axis=1).max()
        x = x + fftconvolve(one[None], h)[:, :length]
        early.append(fftconvolve(one[None], h[:, : np.abs(h[0]).argmax() + 800])[:, :length])
    x = x + np.random.default_rng(0).standard_normal(x.shape) * 10 ** (-snr / 20)
    scale = 0.5 / np.abs(x).max()
    return x * scale, np.array(early) * scale


def measured(room, seats, mics=FOUR):
    return [response(room, SEATS[seat], mics) for seat in seats]


def simulated(mics, places, centre=(3.1, 2.4, 0.9)):
    """A meeting room with a reverberation time of 0.35 s. Places are relative to the centre."""
    pra, size, taps = pytest.importorskip("pyroomacoustics"), (6.5, 5, 2.8), 5600
    absorption = pra.Material(pra.inverse_sabine(0.35, size)[0])
    room = pra.ShoeBox(size, fs=RATE, materials=absorption, max_order=20)
    for place in places:
        room.add_source(np.add(centre, place))
    room.add_microphone_array(np.add(mics, centre).T)
    room.compute_rir()
    return [
        np.stack([np.pad(mic[n], (0, taps))[:taps] for mic in room.rir]) for n in range(len(places))
    ]


def circle(count, diameter):
    angles = 2 * np.pi * np.arange(count) / count
    return np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1) * diameter / 2


def at(azimuth, metres=1.5, up=0.3):
    return [metres * np.cos(np.radians(azimuth)), metres * np.sin(np.radians(azimuth)), up]


def apart(first, second):
    return abs((first - second + 180) % 360 - 180)


def drifted(x, channels, ppm):
    x, time = x.copy(), np.arange(x.shape[1])
    for channel in channels:
        fine = resample_poly(x[channel], 16, 1)
        x[channel] = np.interp(16 * time * (1 + ppm * 1e-6), np.arange(len(fine)), fine)
    return x


def walking(mics, places, seconds, index):
    """One talker, cross-faded along the places."""
    dry = spoken([(0, 0.5, seconds)], seconds, [index])[0]
    along, x = np.linspace(0, len(places) - 1, len(dry)), 0
    for n, h in enumerate(simulated(mics, places)):
        x = x + fftconvolve((dry * (1 - abs(along - n)).clip(0))[None], h)[:, : len(dry)]
    return 0.05 * (x / x[0].std() + 0.056 * np.random.default_rng(0).standard_normal(x.shape))


def beside_machines(mics, talker, machines, kind, snr, index):
    """A talker, and a steady recorded noise from each machine."""
    own, *others = simulated(mics, [talker, *machines])
    x, early = mixed(spoken([(0, 1, 4), (0, 6, 9)], 10, [index]), [own], 40)
    clip = soundfile.read(sorted((DATA / "train/noise").glob(f"{kind}*"))[0])[0]
    hum = sum(
        fftconvolve(np.resize(np.roll(clip, 17000 * n), x.shape[1])[None], h)[:, : x.shape[1]]
        for n, h in enumerate(others, 1)
    )
    hum *= x[0, RATE : 4 * RATE].std() / hum[0].std() / 10 ** (snr / 20)
    return x + hum, early[0, 0]


def respeaker(name):
    return soundfile.read(DATA / f"recordings/respeaker/{name}_150cm.wav")[0].T


def saved(path, x, rate=RATE):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, x.T, rate, "FLOAT")
    return path


def table(folder, positions):
    np.savetxt(folder / "array.csv", positions, delimiter=",", fmt="%.5f")
    return folder / "array.csv"


def command(*arguments):
    return main([str(one) for one in arguments])


def tracks_of(folder, x, *options):
    assert (
        command("separate", saved(folder / "m.wav", x), "-o", folder / "out", "-q", *options) == 0
    )
    return [soundfile.read(path)[0] for path in sorted((folder / "out/m").glob("*.wav"))]


def located(folder, capsys, x, positions, *options):
    """The azimuths and the notes. A refusal gives no azimuth, and its message."""
    capsys.readouterr()
    array = table(folder, positions)
    status = command("locate", saved(folder / "l.wav", x), "--array", array, "--json", *options)
    printed = capsys.readouterr()
    if status:
        return [], [printed.err]
    found = json.loads(printed.out)
    return [source["azimuth"] for source in found["sources"]], found["notes"]


def toward(folder, x, positions, azimuth):
    options = "--array", table(folder, positions), "--toward", azimuth, "--reference-channel", 0
    assert command("enhance", saved(folder / "t.wav", x), "-o", folder / "y.wav", *options) == 0
    return soundfile.read(folder / "y.wav")[0]


def noisy_pair(index, snr, seconds=4):
    """One microphone, the same with 14 dB less of all that is not the target, and the target."""
    x, target = scene(speech(index)[: seconds * RATE], 1, "near_AnglA", snr, [0])
    x, target = (0.3 * one / np.abs(x).max() for one in (x[0], target))
    return x, target + 0.2 * (x - target), target


def score_arguments(folder, files, rate=RATE):
    """Files maps a name to before, after and perhaps the target."""
    for name, signals in files.items():
        for side, signal in zip(("before", "after", "target"), signals, strict=False):
            saved(folder / side / f"{name}.wav", signal, rate)
    targets = ["--targets", folder / "target"] * (folder / "target").exists()
    return ["score", folder / "before", folder / "after", "-o", folder / "out", "-q", *targets]


def score_rows(folder):
    with open(folder / "out/scores.csv", encoding="utf-8-sig") as file:
        return {Path(row["file"]).stem: row for row in csv.DictReader(file)}


def scored(folder, *signals):
    command(*score_arguments(folder, {"x": signals}))
    return score_rows(folder)["x"]


def word_error(folder, said, heard):
    """Through a tiny recogniser whose one token is all that it ever hears."""
    transformers, home = pytest.importorskip("transformers"), folder / "recogniser"
    home.mkdir()
    (home / "vocab.json").write_text(json.dumps({"<pad>": 0, "<unk>": 1, "|": 2, heard: 3}))
    tokenizer = transformers.Wav2Vec2CTCTokenizer(
        home / "vocab.json", bos_token=None, eos_token=None
    )
    sizes = {"hidden_size": 16, "intermediate_size": 16, "conv_dim": (8,) * 7, "vocab_size": 4}
    config = transformers.Wav2Vec2Config(num_hidden_layers=1, num_attention_heads=1, **sizes)
    model = transformers.Wav2Vec2ForCTC(config)
    model.lm_head.weight.data.zero_()
    model.lm_head.bias.data = torch.tensor([0.0, 0, 0, 9])
    for part in (model, tokenizer, transformers.Wav2Vec2FeatureExtractor()):
        part.save_pretrained(home)
    arguments = score_arguments(folder, {"x": noisy_pair(2, 10, 2)[:2]})
    arguments[1] = folder / "before.jsonl"
    arguments[1].write_text(json.dumps({"audio_filepath": "before/x.wav", "text": said}) + "\n")
    assert command(*arguments, "--recogniser", home) == 0
    row = score_rows(folder)["x"]
    assert row["heard_after"] == heard
    return float(row["word_error_after"])


CALL = [(0, 0.5, 4), (1, 4.3, 8), (0, 8.3, 12), (1, 11, 15), (0, 15.5, 19), (1, 19.2, 23)]
