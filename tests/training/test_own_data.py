"""Tuning from a preset, front ends with masks, and a recogniser's loss."""

import csv
import sys
from pathlib import Path

import pytest
import soundfile
import torch
from torch import nn

import torch_bf
from tests.commands import command, enhance
from tests.helpers import error, read, spectrogram, write_noise
from torch_bf import WPD, WPE, Enhancer, MaskBeamforming, functional, metrics

pytest.importorskip("pytorch_lightning")
from torch_bf.training import losses

pytestmark = [pytest.mark.usefixtures("in_tmp_path"), pytest.mark.filterwarnings("ignore")]


class TwoMasks(nn.Module):
    def __init__(self, hidden=4):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, hidden), nn.Tanh(), nn.Linear(hidden, 2))

    def config(self):
        return {"hidden": self.layers[0].out_features}

    def forward(self, x, state):
        logits = self.layers(x.abs().mean(1)[..., None].log1p()).movedim(-1, 1)
        return {"speech_mask": logits.softmax(1)}, state


def pairs(target):
    for index in range(5):
        mixture = write_noise(Path(f"pairs/mixture/s{index}-0.wav"), 0.6, seed=index)
        Path("pairs/target").mkdir(exist_ok=True)
        soundfile.write(f"pairs/target/s{index}-0.wav", target(mixture).detach().T, 16000, "FLOAT")
    return "--pairs", "pairs", "-o", "run", "--trainer.accelerator=cpu", "--trainer.max_epochs=2"


def test_tuning_starts_from_the_preset_and_beats_it():
    other = Enhancer.from_preset("tuned", 16000, reference_channel=0, beta=0.95)
    run = command("fit", "--init", "tuned", *pairs(lambda x: other(x)[None]))
    assert "a gain of" in run.said and "stock tuned" in run.said and "enhance INPUT" in run.said
    first, *later = csv.DictReader(next(Path("run").rglob("metrics.csv")).read_text().splitlines())
    assert first["step"] == "0" and float(first["val_si_sdr"]) < float(
        later[-1]["val_si_sdr"] or later[-2]["val_si_sdr"]
    )


def test_a_model_that_is_no_better_is_not_offered():
    stock, x = Enhancer.from_preset("live", 16000, reference_channel=0), write_noise(Path("a.wav"))
    run = command("fit", "--init", "live", *pairs(lambda x: stock(x)[None]))
    stock.reference_channel = "auto"
    assert "No epoch beat" in run.said and "enhance INPUT" not in run.said
    assert error(Enhancer.load("run/enhancer.safetensors")(x), stock(x)) < 1e-4


@pytest.mark.parametrize("wpd", [False, True], ids=["WPE and MVDR", "WPD"])
def test_a_front_end_with_masks_trains_saves_and_runs_from_the_command(wpd, monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", sys.modules[__name__])
    filters = [WPD(2)] if wpd else [torch_bf.PMWF(), WPE(2, iterations=1)]
    enhancer = Enhancer.from_stages([MaskBeamforming(TwoMasks(7), *filters)], reference_channel=0)
    batch = torch.stack([write_noise(Path(f"{n}.wav"), seed=n) for n in range(2)])
    assert error(enhancer(batch)[1], enhancer(batch[1])) < 1e-3  # As many talkers as items.
    enhancer.save("start.safetensors")
    own = "--network", "mine:TwoMasks"
    line = pairs(lambda x: torch.stack([x.mean(0), x[0] - x.mean(0)]))
    assert "a gain of" in command("fit", "--init", "start.safetensors", *own, *line).said
    assert (
        enhance("0.wav", "--model", "run/enhancer.safetensors", *own, "-o", "out.wav").status == 0
    )
    tuned = Enhancer.load("run/enhancer.safetensors", modules=[TwoMasks])
    assert error(read("out.wav"), tuned(batch[0])) < 1e-4 < error(tuned(batch), enhancer(batch))


def test_a_waveform_model_takes_the_networks_place():
    x, half = write_noise(Path("a.wav"), 5)[:1], nn.Sequential(nn.Softshrink(0.0))
    plain = Enhancer.from_preset("offline", 16000, network=torch_bf.WaveformNetwork(half))(x)
    assert error(plain, Enhancer.from_preset("offline", 16000, network=False)(x)) < 1e-3
    silent = torch_bf.WaveformNetwork(nn.Softshrink(9.0))
    assert Enhancer.from_preset("offline", 16000, network=silent)(x).norm() < 0.01 * plain.norm()


def test_lengths_and_references_per_item():
    x, lengths = spectrogram(2, 3, 4, 20), torch.tensor([20, 11])
    scms = functional.spatial_covariance(x, lengths=lengths)
    assert error(scms[1], functional.spatial_covariance(x[1, ..., :11])) < 1e-12
    a, b = torch.randn(2, 2, 20)
    assert (
        error(metrics.si_sdr(a, b, lengths=lengths)[1], metrics.si_sdr(a[1, :11], b[1, :11])) < 1e-5
    )
    module = torch_bf.ModPMWF().double()
    found = module(x, scms, reference_channel=torch.tensor([2, 0]))
    assert error(found, module(x, scms)[[0, 1], [2, 0]]) < 1e-12


@pytest.mark.parametrize("preset", ["live", "offline"])
def test_the_input_gradient_agrees_with_finite_differences(preset, conversation):
    enhancer = Enhancer.from_preset(preset, 16000, reference_channel=0).double()
    x = conversation.mixture[::2, 8000:40000].double().requires_grad_()
    step, weights = 1e-8 * torch.randn_like(x), torch.randn_like(x[0])
    (gradient,) = torch.autograd.grad(enhancer(x) @ weights, x)
    with torch.no_grad():
        difference = (enhancer(x + step) - enhancer(x - step)) @ weights / 2
    assert float((gradient * step).sum()) == pytest.approx(float(difference), rel=0.02)


def test_the_recogniser_loss_grows_with_noise_at_any_level(untrained_whisper, conversation):
    target, noise = conversation.voices[None, :1, 16000:32000], torch.randn(1, 1, 16000)

    def loss(share, scale=1.0):
        estimate = scale * (target + share * target.std() * noise)
        return float(losses.recogniser(estimate, scale * target, 16000, untrained_whisper))

    assert loss(0.0) < loss(0.03) - 1 < loss(1.0) - 2
    assert loss(0.3, scale=1e-3) == pytest.approx(loss(0.3), abs=0.05)


def test_the_perceptual_loss_ranks_faults_as_pesq_does(conversation):
    pesq, target = pytest.importorskip("pesq").pesq, conversation.voices[:1, None, 16000:64000]
    hiss = torch.randn_like(target) * target.std()
    faults = [target + share * hiss for share in (0.002, 0.01, 0.1)]
    faults += [target.lerp(target.roll(1, -1), 0.3), target + 0.3 * target.roll(1600, -1)]
    found = torch.cat([losses.perceptual(1e-3 * fault, target, 16000) for fault in faults])
    scores = [pesq(16000, target[0, 0].numpy(), fault[0, 0].numpy(), "wb") for fault in faults]
    assert found.argsort().tolist() == torch.tensor(scores).argsort(descending=True).tolist()
