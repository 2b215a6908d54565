"""With no option set, the result is right and nothing is lost."""

import os
import sys

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import resample_poly

import torch_bf
from tests.scenes import RATE, heard, level, scene, si_sdr, speech, text
from torch_bf.cli import main

pytestmark = pytest.mark.usefixtures("data")
QUIET = ["--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def voice(index, seconds):
    dry = speech(index)[: round(seconds * RATE)]
    return dry / dry.std()


def scaled(x, target):
    return x * 0.3 / np.abs(x).max(), target * 0.3 / np.abs(x).max()


def gain(y, target):
    """How loud the target is within y, in dB."""
    return 20 * np.log10(abs(y @ target) / (target @ target) + 1e-9)


def note(hertz, seconds, vibrato):
    """A sung "ah", at unit power."""
    t = np.arange(round(seconds * RATE)) / RATE
    phase = 2 * np.pi * np.cumsum(hertz * (1 + vibrato * np.sin(2 * np.pi * 5.5 * t))) / RATE
    k = np.arange(1, 5000 // hertz)[:, None]
    formants = sum(np.exp(-(((k * hertz - f) / w) ** 2)) for f, w in ((700, 200), (1200, 250)))
    y = (np.sin(k * phase) * (1 + 2 * formants) / k).sum(0)
    y *= np.minimum(1, t / 0.02) * np.minimum(1, (seconds - t) / 0.05)
    return y / y.std()


def enhance(x, *options):
    soundfile.write("in.wav", x.T, RATE, "FLOAT")
    assert main(["enhance", "in.wav", "-o", "out.wav", "-q", *options]) == 0
    return soundfile.read("out.wav")[0]


def stream(path, channels, bits):
    """The exit status, and the samples."""
    with pytest.MonkeyPatch.context() as patch, open(path, "rb") as i, open("out.raw", "wb") as o:
        patch.setattr(sys, "stdin", i), patch.setattr(sys, "stdout", o)
        status = main(["stream", "--channels", str(channels), "--format", f"s{bits}"])
    form = {"samplerate": RATE, "channels": 1, "subtype": f"PCM_{bits}", "endian": "LITTLE"}
    return status, soundfile.read("out.raw", **form)[0]


def raw(x, bits):
    soundfile.write("in.raw", x.T, RATE, f"PCM_{bits}", "LITTLE")
    return "in.raw"


def pairs(count, seconds, target_of=lambda target, dry: target):
    for role in ("mixture", "target"):
        os.makedirs(f"pairs/{role}")
    for n in range(count):
        dry = speech(n)[: round(seconds * RATE)]
        x, target = scene(dry, 1, "near_AnglA", 5, lead=0.4, tail=0.1, seed=n)
        x, target = scaled(x, target_of(target, np.pad(dry, (6400, 1600))))
        soundfile.write(f"pairs/mixture/s{n}_1.wav", x.T, RATE)
        soundfile.write(f"pairs/target/s{n}_1.wav", target, RATE)


def fit(start, *options):
    return main(["fit", "--init", start, "--pairs", "pairs", "-o", "run", *QUIET, *options])


def test_enhance_keeps_both_talkers_who_each_have_a_microphone():
    dry = np.zeros((2, 7 * RATE))
    dry[0, 8000:][: 3 * RATE], dry[1, 56000:][: 3 * RATE] = voice(2, 3), voice(7, 3)
    spill = [heard(dry[1], 1, "far_AnglA")[0][0], heard(dry[0], 1, "far_AnglB")[0][0]]
    hiss = 0.01 * np.random.default_rng(0).standard_normal(dry.shape)
    y = enhance(0.03 * (dry + 10 ** (-15 / 20) * np.array(spill) + hiss))
    assert min(level(y[one != 0], 0.03 * one[one != 0]) for one in dry) > -4


def test_enhance_keeps_both_sides_of_a_call_where_they_overlap():
    dry = np.zeros((2, 8 * RATE))
    dry[0, 8000:][: 5 * RATE], dry[1, 40000:][: 5 * RATE] = voice(2, 5), voice(7, 5)
    y = enhance(0.03 * (dry + 0.01 * np.random.default_rng(0).standard_normal(dry.shape)))
    both = slice(40000, 88000)
    assert min(gain(y[both], 0.03 * one[both]) for one in dry) > -4


def test_stream_survives_a_first_microphone_that_only_hisses():
    x, _ = scaled(*scene(voice(2, 4), 1, "near_AnglA", 10))
    x[0] = 0.1 * x[1].std() * np.random.default_rng(0).standard_normal(x.shape[1])
    others = stream(raw(x[1:], 16), 3, 16)[1]
    assert level(stream(raw(x, 16), 4, 16)[1], others) > -3


def test_a_tuned_offline_still_passes_over_a_dead_first_microphone():
    pairs(2, 1)
    assert fit("offline", "--trainer.max_epochs=1") == 0
    x, _ = scaled(*scene(voice(9, 3), 1, "near_AnglA", 10))
    x[0] = 0
    stock, tuned = enhance(x), enhance(x, "--model", "run/enhancer.safetensors")
    assert tuned.std() > 0.7 * stock.std()


def test_offline_does_not_damage_a_sung_note():
    x, target = scaled(*scene(note(330, 4, 0.02), 1, "near_AnglA", 30))
    sung = slice(RATE, 5 * RATE)
    assert si_sdr(enhance(x)[sung], target[sung]) > si_sdr(x[0, sung], target[sung]) - 3


def test_fit_on_targets_that_are_late_recommends_nothing_worse():
    pairs(8, 2, lambda target, dry: np.roll(target, 320))
    if fit("live") != 0:
        return  # A refusal is right too.
    x, target = scaled(*scene(voice(20, 5), 1, "near_AnglA", 5))
    stock = si_sdr(enhance(x, "--preset", "live"), target)
    assert si_sdr(enhance(x, "--model", "run/enhancer.safetensors"), target) > stock - 0.2


def test_fit_takes_the_segments_that_its_manifest_names(tmp_path):
    from torch_bf.training.data import PairSet, find_pairs

    pairs(1, 2)
    files = "pairs/mixture/s0_1.wav,pairs/target/s0_1.wav"
    rows = f"mixture,target,offset,duration,speaker\n{files},0,0.5,ann\n{files},1,1,bob\n"
    items = PairSet(find_pairs(text(tmp_path / "pairs.csv", rows)))
    assert [items[n]["mixture"].shape[-1] for n in range(2)] == [RATE // 2, RATE]


def test_a_wav_file_piped_into_stream_is_read_rightly_or_refused():
    x, target = scaled(*scene(voice(2, 3), 1, "near_AnglA", 10))
    soundfile.write("in.wav", x.T, RATE, "PCM_24")
    status, y = stream("in.wav", 4, 24)
    assert status != 0 or si_sdr(y[: len(target)], target) > 10


def test_from_preset_does_not_guess_the_sample_rate():
    x, target = (resample_poly(s, 3, 1, axis=-1) for s in scene(voice(2, 4), 1, "near_AnglA", 10))
    try:
        guessing = torch_bf.Enhancer.from_preset("offline", reference_channel=0)
    except TypeError:
        return  # To require the rate is right.
    told = torch_bf.Enhancer.from_preset("offline", 48000, reference_channel=0)
    with torch.no_grad():
        y, best = (one(torch.tensor(x, dtype=torch.float32)).numpy() for one in (guessing, told))
    assert si_sdr(y, target) > si_sdr(best, target) - 1


@pytest.mark.filterwarnings("ignore")
def test_a_mask_with_a_channel_axis_of_one_belongs_to_its_own_item():
    torch.manual_seed(0)
    x, mask = torch.randn(2, 4, 161, 50, dtype=torch.complex64), torch.rand(2, 1, 161, 50)
    beamformer = torch_bf.ModPMWF(reference_channel=0)
    try:
        y = beamformer(x, noise_mask=mask)
    except ValueError:
        return  # A refusal is right too.
    torch.testing.assert_close(y.squeeze(1), beamformer(x, noise_mask=mask[:, 0]))


def test_a_dry_share_given_in_percent_is_refused():
    with pytest.raises(ValueError, match="most_dry_share"):
        torch_bf.Enhancer.from_preset(torch_bf.presets.Live(most_dry_share=85), RATE)


def test_a_fit_that_fails_at_its_start_leaves_the_model_in_place(tmp_path):
    pairs(2, 1)
    assert fit("tuned", "--trainer.max_epochs=1") == 0
    model = (tmp_path / "run/enhancer.safetensors").read_bytes()
    assert fit("run/enhancer.safetensors", "--data.batch_size=0") == 1
    assert [p.read_bytes() for p in (tmp_path / "run").glob("enhancer.safetensors")] == [model]


def test_score_does_not_replace_a_report_that_it_did_not_write(tmp_path):
    pairs(1, 1)
    mine = text(tmp_path / "results/report.html", "<p>My notes</p>")
    main(["score", "pairs/mixture", "pairs/target", "-o", "results", "-q"])
    assert mine.read_text()[:100] == "<p>My notes</p>"


def recording(path, index, channels=slice(None)):
    os.makedirs(os.path.dirname(path), exist_ok=True)
    x, _ = scaled(*scene(voice(index, 2), 1, "near_AnglA", 10))
    soundfile.write(path, x[channels].T, RATE)


def test_another_recordings_output_is_not_replaced(tmp_path):
    recording("monday/a.wav", 2), recording("tuesday/a.wav", 7)
    assert main(["enhance", "monday", "-o", "out", "-q"]) == 0
    monday = (tmp_path / "out/a.wav").read_bytes()
    main(["enhance", "tuesday", "-o", "out", "-q"])
    assert monday in [path.read_bytes() for path in (tmp_path / "out").rglob("*.wav")]


def test_a_file_per_microphone_is_not_enhanced_as_four_recordings(tmp_path):
    for channel in range(4):
        recording(f"chime/F01_050C0101_BUS.CH{channel + 1}.wav", 2, channel)
    status = main(["enhance", "chime", "-o", "out", "-q"])
    assert len([*tmp_path.glob("out/*.wav")]) == (0 if status else 1)


def test_simulate_keeps_a_manifest_that_it_did_not_write(tmp_path):
    mine = text(tmp_path / "data/manifest.csv", "path,text\na.wav,hello\n")
    main(["simulate", "-o", "data", "--count", "1", "--seconds", "1"])
    assert mine.read_text() == "path,text\na.wav,hello\n"


def test_a_bad_line_of_a_manifest_fails_alone(tmp_path):
    """The manual says so."""
    recording("in/a.wav", 2)
    text(tmp_path / "list.jsonl", '{"path": "in/a.wav"}\n{"path": "in/b.wav\n')
    assert main(["enhance", "list.jsonl", "-o", "out", "-q"]) == 1
    assert len([*tmp_path.glob("out/**/a.wav")]) == 1


class Scaled(torch.nn.Module):
    def __init__(self, factor=1.0):
        super().__init__()
        self.factor = factor

    def config(self):
        return {"factor": self.factor}

    def forward(self, y, removed, state):
        return self.factor * y, state


def test_a_rerun_sees_that_a_networks_argument_has_changed():
    recording("in/a.wav", 2)
    levels = []
    for factor in (1.0, 0.01):
        model = torch_bf.Enhancer.from_preset(
            "live", RATE, network=Scaled(factor), reference_channel=0
        )
        torch_bf.enhance_files("in", "out", model=model)
        levels.append(soundfile.read("out/a.wav")[0].std())
    assert levels[1] < 0.9 * levels[0]


def test_working_microphones_are_not_aligned_to_one_that_only_hums(tmp_path):
    dry = speech(1)[: 6 * RATE]
    x, _ = scene(dry, 1, "near_AnglA", 5)
    _, target = scene(dry, 1, "near_AnglA", 5, [2])
    x *= 0.03 / x.std()
    x[0] = 0.01 * np.sin(2 * np.pi * 50 * np.arange(x.shape[1]) / RATE)
    soundfile.write(tmp_path / "in.wav", x.T, RATE, "FLOAT")
    (result,) = torch_bf.enhance_files(
        tmp_path / "in.wav", tmp_path / "out.wav", reference_channel=1
    )
    y = soundfile.read(tmp_path / "out.wav")[0]
    assert "aligned" not in result.cause
    assert max(si_sdr(np.roll(y, lag), target) for lag in range(-20, 21)) > 5
