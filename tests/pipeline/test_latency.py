"""A latency that is set apart from the window."""

import json
import math

import numpy as np
import pytest
import torch

from tests.commands import command, record
from tests.helpers import error, onnx_session, write_noise
from torch_bf import Enhancer, ModPMWF
from torch_bf.pipeline.stft import STFT
from torch_bf.presets import Toward

pytestmark = pytest.mark.usefixtures("in_tmp_path")
ENHANCERS = {
    "plain": lambda: Enhancer(ModPMWF(reference_channel=0), window=1024, latency=128),
    **{
        name: lambda name=name: Enhancer.from_preset(name, 16000, latency=128, reference_channel=0)
        for name in ("live", "tuned", "paper")
    },
    "toward": lambda: Enhancer.from_preset(
        Toward("circle:3:0.1", 0, causal=True), 16000, latency=128, reference_channel=0
    ),
}


@pytest.mark.parametrize(
    ("window", "hop", "latency"), [(1024, None, 128), (320, 53, 127), (64, 32, 64)]
)
def test_every_sample_is_reconstructed(window, hop, latency):
    stft, x = STFT(16000, window, hop, latency=latency), torch.randn(2, 1234).double()
    assert error(stft.inverse(stft(x), 1234), x) < 1e-12


@pytest.mark.parametrize("name", ENHANCERS)
def test_an_impulse_shows_the_latency_and_a_stream_equals_the_call(name, tmp_path):
    enhancer, x = ENHANCERS[name](), write_noise(tmp_path / "a.wav")
    whole, stream, outputs = enhancer(x, "online"), enhancer.stream(), []
    for count, piece in enumerate(x.split(50, -1), 1):
        outputs.append(stream.push(piece))
        assert 50 * count - sum(map(len, outputs)) < stream.latency == 128
    assert error(torch.cat([*outputs, stream.flush()]), whole) < 2e-3
    stream.reset()
    assert error(torch.cat([stream.push(x), stream.flush()]), whole) < 2e-3
    x[:, 4031] += 1  # The last sample of a hop.
    first_changed = int((enhancer(x, "online") != whole).nonzero()[0])
    assert 64 < 4031 - first_changed < 128
    enhancer.save("e")
    assert torch.equal(Enhancer.load("e")(x, "online"), enhancer(x, "online"))


@pytest.mark.parametrize("latency", [64, 1024])
def test_time_constants_keep_their_meaning(latency):
    for name in ("paper", "tuned"):
        usual, other = (Enhancer.from_preset(name, 16000, latency=n) for n in (None, latency))
        first, second = (
            -e.stft.hop / math.log(e.beamformer.beta.flatten()[0]) for e in (usual, other)
        )
        assert second == pytest.approx(first)
        warmups = [e.beamformer.tracker.warmup * e.stft.hop for e in (usual, other)]
        assert abs(warmups[1] - warmups[0]) <= other.stft.hop


def test_what_cannot_have_that_latency_is_refused():
    with pytest.raises(ValueError, match="takes no latency"):
        Enhancer.from_preset("offline", 16000, latency=128)
    with pytest.raises(ValueError, match="found 512"):
        Enhancer(ModPMWF(), window=320, latency=512)
    Enhancer(ModPMWF()).save("e")
    assert command("stream", "-c", 2, "--model", "e", "--latency-ms", 8).refused("20 ms")


def test_the_exported_graph_has_the_latency(tmp_path):
    pytest.importorskip("onnxruntime")
    assert command("export", "-c", 3, "--latency-ms", 8, "-o", "a.onnx").status == 0
    session, x = onnx_session("a.onnx"), write_noise(tmp_path / "a.wav")
    sizes = {n: int(v) for n, v in session.get_modelmeta().custom_metadata_map.items()}
    state, outputs = np.zeros(sizes["state_size"], np.float32), []
    for hop in x.split(sizes["hop"], -1):
        y, state = session.run(None, {"samples": hop.numpy(), "state": state})
        outputs.append(y)
    found = np.concatenate(outputs)[sizes["delay"] :]
    assert sizes["hop"] + sizes["delay"] == 128
    assert error(found, ENHANCERS["live"]()(x)[: len(found)]) < 5e-3


def test_fit_causal_learns_at_the_pairs_rate_and_names_its_validation(tmp_path):
    pytest.importorskip("pytorch_lightning")
    for n in range(3):
        for role, channels in (("mixture", 2), ("target", 1)):
            record(f"pairs/{role}/s{n}_a.wav", 1, channels, n, rate=8000)
    quiet = "--trainer.max_epochs=1", "--trainer.enable_progress_bar=false"
    run = command("fit", "causal", "--pairs", "pairs", "--latency-ms", 8, "-o", "run", *quiet)
    model = Enhancer.load("run/enhancer.safetensors")
    assert (model.sample_rate, model.stream().latency, model.noise) == (8000, 64, "online")
    assert model.beamformer.beta.shape == model.beamformer.gamma.shape == (model.stft.bins,)
    (held_out,) = (tmp_path / "run/validation.txt").read_text().split()
    assert f"Validated on {held_out}." in run.said
    assert json.loads((tmp_path / "run/preset.json").read_text())["latency_seconds"] == 0.008

    from torch_bf.training import EnhancementTask

    task, x = EnhancementTask.load_from_checkpoint("run/last.ckpt"), torch.randn(2, 4000)
    assert task.noise == ("online",) and task.enhancer.beamformer.settings["beta"].offset.any()
    assert model.spectrogram(x).shape == (2, model.stft.bins, model.stft.frame_count(4000))
