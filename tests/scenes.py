"""Scenes from the real audio in ``TORCH_BF_DATA``. Targets are the direct sound and first 50 ms."""

import json
import os
from pathlib import Path

import numpy as np
import soundfile
import torch
from scipy.signal import fftconvolve

import torch_bf

DATA = Path(os.environ.get("TORCH_BF_DATA", ""))
RATE = 16000
FOUR, EIGHT = [0, 2, 4, 6], [0, 2, 4, 6, 1, 3, 5, 7]
SEATS = {"A": "near_AnglA", "B": "far_AnglB", "C": "near_AnglB", "D": "far_AnglA"}
VOICES = {"A": 2, "B": 7, "C": 11, "D": 4}


def speech(index):
    return soundfile.read(sorted((DATA / "speech").glob("*.flac"))[index])[0]


def response(room, seat, mics):
    h = soundfile.read(DATA / f"rir/RIR_SimRoom{room}_{seat}.wav")[0].T[mics]
    peak = np.abs(h[0]).argmax()
    h = h[:, peak - 40 : peak + 12000]
    return h / np.linalg.norm(h[0])


def heard(dry, room, seat, mics=FOUR):
    """What the microphones get, and the target."""
    h = response(room, seat, mics)
    return fftconvolve(dry[None], h)[:, : len(dry)], fftconvolve(dry, h[0, :840])[: len(dry)]


def noise(length, room, mics=FOUR, name="rain_136971", seed=0):
    """Unit power: a recorded noise from all four seats, and a little hiss."""
    clip, total = soundfile.read(DATA / f"train/noise/{name}.flac")[0], 0
    for n, seat in enumerate(sorted(SEATS.values(), key=lambda s: (s[0] == "f", s))):
        source = np.resize(np.roll(clip, 97000 * n + 7001 * seed), length + 12000)
        total = total + fftconvolve(source[None], response(room, seat, mics))[:, 12000:][:, :length]
    return total / total[0].std() + 0.03 * np.random.default_rng(seed).standard_normal(total.shape)


def scene(dry, room, seat, snr, mics=FOUR, lead=1.0, tail=0.5, **kind):
    dry = np.pad(dry, (round(lead * RATE), round(tail * RATE)))
    x, target = heard(dry, room, seat, mics)
    return x + noise(len(dry), room, mics, **kind) * x[0, dry != 0].std() / 10 ** (snr / 20), target


def meeting(turns, seconds, mics=FOUR):
    """Talkers in their seats in the dry room, 25 dB above the noise."""
    x, targets = noise(round(seconds * RATE), 1, mics) / 10 ** (25 / 20), {}
    for who in sorted({turn[0] for turn in turns}):
        voice, dry, used = speech(VOICES[who]), np.zeros(x.shape[1]), 0
        power = np.convolve(voice**2, np.ones(1600) / 1600, "same")
        voice = voice[power > 0.02 * power.mean()]
        for _, start, end in (turn for turn in turns if turn[0] == who):
            count = round(end * RATE) - round(start * RATE)
            piece = voice.take(np.arange(used, used + count), mode="wrap") / voice.std()
            dry[round(start * RATE) :][:count], used = piece, used + count
        image, targets[who] = heard(dry, 1, SEATS[who], mics)
        x = x + image
    scale = 0.5 / np.abs(x).max()
    return x * scale, {who: target * scale for who, target in targets.items()}


def si_sdr(y, target):
    part = target * (y @ target) / (target @ target)
    return 10 * np.log10((part**2).sum() / ((y - part) ** 2).sum())


def level(y, other):
    return 10 * np.log10((y**2).mean() / (other**2).mean())


def cut(signal, turn):
    return signal[round(turn[1] * RATE) : round(turn[2] * RATE)]


def enhanced(x, preset="offline"):
    enhancer = torch_bf.Enhancer.from_preset(preset, RATE, reference_channel=0)
    with torch.no_grad():
        return enhancer(torch.tensor(x, dtype=torch.float32)).numpy().ravel().astype(float)


def write_rttm(path, name, turns):
    lines = [f"SPEAKER {name} 1 {a:.3f} {b - a:.3f} <NA> <NA> {w} <NA> <NA>\n" for w, a, b in turns]
    path.write_text("".join(lines))
    return path


def separated(folder, x, turns):
    """Each turn's audio and note, at the command's defaults. The turns are in order of time."""
    soundfile.write(folder / "m.wav", x.T, RATE, "FLOAT")
    rttm = write_rttm(folder / "m.rttm", "m", turns)
    results = list(torch_bf.enhance_files(folder / "m.wav", folder / "out", rttm=rttm))
    results.sort(key=lambda result: Path(result.output).stem.split("-")[1])
    return [(soundfile.read(result.output)[0], result.cause) for result in results]


def early(x, channels, seconds):
    x = x.copy()
    x[channels] = np.roll(x[channels], -round(seconds * RATE), axis=1)
    return x


def hiss(path, channels, seconds):
    samples = np.random.default_rng(0).standard_normal((round(seconds * RATE), channels))
    soundfile.write(path, 0.05 * samples, RATE)
    return str(path)


def in_hiss(seconds, channels, snr=10):
    """Read speech in a measured room, in white noise, after 0.5 s of noise alone."""
    n = int(seconds * RATE)
    speech = soundfile.read(sorted((DATA / "speech").glob("*.flac"))[0], dtype="f4")[0][:n]
    speech[:8000] = 0
    room = soundfile.read(DATA / "rir/RIR_SimRoom1_near_AnglA.wav", dtype="f4")[0].T[:channels]
    x = fftconvolve(speech[None], room[:, np.abs(room[0]).argmax() - 40 :], axes=1)[:, :n]
    x *= 0.05 / x[0].std()
    hiss = np.random.default_rng(0).standard_normal(x.shape) * 0.05 * 10 ** (-snr / 20)
    return (x + hiss).astype("f4")


def db(x):
    return 10 * np.log10(np.mean(np.asarray(x, "f8") ** 2) + 1e-30)


def text(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content)
    return path


def jsonl(path, rows):
    return text(path, "".join(json.dumps(row) + "\n" for row in rows))


def rows_of(path):
    return [json.loads(line) for line in path.read_text().splitlines()]
