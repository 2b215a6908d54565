"""The offline and live presets, and chains of stages."""

import copy
import itertools

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_bf
from tests.helpers import error, hard_inputs, read, write_noise
from torch_bf import Enhancer, metrics, route
from torch_bf.cli import main
from torch_bf.simulation import rooms, scenes


def scene(seconds=4.0, rmnr=5.0, lead=0.5, t60=0.3):
    room = rooms.modelled_room(np.random.default_rng(0), "circle:3:0.1", t60, 1, 16000)
    config = scenes.SceneConfig(seconds=seconds, talkers=(1,), noises=("coloured",), lead=(lead,))
    return {n: torch.from_numpy(s) for n, s in scenes.make_scene(config, 0, room).mix(rmnr).items()}


def gain(output, signals, channel=0, part=slice(None)):
    before, after = (
        metrics.si_sdr(y[part], signals["desired"][channel, part])
        for y in (signals["mixture"][channel], output)
    )
    return float(after - before)


both = pytest.mark.parametrize("name", ["offline", "live"])


@both
@pytest.mark.parametrize("given_noise", [False, True])
def test_they_enhance_save_and_load(name, given_noise, tmp_path):
    signals, enhancer = scene(), Enhancer.from_preset(name, 16000)
    noise = signals["noise"] if given_noise else "auto"
    everyone = enhancer(signals["mixture"], noise)
    assert min(gain(everyone[c], signals, c) for c in range(3)) > 3
    enhancer.reference_channel = 1
    enhancer.save(tmp_path / "e")
    assert error(Enhancer.load(tmp_path / "e")(signals["mixture"], noise), everyone[1]) < 1e-3


@both
@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (44100, 3), (1000, 2)])
@pytest.mark.parametrize("samples", [0, 1, 5000])
def test_any_rate_and_length(name, rate, channels, samples):
    output = Enhancer.from_preset(name, rate)(torch.randn(2, channels, samples))
    assert output.shape == (2, channels, samples) and output.isfinite().all()


def test_offline_on_64_channels():
    talker = torch.randn(12000) * (torch.arange(12000) % 4000 > 2000)
    waveform = talker + 0.5 * torch.randn(64, 12000)
    output = Enhancer.from_preset("offline", 4000, reference_channel=40, network=False)(waveform)
    assert metrics.si_sdr(output, talker) > metrics.si_sdr(waveform[40], talker) + 3


@both
def test_hard_input_at_any_level(name):
    enhancer = Enhancer.from_preset(name, 16000, reference_channel=0)
    for label, (waveform, _) in hard_inputs().items():
        assert enhancer(waveform).square().sum() <= 2 * waveform.square().sum(), label
    waveform, desired = (scene(2)[part] for part in ("mixture", "desired"))
    before, after = (metrics.si_sdr(x, desired[0]) for x in (waveform[0], enhancer(waveform)))
    assert after > before + 2
    for scale in (1e-4, 32768.0):
        assert error(enhancer(waveform * scale) / scale, enhancer(waveform)) < 5e-3


def test_the_upper_band_is_kept():
    talker = torch.randn(96000) * (torch.arange(96000) % 24000 > 12000)
    waveform = talker + 0.1 * torch.randn(3, 96000)
    spectrum = torch.fft.rfft(
        Enhancer.from_preset("live", 48000, reference_channel=0)(waveform)
    ).abs()
    assert spectrum[24000:].mean() > 0.5 * spectrum[8000:16000].mean()


@both
def test_an_item_is_the_same_alone_and_in_a_batch(name):
    first, enhancer = scene(2)["mixture"], Enhancer.from_preset(name, 16000, reference_channel=0)
    batch = enhancer(torch.stack([first, first.flip(0)]), lengths=[first.shape[1], 23456])
    assert error(batch[1, :23456], enhancer(first.flip(0)[:, :23456])) < 2e-3


