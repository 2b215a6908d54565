import numpy as np
import pytest
import torch

from tests.helpers import ROOT, error, read, run_python, write_noise
from torch_bf import Enhancer, HybridMWF, MaskEstimator
from torch_bf.cli import main

onnxruntime = pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript")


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
    expected = Enhancer.from_preset(preset, reference_channel=0).stream().push(waveform)
    assert error(read(paths[2])[0], expected) < 1e-3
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
    session, parts = onnxruntime.InferenceSession(tmp_path / "m.onnx"), []
    state = np.zeros(session.get_inputs()[1].shape, np.float32)
    for hop in waveform.split(40, -1):
        output, state = session.run(None, {"samples": hop.numpy(), "state": state})
        parts.append(output)
    assert (
        error(np.hstack(parts)[:, 120:], Enhancer(HybridMWF(), 8000).stream(noise).push(waveform))
        < 1e-3
    )


def test_what_cannot_be_exported_is_named(tmp_path, capsys):
    Enhancer(HybridMWF(), estimator=MaskEstimator(4)).save(tmp_path / "model")
    for options, words in (
        (["--preset", "offline"], "not causal"),
        (["--model", str(tmp_path / "model")], "MaskEstimator cannot"),
    ):
        assert main(["export", "-c", "3", *options, "-o", str(tmp_path / "m.onnx")]) == 1
        assert words in capsys.readouterr().err
