"""Recordings as they really come, through the default of `torch-bf enhance`.

The measure is SI-SDR against the direct sound and first 50 ms, as a mean of three scenes.
"""

import os
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from scipy.signal import fftconvolve, lfilter

import torch_bf

pytestmark = pytest.mark.usefixtures("data")
DATA = Path(os.environ.get("TORCH_BF_DATA", ""))
RATE, LENGTH = 16000, 8 * 16000
SPEECH = sorted((DATA / "speech").glob("*.flac"))
INTACT = {}
POSITIONS = ("near_AnglA", "near_AnglB", "far_AnglA", "far_AnglB")


def response(position):
    h = sf.read(DATA / f"rir/RIR_SimRoom2_{POSITIONS[position]}.wav")[0].T[::2]
    return h[:, abs(h).max(0).argmax() - 40 :]


def without_pauses(speech):
    pieces = speech[: len(speech) // 320 * 320].reshape(-1, 320)
    return pieces[pieces.std(1) > 0.3 * speech.std()].ravel()


def scene(i, snr=5, edit=lambda speech: speech):
    """Reverberant speech, its early part and noise, each (4, time)."""
    rng, h = np.random.default_rng(i), response(i % 2)
    speech = edit(sf.read(SPEECH[5 * i])[0])[None, :LENGTH]
    n = speech.shape[1]
    wet, early = fftconvolve(h, speech)[:, :n], fftconvolve(h[:, :840], speech)[:, :n]
    hiss = lfilter([1], [1, -0.9], rng.standard_normal((3, 1, n + RATE)))
    noise = sum(fftconvolve(response(1 + k), hiss[k])[:, RATE : RATE + n] for k in range(3))
    noise = noise / noise.std() + 0.1 * rng.standard_normal(noise.shape)
    gain = 0.03 / wet.std()
    return gain * wet, gain * early, noise * 0.03 * 10 ** (-snr / 20)


def si_sdr(y, target):
    part = target * (y @ target) / (target @ target)
    return 10 * np.log10((part @ part + 1e-30) / ((y - part) @ (y - part) + 1e-20))


@pytest.fixture
def enhance(tmp_path):
    def run(x):
        sf.write(tmp_path / "in.wav", x.T, RATE, subtype="FLOAT")
        (result,) = torch_bf.enhance_files(tmp_path / "in.wav", tmp_path / "out.wav")
        assert result.status == "done", result.cause
        return sf.read(tmp_path / "out.wav")[0]

    return run


def mean(measure):
    return float(np.mean([measure(i) for i in range(3)]))


def intact(enhance, i, channels=slice(None), part=slice(None)):
    """What the faulty recordings are held against. It must itself be far better than its input."""
    wet, early, noise = (x[channels] for x in scene(i))
    if (key := (i, repr(channels))) not in INTACT:
        INTACT[key] = enhance(wet + noise)
    assert si_sdr(INTACT[key], early[0]) > si_sdr((wet + noise)[0], early[0]) + 1
    return si_sdr(INTACT[key][part], early[0, part])


@pytest.mark.parametrize("hiss", [0, 3e-5])
def test_a_dead_first_microphone_is_as_good_as_none(enhance, hiss):
    def loss(i):
        wet, early, noise = scene(i)
        x = wet + noise
        x[0] = hiss * np.random.default_rng(0).standard_normal(LENGTH)
        y = enhance(x)
        assert y.std() > 0.3 * early[1].std()
        return intact(enhance, i, slice(1, None)) - max(si_sdr(y, e) for e in early[1:])

    assert mean(loss) < 1


@pytest.mark.parametrize(
    "gap", [np.s_[1:, : 2 * RATE], np.s_[3, 4 * RATE :]], ids=["late starts", "dies halfway"]
)
def test_gaps_in_other_microphones_are_no_worse_than_the_first_alone(enhance, gap):
    def loss(i):
        wet, early, noise = scene(i)
        x = wet + noise
        x[gap] = 0
        return intact(enhance, i, slice(1)) - si_sdr(enhance(x), early[0])

    assert mean(loss) < 0


def test_a_microphone_that_is_alone_for_a_while_does_as_well_as_one_that_always_is(enhance):
    start = slice(2 * RATE)

    def loss(i):
        wet, early, noise = scene(i)
        x = wet + noise
        x[1:, start] = 0
        return intact(enhance, i, slice(1), start) - si_sdr(enhance(x)[start], early[0, start])

    assert mean(loss) < 1


def test_a_muted_start_is_not_taken_for_the_noise(enhance):
    def loss(i):
        wet, early, noise = scene(i)
        muted = np.random.default_rng(0).integers(-1, 2, (4, 3 * RATE)) / 32768
        y = enhance(np.hstack([muted, wet + noise]))
        return intact(enhance, i) - si_sdr(y[3 * RATE :], early[0])

    assert mean(loss) < 0.5


def test_fades_are_not_taken_for_the_noise(enhance):
    fade = np.minimum(1, np.minimum(np.arange(LENGTH), np.arange(LENGTH)[::-1]) / RATE) ** 2
    middle = slice(RATE, -RATE)

    def loss(i):
        wet, early, noise = scene(i)
        y = enhance((wet + noise) * fade)
        return intact(enhance, i, part=middle) - si_sdr(y[middle], early[0, middle])

    assert mean(loss) < 0.5


def test_noise_that_rises_halfway_is_followed(enhance):
    late = slice(LENGTH // 2, None)

    def loss(i):
        wet, early, noise = scene(i)
        noise[:, : LENGTH // 2] *= 10 ** (-15 / 20)
        return intact(enhance, i, part=late) - si_sdr(enhance(wet + noise)[late], early[0, late])

    assert mean(loss) < 1


@pytest.mark.parametrize(
    "edit", [without_pauses, lambda s: without_pauses(s)[RATE : RATE + 4800]], ids=["all", "a word"]
)
def test_clean_speech_without_pauses_is_not_harmed(enhance, edit):
    def loss(i, snr=25):
        wet, early, noise = scene(i, snr=snr, edit=edit)
        x = wet + noise
        return si_sdr(x[0], early[0]) - si_sdr(enhance(x), early[0])

    assert mean(loss) < 1
    assert loss(0, snr=0) < -0.2, "doing nothing would pass too"


def hum(level):
    time = np.arange(LENGTH) / RATE
    return level * sum(np.sin(2 * np.pi * 50 * k * time + k) / k for k in range(1, 8))


@pytest.mark.parametrize("level", [0.003, 0.1])
def test_a_first_microphone_that_only_hums_is_as_good_as_none(enhance, level):
    def loss(i):
        wet, early, noise = scene(i)
        x = wet + noise
        x[0] = hum(level) + 3e-5 * np.random.default_rng(0).standard_normal(LENGTH)
        y = enhance(x)
        return intact(enhance, i, slice(1, None)) - max(si_sdr(y, e) for e in early[1:])

    assert mean(loss) < 1


def test_a_first_microphone_that_dies_partway_is_as_good_as_none(enhance):
    def loss(i):
        wet, early, noise = scene(i)
        x = wet + noise
        x[0, 3 * RATE :] = 0
        y = enhance(x)
        return intact(enhance, i, slice(1, None)) - max(si_sdr(y, e) for e in early[1:])

    assert mean(loss) < 1


def test_dropouts_are_no_worse_than_the_first_microphone_alone(enhance):
    def loss(i):
        wet, early, noise = scene(i)
        x = wet + noise
        for number, start in enumerate(range(RATE // 2, LENGTH, RATE)):
            x[1 + number % 3, start : start + RATE // 10] = 0
        return intact(enhance, i, slice(1)) - si_sdr(enhance(x), early[0])

    assert mean(loss) < 0


def test_a_muted_end_is_not_taken_for_the_noise(enhance):
    def loss(i):
        wet, early, noise = scene(i)
        muted = np.random.default_rng(0).integers(-1, 2, (4, 3 * RATE)) / 32768
        y = enhance(np.hstack([wet + noise, muted]))
        return intact(enhance, i) - si_sdr(y[:LENGTH], early[0])

    assert mean(loss) < 0.5
