"""What torch_bf assumes of Lightning and ONNX Runtime."""

import importlib.metadata

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import fftconvolve

from torch_bf.cli import main

RATE = 16000


def speech(data, count):
    paths = sorted((data / "speech").glob("*.flac"))[:count]
    return [soundfile.read(path, dtype="float32")[0] for path in paths]


def write(path, samples):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, RATE)


def noise(shape, level):
    return level * np.random.default_rng(0).standard_normal(shape)


def run(*arguments):
    return main([str(word) for word in arguments])


@pytest.fixture
def fit(data, tmp_path):
    response = soundfile.read(data / "rir/RIR_SimRoom1_near_AnglA.wav")[0][:4000, :2]
    for n, voice in enumerate(speech(data, 5)):
        x = fftconvolve(voice[:24000, None], response, axes=0)[:24000]
        x *= 0.3 / abs(x).max()
        write(tmp_path / f"pairs/target/s{n}_a.wav", x[:, 0])
        write(tmp_path / f"pairs/mixture/s{n}_a.wav", x + noise(x.shape, 0.02))

    def start(name, epochs, *more):
        line = ["fit", "--init", "tuned", "--pairs", tmp_path / "pairs", "-o", tmp_path / name]
        line += ["--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]
        return run(*line, f"--trainer.max_epochs={epochs}", *more)

    return start


def test_a_resumed_run_on_crops_equals_an_unbroken_one(fit, tmp_path):
    """Lightning's checkpoints hold no random state, and --init crops at random by default."""
    crop = "--data.crop_seconds=0.5"
    assert fit("whole", 2, crop) == fit("part", 1, crop) == 0
    assert fit("part", 2, crop, "--ckpt_path", tmp_path / "part/last.ckpt") == 0
    whole, part = (torch.load(tmp_path / n / "last.ckpt")["state_dict"] for n in ("whole", "part"))
    torch.testing.assert_close(part, whole, atol=1e-5, rtol=0)


def test_true_half_precision_trains_or_is_refused_with_a_message(fit, tmp_path, capsys):
    status = fit("run", 1, "--trainer.precision=bf16-true")
    assert (
        "bf16-true" in capsys.readouterr().err if status else (tmp_path / "run/last.ckpt").exists()
    )


def test_the_recogniser_loss_trains_in_double_precision(fit):
    """Lightning's 64-true makes float64 the default dtype, and so that of the Hann window."""
    assert fit("run", 1, "--trainer.precision=64-true", '--model.losses={"recogniser": 1}') == 0


def test_the_exported_graph_opens_in_the_oldest_declared_onnx_runtime(tmp_path):
    """ONNX Runtime 1.20 and 1.21 name fused nodes after the old ones, and refuse equal names.

    Either give each node its own name, or require 1.22, which opens the graph as it is.
    """
    import onnx
    import onnxruntime
    from packaging.requirements import Requirement

    assert run("export", "--channels", 2, "-o", tmp_path / "live.onnx") == 0
    onnxruntime.InferenceSession(tmp_path / "live.onnx")
    needs = [Requirement(line) for line in importlib.metadata.requires("torch-bf")]
    if any(need.name == "onnxruntime" and "1.21.0" in need.specifier for need in needs):
        names = [node.name for node in onnx.load(tmp_path / "live.onnx").graph.node]
        assert len(names) - len(set(names)) == 0
