import pytest
import torch

import torch_bf
from tests.helpers import ROOT
from torch_bf import Enhancer, storage


class Own(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.beta = torch.nn.Parameter(torch.rand(()))

    def forward(self, x, state):
        return {"beta": self.beta}, state


@pytest.mark.parametrize(
    "build",
    [
        lambda: Enhancer.from_preset("tuned", 22050, reference_channel=1),
        lambda: Enhancer(
            torch_bf.GEVMVDR(iterations=2, guard=False, learnable=("beta",)), window=256
        ).double(),
        lambda: Enhancer(torch_bf.OnlineICE(sources=2)),
        lambda: Enhancer(
            torch_bf.HybridMWF(learnable=("alpha",)), estimator=torch_bf.MaskEstimator(8)
        ),
    ],
)
def test_round_trip(build, tmp_path):
    enhancer, waveform = build(), torch.randn(3, 6000)
    for parameter in enhancer.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    enhancer.save(tmp_path / "e.safetensors")
    loaded = Enhancer.load(tmp_path / "e.safetensors")
    assert torch.equal(loaded(waveform, "online"), enhancer(waveform, "online"))
    assert storage.fingerprint(loaded) == storage.fingerprint(enhancer)


def test_own_estimator(tmp_path):
    saved = Own()
    Enhancer(torch_bf.ModPMWF(), estimator=saved).save(tmp_path / "e")
    with pytest.raises(ValueError, match="your own estimator, Own"):
        Enhancer.load(tmp_path / "e")
    assert Enhancer.load(tmp_path / "e", estimator=Own()).estimator.beta == saved.beta


def test_version_1_still_opens():
    enhancer = Enhancer.load(ROOT / "tests/fixtures/enhancer-v1.safetensors")
    bf = enhancer.beamformer
    assert (type(bf), enhancer.sample_rate, enhancer.stft.hop, bf.reference_channel) == (
        torch_bf.HybridMWF,
        8000,
        4,
        1,
    )
    assert bf.beta.tolist() == pytest.approx(torch.linspace(0.5, 0.9, 9).tolist())
    assert (bf.gamma.item(), bf.tracker.alpha.item(), bf.tracker.warmup) == pytest.approx(
        (3.0, 0.9, 7)
    )
    assert all((parameter == 0.125).all() for parameter in enhancer.estimator.parameters())
    assert enhancer(torch.randn(2, 300)).shape == (300,)


def test_damaged_and_newer_files(tmp_path):
    path = tmp_path / "e"
    Enhancer(torch_bf.ModPMWF()).save(path)
    data = path.read_bytes()
    for changed, message in (
        (data[:-5], "damaged"),
        (data[:-1] + b"\1", "checksum"),
        (data.replace(b"16000", b"18000"), "checksum"),
        (data.replace(b'"format_version":"1"', b'"format_version":"9"'), "format_version 9"),
    ):
        path.write_bytes(changed)
        with pytest.raises(ValueError, match=message):
            Enhancer.load(path)
