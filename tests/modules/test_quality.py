"""What the blind methods achieve on speech. benchmarks/tracker.py has the full figures."""

import numpy as np
import pytest
import torch

import torch_bf
from torch_bf import metrics
from torch_bf.simulation import acoustics, rooms, scenes, speech

pytest.importorskip("pyroomacoustics")


def test_blind_mod_pmwf_keeps_most_of_the_gain():
    config, gains = (
        scenes.SceneConfig(lead=(1.0,), noises=("fan", "traffic"), rooms=1, t60=(0.3, 0.3)),
        [],
    )
    for index in range(2):
        signals = {
            n: torch.from_numpy(s) for n, s in scenes.make_scene(config, index).mix(10).items()
        }
        parts = torch.stack([signals["desired"], signals["interference"]])
        enhancer = torch_bf.Enhancer(torch_bf.ModPMWF())
        outputs = [
            enhancer(signals["mixture"], noise, apply_to=parts)
            for noise in ("online", signals["noise"])
        ]
        gains.append(
            [metrics.seg_dir(*y, parts[0]) - metrics.seg_dir(*parts, parts[0]) for y in outputs]
        )
    blind, known = np.mean(gains, axis=0)
    assert blind > 0.8 * known > 2


@pytest.mark.parametrize("after", [10**0.5, 10**-1.5])
def test_tracker_follows_a_step_and_a_mute_within_5_seconds(after):
    level = torch.tensor([1.0] * 1000 + [0.0] * 2000 + [after] * 1000)
    x = torch.randn(4, 64, len(level), dtype=torch.complex64) * level
    power = torch_bf.SpeechPresenceTracker()(x)[1].diagonal(dim1=2, dim2=3).real.mean((0, 2))
    assert abs(10 * torch.log10(power[-1] / power[999] / after**2)) < 1


def test_imce_separates_two_talkers():
    rng, rate = np.random.default_rng(0), 16000
    room = rooms.simulated_room(rng, "circle:4:0.1", 0.2, 0.7, 2, rate)
    voices = speech.speakers(None, 0.0, 1.0).values()
    images = np.stack(
        [
            acoustics.convolve(speech.utterance(rng, v, 12 * rate, rate), h)
            for v, h in zip(voices, room.responses, strict=True)
        ]
    )
    images = torch_bf.Enhancer(torch_bf.ModPMWF()).stft(torch.from_numpy(images).float())
    x = images.sum(0)
    x = x + 1e-3 * x.abs().mean() * torch.randn_like(x)
    ice = torch_bf.OnlineICE(0.998, sources=2, reference_channel=0)
    energy = (
        ice.separate(x, apply_to=images)[..., 1200:].abs().square().sum(-1)
    )  # talker, output, bin
    sir = 5 * (energy[0, 0] / energy[1, 0] * energy[1, 1] / energy[0, 1]).log10().abs()
    print(
        f"SIR per frequency: mean {sir.mean():.1f}, median {sir.median():.1f}, share over "
        f"8 dB {(sir > 8).float().mean():.2f}"
    )
    assert sir.mean() > 8
    assert sir.median() > 8