@pytest.mark.parametrize("t60", [0.15, 0.6])
def test_offline_does_no_harm_to_clean_speech(t60):
    signals = scene(rmnr=60, t60=t60)
    assert (
        gain(
            Enhancer.from_preset("offline", 16000, reference_channel=0)(signals["mixture"]), signals
        )
        > 0
    )


def test_only_a_dry_item_gets_a_longer_delay():
    adapting = Enhancer.from_preset("offline", 16000).stages[1]
    fixed = copy.deepcopy(adapting)
    fixed.adapts = False
    batch = torch.stack([scene(rmnr=40, t60=t60)["mixture"] for t60 in (0.7, 0.15)])
    found = Enhancer.from_stages([adapting])(batch)
    for item, fixed.wpe.delay in enumerate((2, 4)):
        assert error(found[item], Enhancer.from_stages([fixed])(batch[item])) < 1e-4


class Oracle(torch.nn.Module):
    """It gives the clean speech the first time, and then changes nothing."""

    def __init__(self, *answers):
        super().__init__()
        self.answers = list(answers)

    def forward(self, y, removed, state):
        return self.answers.pop() if self.answers else y, state


def test_the_network_steers_offline_away_from_a_noise_that_comes_and_goes():
    signals = scene(rmnr=30)
    bursts = torch.randn(72000) * (torch.arange(72000) % 6000 < 3000)
    signals["mixture"] += 0.1 * torch.stack([bursts.roll(3 * channel) for channel in range(3)])
    clean = Enhancer.from_preset("offline", 16000).stft(signals["desired"][:1])
    steered, alone = (
        Enhancer.from_preset("offline", 16000, reference_channel=0, network=network)(
            signals["mixture"]
        )
        for network in (Oracle(clean), Oracle())
    )
    assert gain(steered, signals) > gain(alone, signals) + 5


def test_a_network_that_two_stages_share_is_loaded_once(tmp_path):
    Enhancer.from_preset("offline", 16000, network=Oracle()).save(tmp_path / "own")
    Enhancer.from_preset("offline", 16000).save(tmp_path / "shipped")
    for loaded in (
        Enhancer.load(tmp_path / "own", modules=[Oracle()]),
        Enhancer.load(tmp_path / "shipped"),
    ):
        assert loaded.stages[4].network is loaded.stages[6].network


def test_offline_lists_every_step_and_follows_a_replaced_module():
    enhancer = Enhancer.from_preset("offline", 16000)
    assert [type(stage).__name__ for stage in enhancer.stages] == [
        *("MicrophoneCheck", "AdaptiveDereverberation", "Guide", "FilteredEstimate"),
        *("NetworkEstimate", "SegmentFiltering", "PostFilter", "DryMix"),
    ]
    assert Enhancer.from_stages(enhancer.stages).state_dict().keys() == enhancer.state_dict().keys()
    enhancer.set_submodule("chain.2.network", other := Oracle())
    assert enhancer.stages[4].network is other


def test_blocks_leave_no_seam_and_chunks_change_nothing(tmp_path, monkeypatch):
    signals, enhancer = scene(12), Enhancer.from_preset("offline", 16000, reference_channel=0)
    whole = enhancer(signals["mixture"])
    monkeypatch.setattr(route, "BLOCK_SECONDS", 7.0)
    blocks, seam = enhancer(signals["mixture"]), slice(85000, 115000)
    assert error(blocks, whole) > 1e-2
    assert gain(blocks, signals, part=seam) > gain(whole, signals, part=seam) - 0.7
    soundfile.write(tmp_path / "a.wav", signals["mixture"].T, 16000, "FLOAT")
    for seconds in (0.7, 30):
        torch_bf.enhance_files(
            tmp_path / "a.wav", tmp_path / "b.wav", chunk_seconds=seconds, reference_channel=0
        )
        assert error(read(tmp_path / "b.wav")[0], blocks) < 1e-4


