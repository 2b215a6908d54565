"""The presets, on input that they spoil without a word."""

import numpy as np
import pytest
import soundfile
import torch

import torch_bf
from tests.scenes import (
    DATA,
    EIGHT,
    RATE,
    cut,
    db,
    early,
    enhanced,
    heard,
    in_hiss,
    level,
    noise,
    scene,
    si_sdr,
    speech,
)
from torch_bf import enhance_files

pytestmark = pytest.mark.usefixtures("data")


def test_offline_survives_a_second_device_that_is_100_ms_early():
    """xanguera/BeamformIt#22"""
    x, target = scene(speech(2)[: 8 * RATE], 2, "far_AnglA", 15, EIGHT)
    assert si_sdr(enhanced(early(x, [4, 5, 6, 7], 0.1)), target) > si_sdr(x[0], target)


def test_a_quiet_second_talker_keeps_their_level():
    """mezonai/mezon-noise-suppression#19. 15 dB under the first talker, 15 dB over the noise."""
    loud, quiet = speech(2)[: 4 * RATE], speech(7)[: 4 * RATE]
    first, _ = heard(np.r_[np.zeros(RATE), loud, 0 * quiet, loud[: 2 * RATE]], 1, "near_AnglA")
    second, target = heard(np.pad(quiet, (5 * RATE, 2 * RATE)), 1, "far_AnglB")
    unit = first[0, RATE : 5 * RATE].std()
    scale = unit / second[0, 5 * RATE : 9 * RATE].std() / 10 ** (15 / 20)
    y = enhanced(first + scale * second + noise(11 * RATE, 1) * unit / 10 ** (30 / 20))
    turn = ("B", 5.3, 9)
    assert level(cut(y, turn), cut(scale * target, turn)) > -3


def test_offline_enhances_a_mono_recording_saved_as_stereo(tmp_path):
    x = in_hiss(6, 1)
    soundfile.write(tmp_path / "a.wav", x[[0, 0]].T, RATE, "FLOAT")
    enhance_files(tmp_path / "a.wav", tmp_path / "b.wav")
    removed = db(x[0, 800:7000]) - db(soundfile.read(tmp_path / "b.wav")[0][800:7000])
    assert removed > 15, f"{removed:.1f} dB of noise removed; the mono file loses about 30"


def test_auto_reference_avoids_a_crackling_microphone(tmp_path):
    x, random = in_hiss(8, 4), np.random.default_rng(0)
    bursts = np.repeat(random.random(100) < 0.2, 1280)  # 80 ms each, 10 dB over the speech
    x[2] += bursts * random.standard_normal(x.shape[1]) * 0.15
    soundfile.write(tmp_path / "a.wav", x.T, RATE, "FLOAT")
    [result] = enhance_files(tmp_path / "a.wav", tmp_path / "b.wav")
    assert "channel 2 is the reference" not in result.cause


@pytest.mark.parametrize("preset", ["offline", "live"])
def test_one_corrupt_float_sample_does_not_make_the_output_nan(tmp_path, preset):
    x = in_hiss(4, 4)
    x[0, 30000] = 1e20
    soundfile.write(tmp_path / "a.wav", x.T, RATE, "FLOAT")
    [result] = enhance_files(tmp_path / "a.wav", tmp_path / "b.wav", preset=preset)
    bad = np.isnan(soundfile.read(result.output)[0]).sum() if result.status == "done" else 0
    assert bad == 0, f"done, with {bad} of {x.shape[1]} samples NaN"


def test_online_wpe_does_not_amplify_its_start():
    x = soundfile.read(DATA / "recordings/respeaker/a180e20_150cm.wav", dtype="f4")[0].T[
        :, 16000:48000
    ]
    x = torch.stft(torch.tensor(x), 512, 128, window=torch.hann_window(512), return_complex=True)
    gain = db(torch_bf.OnlineWPE()(x)[..., :31].abs()) - db(x[..., :31].abs())
    assert gain < 3, f"the first 0.25 s are {gain:.1f} dB louder than the input"


def test_a_healthy_stereo_channel_is_not_muted(tmp_path):
    """Speech on the left and a vacuum cleaner on the right, in a dry room."""
    voice = np.r_[np.zeros(8000), speech(23)[8000:80000]]
    machine = soundfile.read(sorted((DATA / "train/noise").glob("vacuum*"))[0])[0]
    voice, machine = voice / voice.std(), np.resize(machine, len(voice)) / machine.std()
    x = np.stack([voice + 0.25 * np.roll(machine, 8), 0.5 * np.roll(voice, 8) + 0.5 * machine])
    x += 0.03 * np.random.default_rng(0).standard_normal(x.shape)
    soundfile.write(tmp_path / "a.wav", 0.04 * x.T, RATE, "FLOAT")
    [result] = enhance_files(tmp_path / "a.wav", tmp_path / "b.wav", reference_channel="all")
    assert "broken" not in result.cause


def test_a_laugh_keeps_its_level():
    """modelscope/ClearerVoice-Studio#2. From the talker's seat, 20 dB above the noise."""
    changes = []
    for file in sorted((DATA / "train/voices").glob("laugh*.flac")):
        x, target = scene(soundfile.read(file)[0], 1, "near_AnglA", 20)
        changes.append(si_sdr(enhanced(x), target) - si_sdr(x[0], target))
    assert min(changes) > -3, np.round(changes)


@pytest.mark.parametrize("preset", ["offline", "live"])
@pytest.mark.parametrize("size", [1e3, -1e9, 3e38])
def test_a_corrupt_sample_of_any_size_spoils_only_its_moment(preset, size):
    x = in_hiss(5, 4)
    intact, x[0, 30000] = enhanced(x, preset), size
    y = enhanced(x, preset)
    assert np.abs(y).max() < 2 and si_sdr(y[34000:], intact[34000:]) > 15


@pytest.mark.parametrize("gain", [1, -0.5])
def test_live_enhances_a_mono_recording_saved_as_stereo(gain):
    x = in_hiss(6, 1)
    assert si_sdr(enhanced(np.vstack([x, gain * x]), "live"), enhanced(x, "live")) > 15


@pytest.mark.parametrize("preset", ["offline", "live"])
def test_a_held_note_is_kept_from_the_talkers_seat_alone(preset, monkeypatch):
    """Under a network that lets the speech through, and nothing after it."""

    def gated(self, y, removed, state=None):
        frames = (state or 0) + torch.arange(y.shape[-1])
        return y * (frames < 450), int(frames[-1]) + 1

    monkeypatch.setattr(torch_bf.PostFilterNetwork, "forward", gated)
    voice, time = speech(2)[: 3 * RATE], np.arange(RATE) / RATE
    note = sum(np.sin(2 * np.pi * 220 * n * time) / n for n in range(1, 16)) * voice.std()
    x, kept = scene(voice, 1, "near_AnglA", 20, tail=2.5)[0], []
    for seat in ("near_AnglA", "far_AnglB"):
        image, target = heard(np.pad(note, (5 * RATE, RATE // 2)), 1, seat)
        kept.append(level(enhanced(x + image, preset)[5 * RATE :], target[5 * RATE :]))
    assert kept[0] > -3 and kept[1] < -12, kept
