import subprocess
import sys

import numpy as np
import pytest
import torch

from tests.helpers import ROOT, error, onnx_session, read, run_python, write_noise
from torch_bf import GEVMVDR, Enhancer, HybridMWF, MaskEstimator, OnlineICE
from torch_bf.cli import main
from torch_bf.presets import Live

pytest.importorskip("onnxruntime")
export = pytest.importorskip("torch_bf.export.hop").export


def exported(path, waveform):
    """Without the delay."""
    session, parts = onnx_session(path), []
    sizes = {name: int(size) for name, size in session.get_modelmeta().custom_metadata_map.items()}
    state = np.zeros(sizes["state_size"], np.float32)
    for hop in waveform.split(sizes["hop"], -1):
        output, state = session.run(None, {"samples": hop.numpy(), "state": state})
        parts.append(output)
    return np.hstack(parts)[..., sizes["delay"] :]


@pytest.mark.parametrize("preset", ["paper", "tuned", "live"])
def test_the_example_loop_matches_the_stream_over_ten_seconds_without_torch(preset, tmp_path):
    waveform, paths = (
        write_noise(tmp_path / "a.wav", 10),
        [str(tmp_path / n) for n in ("m.onnx", "a.wav", "b.wav")],
    )
    assert main(["export", "-c", "3", "--preset", preset, "-o", paths[0]]) == 0
    script = str(ROOT / "examples/exported.py")
    run_python(
        f"import runpy, sys; sys.modules['torch'] = None; sys.argv[1:] = {paths}; "
        f"runpy.run_path({script!r})"
    )
    expected = Enhancer.from_preset(preset, 16000, reference_channel=0)(waveform, "online")
    assert error(read(paths[2])[0], expected) < 1e-3
    for wrong, words in (({"rate": 48000}, "48000 Hz"), ({"channels": 2}, "has 2")):
        write_noise(tmp_path / "a.wav", **wrong)
        refused = subprocess.run([sys.executable, script, *paths], capture_output=True, text=True)
        assert refused.returncode and words in refused.stderr
    assert not exported(paths[0], torch.zeros(3, 800)).any(), "leading silence must stay silent"
    assert str(ROOT).encode() not in (tmp_path / "m.onnx").read_bytes()


def test_all_channels_with_a_noise_recording_at_another_rate(tmp_path):
    waveform, noise = (write_noise(tmp_path / f"{n}.wav", 0.5, rate=8000, seed=n) for n in range(2))
    waveform[1, 100] = torch.nan
    options = [
        "--method",
        "hybrid",
        "--noise",
        str(tmp_path / "1.wav"),
        "--reference-channel",
        "all",
    ]
    assert main(["export", "-c", "3", "-r", "8000", *options, "-o", str(tmp_path / "m.onnx")]) == 0
    expected = Enhancer(HybridMWF(), 8000).stream(noise).push(waveform)
    assert error(exported(tmp_path / "m.onnx", waveform), expected) < 1e-3


class Gate(torch.nn.Module):
    """Its first state is not zeros."""

    def __init__(self):
        super().__init__()
        self.cell = torch.nn.GRU(161, 161, batch_first=True)

    def gains(self, x, state):
        state = x.new_ones(1, len(x), 161) if state is None else state["cell"]
        gains, state = self.cell(x.mT, state)
        return gains.sigmoid().mT, {"cell": state}

    def forward(self, y, removed, state):
        gains, state = self.gains((y + removed).abs(), state)
        return y * gains, state


class Masks(Gate):
    def forward(self, x, state):
        mask, state = self.gains(x.abs()[:, 0], state)
        return {"noise_mask": mask}, state


@pytest.mark.parametrize(
    "build",
    [
        lambda: Enhancer.from_preset(Live(False), 16000, reference_channel=0, network=Gate()),
        lambda: Enhancer(GEVMVDR(reference_channel=1), estimator=Masks()),
        lambda: Enhancer(OnlineICE(sources=2)),
    ],
    ids=["own network", "own estimator", "ice"],
)
def test_other_enhancers_match_their_streams(build, tmp_path):
    enhancer, waveform = build(), write_noise(tmp_path / "a.wav")
    export(enhancer, 3, tmp_path / "m.onnx")
    expected = enhancer.stream().push(waveform[None])[0]
    assert error(exported(tmp_path / "m.onnx", waveform), expected) < 1e-3


def test_what_cannot_be_exported_is_named(tmp_path, capsys):
    Enhancer(HybridMWF(), estimator=MaskEstimator(4)).save(tmp_path / "model")
    for options, words in (
        (["--preset", "offline"], "not causal"),
        (["--model", str(tmp_path / "model")], "MaskEstimator cannot"),
    ):
        assert main(["export", "-c", "3", *options, "-o", str(tmp_path / "m.onnx")]) == 1
        assert words in capsys.readouterr().err