def test_broken_microphones_are_named(tmp_path):
    waveform = scene()["mixture"]
    waveform[0] = 0
    soundfile.write(tmp_path / "a.wav", waveform.T, 16000, "FLOAT")
    (result,) = torch_bf.enhance_files(tmp_path / "a.wav", tmp_path / "out")
    assert (
        "channel 0 is dead or broken, and was left out for 4.5 s; channel 1 is the" in result.cause
    )
    assert (
        (tmp_path / "out/torch-bf-report.csv").read_text().splitlines()[1].rstrip('"').endswith("1")
    )
    for preset in ("offline", "tuned"):
        (named,) = torch_bf.enhance_files(
            tmp_path / "a.wav", tmp_path / "b.wav", preset=preset, reference_channel=0
        )
        assert "the reference, channel 0, is dead" in named.cause
        assert not read(tmp_path / "b.wav").abs().max() > 1e-4


@pytest.mark.parametrize("dead", [np.s_[0], np.s_[0, 30000:], np.s_[2, 30000:], np.s_[0, :0]])
def test_live_copes_with_dead_microphones_and_speech_from_the_start(dead):
    signals, late = scene(6, lead=0), slice(40000, None)
    waveform = signals["mixture"].clone()
    waveform[dead] = 0
    output = Enhancer.from_preset("live", 16000, reference_channel=0)(waveform)
    assert max(gain(output, signals, channel, late) for channel in (0, 1)) > 2


def test_live_cut_anywhere_equals_the_whole_and_is_causal():
    enhancer, waveform = (
        Enhancer.from_preset("live", 16000, reference_channel=0),
        scene(0.5, lead=0.2)["mixture"],
    )
    whole = enhancer(waveform.clone().requires_grad_()).detach()

    @given(st.lists(st.integers(0, 11200), max_size=4), st.integers(400, 11000))
    def check(cuts, changed):
        live = enhancer.stream()
        edges = [0, 160, 320, 480, *sorted(max(480, cut) for cut in cuts), 11200]
        parts = [live.push(waveform[:, a:b]) for a, b in itertools.pairwise(edges)]
        assert error(torch.cat([*parts, copy.deepcopy(live).flush()]), whole) < 1e-3
        other = waveform.clone()
        other[:, changed] += 1
        same = (enhancer(other) == enhancer(waveform)).int()
        assert changed - live.latency <= same.argmin() <= changed and live.latency == 320

    check()


def test_offline_refuses_to_stream():
    with pytest.raises(ValueError, match=r"not causal.*'live'"):
        Enhancer.from_preset("offline", 16000).stream()


def test_a_chain_of_modules_streams_and_saves(tmp_path):
    enhancer = Enhancer.from_stages([torch_bf.OnlineWPE(2), torch_bf.ModPMWF(reference_channel=1)])
    waveform = torch.randn(3, 3000)
    enhancer.save(tmp_path / "e")
    live = Enhancer.load(tmp_path / "e").stream()
    parts = [live.push(part) for part in waveform.split(700, -1)]
    assert error(torch.cat([*parts, live.flush()]), enhancer(waveform, "online")) < 1e-3


OWN = """
import torch

class Gain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, y, removed, state):
        return y * self.gain, state
"""


def test_a_users_network_runs_only_when_named(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_gain.py").write_text(OWN)
    network, waveform = __import__("own_gain").Gain(), write_noise(tmp_path / "a.wav")
    network.gain.data.fill_(0.25)
    Enhancer.from_preset("live", 16000, network=network).save("model")
    line = ["enhance", "a.wav", "-o", "b.wav"]
    assert main([*line, "--model", "model"]) == 1
    assert "--network MODULE:CLASS" in capsys.readouterr().err
    for more, own in (
        ("--model model --network own_gain:Gain", network),
        ("--noise online --network off", False),
    ):
        assert main([*line, *more.split()]) == 0
        expected = Enhancer.from_preset("live", 16000, network=own, reference_channel="auto")(
            waveform
        )[None]
        assert error(read(tmp_path / "b.wav"), expected) < 1e-3
        assert (expected.norm() < 0.4 * waveform[0].norm()) == bool(own)
