"""What is trained must be what is saved, judged and run."""

import re

import pytest
import soundfile
import torch

import torch_bf
from tests.scenes import RATE, scene, speech
from torch_bf.cli import main

pytestmark = pytest.mark.usefixtures("data")


def noisy(index, seconds=2):
    x, target = scene(
        speech(index)[: seconds * RATE], 1, "near_AnglA", 5, lead=0.4, tail=0.1, seed=index
    )
    return [torch.tensor(0.3 * one / abs(x).max(), dtype=torch.float32) for one in (x, target)]


def error(found, wanted):
    return float((found - wanted).norm() / wanted.norm())


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    """Runs one epoch on five pairs, and returns what was printed."""
    monkeypatch.chdir(tmp_path)
    for index in range(5):
        for role, signal in zip(("mixture", "target"), noisy(index), strict=True):
            (tmp_path / "pairs" / role).mkdir(parents=True, exist_ok=True)
            soundfile.write(f"pairs/{role}/s{index}_1.wav", signal.numpy().T, RATE, "FLOAT")

    def run(*options):
        quiet = "--trainer.max_epochs=1", "--trainer.enable_progress_bar=false"
        capsys.readouterr()
        assert main(["fit", *options, "--pairs", "pairs", "-o", "run", *quiet]) == 0
        return "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("preset", ["offline", "live"])
def test_padding_and_mutes_leave_the_gradient_finite(preset):
    x = torch.stack([noisy(2)[0], noisy(7)[0]])
    x[0, :, 20000:21600], x[1, :, 23457:] = 0, 0
    gain = torch.ones(4, 1, requires_grad=True)
    enhancer = torch_bf.Enhancer.from_preset(preset, RATE, reference_channel=0)
    enhancer(gain * x, lengths=torch.tensor([x.shape[-1], 23457])).square().sum().backward()
    assert gain.grad.isfinite().all() and gain.grad.abs().min() > 0


def test_a_causal_speech_mask_trains_the_filter_that_streams():

    class Loud(torch.nn.Module):
        def forward(self, x, state):
            return {"speech_mask": (5 * x.abs().mean(-3)).tanh()}, state

    enhancer, x = (
        torch_bf.Enhancer(torch_bf.PMWF(reference_channel=0), estimator=Loud()),
        noisy(2)[0],
    )
    stream = enhancer.stream()
    assert error(torch.cat([stream.push(x), stream.flush()]), enhancer(x)) < 1e-3


def test_a_model_runs_with_the_noise_source_that_it_was_trained_with(fit):
    fit("--init", "paper", "--model.noise", "online")
    outputs = []
    for options in ([], ["--noise", "online"]):
        line = [
            "pairs/mixture/s0_1.wav",
            "-o",
            f"{len(options)}.wav",
            "--model",
            "run/enhancer.safetensors",
        ]
        assert main(["enhance", *line, *options, "-q"]) == 0
        outputs.append(torch.tensor(soundfile.read(f"{len(options)}.wav")[0]))
    assert error(*outputs) < 1e-3


def test_the_stock_preset_is_judged_with_the_models_noise_source(fit):
    said = [fit("--init", "paper", "--model.noise", noise) for noise in ("online", "auto")]
    online, auto = (re.search(r"stock.*?(-?\d+\.\d+) dB", text)[1] for text in said)
    assert online != auto


def test_the_preset_that_fit_writes_is_the_model_that_it_trained(fit):
    fit(
        "per-frequency",
        "--model.enhancer.window=1024",
        "--model.enhancer.hop=256",
        "--model.noise=auto",
    )
    model, x = torch_bf.Enhancer.load("run/enhancer.safetensors"), noisy(9)[0]
    preset = torch_bf.Enhancer.from_preset(
        "run/preset.json", RATE, reference_channel=model.reference_channel
    )
    with torch.no_grad():
        assert error(preset(x), model(x)) < 1e-3


def test_learned_settings_load_into_a_frozen_module():
    trained = torch_bf.ModPMWF(learnable=("beta",))
    for parameter in trained.parameters():
        parameter.data += 0.5
    frozen = torch_bf.ModPMWF()
    frozen.load_state_dict(trained.state_dict())
    assert float(frozen.beta) == pytest.approx(float(trained.beta))
