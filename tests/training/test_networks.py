"""Users' own networks and pairs."""

import numpy as np
import pytest
import soundfile
import torch

import torch_bf
from tests.scenes import RATE, scene, speech
from torch_bf import Enhancer
from torch_bf.cli import main


class Sized(torch.nn.Module):
    def __init__(self, hidden=4):
        super().__init__()
        self.gains = torch.nn.Parameter(torch.ones(hidden))

    def config(self):
        return {"hidden": len(self.gains)}

    def forward(self, y, removed, state):
        return y * self.gains.mean(), state


def pairs(folder, mono_targets):
    for index in range(4):
        x, target = scene(speech(index)[: 2 * RATE], 1, "near_AnglA", 5, [0, 4], 0.3, 0.1)
        target = target if mono_targets else np.stack([target, target], 1)
        for part, samples in (("mixture", x.T), ("target", target)):
            (folder / part).mkdir(parents=True, exist_ok=True)
            soundfile.write(folder / part / f"{index}-0.wav", samples, RATE, "FLOAT")
    return str(folder)


def test_a_mask_per_talker_never_takes_another_items_audio_in_silence():
    """Masks of (batch, talker, freq, time), as NeMo has them, with as many talkers as items."""
    x = torch.randn(2, 3, 9, 40, dtype=torch.complex64) * torch.tensor([1.0, 0.0]).view(2, 1, 1, 1)
    with pytest.raises(ValueError, match="the others' audio"):
        torch_bf.PMWF(reference_channel=0)(x, speech_mask=torch.rand(2, 2, 9, 40))
    y = torch_bf.MaskBasedBeamformer()(x, torch.rand(2, 2, 9, 40))
    assert y[0, 1].any() and not y[1].any()


@pytest.mark.usefixtures("data")
def test_your_network_acts_on_a_training_crop_as_on_a_long_recording():
    class Mute(torch.nn.Module):
        def forward(self, y, removed, state):
            return 0 * y, state

    enhancer = Enhancer.from_preset("offline", RATE, reference_channel=0, network=Mute())
    x = torch.tensor(scene(speech(3)[: 6 * RATE], 1, "far_AnglA", 5, lead=0.3)[0]).float()
    kept = [float(enhancer(part).norm() / part[0].norm()) for part in (x[:, : 3 * RATE], x)]
    assert abs(kept[0] - kept[1]) < 0.05, kept


@pytest.mark.parametrize("config, mono", [("per-frequency", True), ("scalar", False)])
@pytest.mark.usefixtures("data")
def test_plain_pairs_train(tmp_path, config, mono):
    """No noise folder, and a target of one channel: what most people have."""
    folder = pairs(tmp_path / "pairs", mono)
    assert (
        main(
            ["fit", config, "--pairs", folder, "--trainer.max_steps=1", "-o", str(tmp_path / "run")]
        )
        == 0
    )
    assert (tmp_path / "run/enhancer.safetensors").exists()


def test_your_network_comes_back_with_its_arguments(tmp_path):
    Enhancer.from_preset("live", RATE, network=Sized(hidden=7)).save(
        model := tmp_path / "m.safetensors"
    )
    soundfile.write(
        tmp_path / "a.wav", 0.1 * np.random.default_rng(0).standard_normal((8000, 2)), RATE
    )
    files = [str(tmp_path / "a.wav"), "-o", str(tmp_path / "b.wav")]
    assert main(["enhance", *files, "--model", str(model), "--network", f"{__name__}:Sized"]) == 0


class Shaped(torch.nn.Module):
    def __init__(self, floor=0.1, curve=torch.tanh, slope=0.01):
        super().__init__()
        self.floor, self.curve, self.bend = floor, curve, torch.nn.LeakyReLU(slope)

    def forward(self, y, removed, state):
        return y * self.bend(self.curve(y.abs()) - self.floor), state


@pytest.mark.parametrize("changed", [{"floor": 0.5}, {"curve": torch.sigmoid}, {"slope": 0.3}])
def test_an_argument_that_the_file_lacks_is_never_replaced_by_its_default(tmp_path, changed):
    x, path = torch.randn(2, 3000), tmp_path / "m.safetensors"
    (saved := Enhancer.from_preset("live", RATE, network=Shaped(**changed))).save(path)
    with pytest.raises(ValueError, match=r"Shaped was saved with .* config\(\)"):
        Enhancer.load(path, modules=[Shaped])
    assert torch.equal(Enhancer.load(path, modules=[Shaped(**changed)])(x), saved(x))
    (saved := Enhancer.from_preset("live", RATE, network=Shaped())).save(path)
    assert torch.equal(Enhancer.load(path, modules=[Shaped])(x), saved(x))


def test_fit_names_a_checkpoint_that_is_not_one(tmp_path, capsys):
    Enhancer.from_preset("paper", RATE).save(wrong := tmp_path / "enhancer.safetensors")
    small = ["--data.scenes.count=2", "--data.scenes.rooms=1", "--trainer.max_steps=1"]
    assert main(["fit", "scalar", *small, "-o", str(tmp_path / "r"), f"--ckpt_path={wrong}"]) == 1
    assert wrong.name in capsys.readouterr().err
