"""A second instance of each kind of fault in ``test_defaults.py``."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import torch_bf
from tests.commands import command, outputs, record, write
from tests.defaults.test_defaults import (
    enhance,
    fit,
    gain,
    note,
    pairs,
    raw,
    scaled,
    stream,
    voice,
)
from tests.scenes import RATE, heard, level, scene, si_sdr
from torch_bf import functional, presets
from torch_bf.files import pcm
from torch_bf.stages import devices

pytestmark = pytest.mark.usefixtures("data", "in_tmp_path")


def lapels(turns, seconds, spill_db):
    """Each talker's own sound, and what each one's microphone gets."""
    dry = np.zeros((1 + max(who for who, _, _ in turns), seconds * RATE))
    for who, start, length in turns:
        dry[who, round(start * RATE) :][: length * RATE] = 0.03 * voice(3 + 4 * who, length)
    spills = np.array([heard(one, 1, "far_AnglA", [*range(len(dry))])[0] for one in dry])
    others = spills.sum(0) - spills[np.arange(len(dry)), np.arange(len(dry))]
    hiss = 3e-4 * np.random.default_rng(0).standard_normal(dry.shape)
    return dry, dry + 10 ** (spill_db / 20) * others + hiss


@pytest.mark.parametrize("how", ["offline", "live", "stream"])
@pytest.mark.parametrize("spill_db", [-12, -90])
def test_three_talkers_who_each_have_a_microphone(how, spill_db):
    dry, x = lapels([(1, 0.5, 3), (0, 3.7, 3), (2, 6, 3)], 10, spill_db)
    y = stream(raw(x, 24), 3, 24)[1] if how == "stream" else enhance(x, "--preset", how)
    assert min(gain(y[one != 0], one[one != 0]) for one in dry) > -3
    assert si_sdr(y, dry.sum(0)) > 10


def test_a_talker_who_has_a_whole_block_to_themselves():
    dry, x = lapels([(0, 0.5, 6), (1, 7, 12)], 20, -15)
    dry, x = (np.concatenate([part, *[part[:, 7 * RATE :]] * 3], 1) for part in (dry, x))
    late = slice(-13 * RATE, None)
    assert gain(enhance(x)[late], dry[1, late]) > -3


def test_an_array_with_a_loud_and_a_weak_microphone_stays_an_array():
    x, _ = scaled(*scene(voice(4, 4), 1, "near_AnglA", 5))
    soundfile.write("in.wav", (x * [[1], [3], [0.3], [1]]).T, RATE, "FLOAT")
    (result,) = torch_bf.enhance_files("in.wav", "out.wav")
    assert result.status == "done" and "nearest" not in result.cause


def test_a_stream_in_python_passes_over_a_first_microphone_that_hums_loudly():
    x, _ = scaled(*scene(voice(5, 4), 1, "near_AnglA", 15))
    _, target = scene(voice(5, 4), 1, "near_AnglA", 15, [2])
    x[0] = x[1].std() * (0.3 * np.random.default_rng(1).standard_normal(x.shape[1]))
    x[0] += 0.05 * np.sign(np.sin(2 * np.pi * 60 * np.arange(x.shape[1]) / RATE))
    live = torch_bf.Enhancer.from_preset("live", RATE, reference_channel="auto").stream()
    hops = torch.tensor(x, dtype=torch.float32).split(160, -1)
    y = torch.cat([*map(live.push, hops), live.flush()]).numpy()
    y, target = y[RATE:], target[RATE:]  # Before the first word, hum is like any other noise.
    assert level(y, x[1]) > -4 and max(si_sdr(np.roll(y, n), target) for n in range(-9, 9)) > 8


def test_a_microphone_that_only_clicks_aligns_nothing_and_hides_no_offset():
    x, _ = scaled(*scene(voice(6, 6), 1, "near_AnglA", 10))
    x[0], x[3] = 0.01 * np.sin(2 * np.pi * 60 * np.arange(x.shape[1]) / RATE), np.roll(x[3], 4000)
    x[2] = 0.5 * (np.arange(x.shape[1]) == 50000)
    offsets = devices.find_offsets(torch.tensor(x[None]).float(), RATE, 5.0, None)[0]
    assert offsets[:3].tolist() == [0, 0, 0] and abs(offsets[3] - 4000) < 12


def test_a_sung_melody_is_not_damaged():
    melody = np.concatenate([note(hertz, 0.4, 0.01) for hertz in (196, 220, 247, 294) * 2])
    x, target = scaled(*scene(melody, 1, "near_AnglB", 30))
    assert si_sdr(enhance(x), target) > si_sdr(x[0], target) - 1


def test_a_preset_must_be_named():
    with pytest.raises(TypeError, match="name"):
        torch_bf.Enhancer.from_preset(sample_rate=RATE)


def test_masks_for_talkers_never_meet_another_items_audio():
    x, masks = torch.randn(2, 3, 9, 40, dtype=torch.complex64), torch.rand(2, 2, 9, 40)
    for call in (functional.spatial_covariance, torch_bf.WPD(), torch_bf.WPE()):
        with pytest.raises(ValueError, match=r"x.unsqueeze\(-4\)"):
            call(x, masks)


def test_a_piped_wav_is_read_by_its_header_and_other_formats_are_refused():
    x = np.random.default_rng(0).uniform(-1, 1, (50, 3))

    def piped(codec, **how):
        soundfile.write(file := io.BytesIO(), x, RATE, **how)
        source = io.BytesIO(file.getvalue() + b"LIST\4\0\0\0INFO")
        return np.concatenate([*codec.blocks(lambda count: source.read(min(count, 7)))], 1)

    found = piped(pcm.Codec("f32", 3, RATE), format="WAVEX", subtype="FLOAT")
    np.testing.assert_allclose(found, x.T, 1e-6)
    with pytest.raises(ValueError, match="3 channels of s16 at 16000 Hz"):
        piped(pcm.Codec("s16", 3, 48000), format="WAV")
    with pytest.raises(ValueError, match="is FLAC"):
        piped(pcm.Codec("s16", 3, RATE), format="FLAC")


def test_microphones_are_known_by_their_sound_and_equally_long_clips_are_not():
    x, _ = scaled(*scene(voice(2, 2), 1, "far_AnglA", 10))
    for n in range(3):
        for folder, samples in (("array", x[n]), ("clips", 0.05 * voice(n, 2))):
            Path(folder).mkdir(exist_ok=True)
            soundfile.write(f"{folder}/take_{n}.wav", samples, RATE)
    assert command("enhance", "array", "-o", "a").refused(r"--group '_\d+'") and not outputs("a")
    assert command("enhance", "array", "-o", "a", "--separately", "--preset", "paper").status == 0
    assert command("enhance", "clips", "-o", "b", "--preset", "paper").status == 0
    assert len(outputs("a")) == len(outputs("b")) == 3


def test_an_edited_or_moved_input_still_replaces_its_own_output():
    def enhanced(folder, *more):
        return command("enhance", folder, "-o", "out", "--preset", "paper", *more)

    record("monday/a.wav"), enhanced("monday"), record("monday/a.wav", seed=1)
    assert "1 done" in enhanced("monday").said
    Path("monday").rename("moved")
    assert "1 done" in enhanced("moved", "--subtype", "FLOAT").said
    record("tuesday/a.wav", seed=2)
    assert enhanced("tuesday").refused("moved") and enhanced("tuesday", "--overwrite").status == 0


def test_demo_keeps_a_users_file_and_replaces_its_own():
    mine = record("out/before.wav").read_bytes()
    assert command("demo", "-o", "out", "--preset", "paper").refused("before.wav")
    assert Path("out/before.wav").read_bytes() == mine
    Path("out/before.wav").unlink()
    assert [command("demo", "-o", "out", "--preset", "paper").status for _ in range(2)] == [0, 0]


def test_a_rerun_removes_its_old_turns_and_keeps_the_users_files():
    record("m.wav", 3)
    for start in (0.5, 1.0):
        write("m.rttm", f"SPEAKER m 1 {start} 1.5 <NA> <NA> ann <NA> <NA>")
        assert command("enhance", "m.wav", "--rttm", "m.rttm", "-o", "out").status == 0
        record("out/m/mine.wav")
    assert [path.name for path in outputs()] == ["ann-00001000-00002500.wav", "mine.wav"]


def test_integer_output_is_turned_down_and_never_clipped():
    x = soundfile.read(record("a.wav"))[0]
    soundfile.write("a.wav", 8 * x, RATE, "FLOAT")
    for subtype in ("FLOAT", "PCM_16"):
        torch_bf.enhance_files(
            "a.wav", f"{subtype}.wav", preset="paper", subtype=subtype, chunk_seconds=0.3
        )
    exact, rounded = (soundfile.read(f"{name}.wav")[0] for name in ("FLOAT", "PCM_16"))
    assert np.abs(exact).max() > 1.5 and si_sdr(rounded, exact) > 60
    loud = 2 * np.sin(np.arange(RATE) / 10)[None]
    limited = np.frombuffer(pcm.Codec("s16", 1, RATE).encode(loud), "<i2") / 2**15
    assert si_sdr(limited[100:], loud[0, 100:]) > 45


def test_fit_aligns_targets_that_are_early_and_refuses_what_it_cannot_do():
    from torch_bf.training.pairs import aligned, find_pairs

    pairs(2, 1, lambda target, dry: np.roll(target, -160))
    pair = aligned(find_pairs(Path("pairs"))[0], RATE, 0, False)
    signals = pair.read(4000, 12000)
    assert pair.lag == -160 and si_sdr(signals["mixture"][0], signals["target"][0]) > 2
    assert fit("tuned", '--model.losses={"segmental": 1}') == 1
    assert fit("tuned", "--model.noise=recording") == 1
    assert fit("tuned", "--model.learning_rate=-0.1") == 1
    assert not Path("run/enhancer.safetensors").exists()


def test_pairs_that_all_share_a_speaker_are_refused_in_one_pass():
    from torch_bf.training.pairs import Pair, split_pairs

    class Counted(frozenset):
        uses = 0

        def __and__(self, other):
            Counted.uses += 1
            return frozenset.__and__(self, other)

    with pytest.raises(ValueError, match="share"):
        split_pairs([Pair({}, Counted(["host", f"guest {n}"])) for n in range(500)], 0.2)
    assert Counted.uses < 2000


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        (presets.Meeting, {"least_chance": 50}),
        (presets.Meeting, {"rounds": 0}),
        (presets.Offline, {"own_error_db": (-8, -8)}),
        (presets.Offline, {"dereverberation": "no"}),
        (presets.Live, {"slow_seconds": float("nan")}),
    ],
)
def test_settings_out_of_range_are_refused(kind, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        kind(**setting)


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("list.csv", ["path,text", "b.wav,one, two", "a.wav,three"]),
        ("list.jsonl", ['{"path": "b.wav', json.dumps({"path": "a.wav"}), "[1]"]),
    ],
)
def test_bad_lines_fail_alone(name, lines):
    record("a.wav"), write(name, *lines)
    assert command("enhance", name, "-o", "out", "--preset", "paper").refused("line")
    assert [path.name for path in outputs()] == ["a.wav"]
