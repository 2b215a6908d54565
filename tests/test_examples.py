"""The programs in ``examples``. The exported model's is run beside the export."""

import io
import runpy
import sys
from types import SimpleNamespace

import pytest
import torch

from tests.helpers import ROOT, error, write_noise
from torch_bf import Enhancer


@pytest.fixture
def example(monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        threads = torch.get_num_threads()
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        torch.set_num_threads(threads)

    return run


def losses(capsys):
    return [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]


def test_mask_network(example, capsys):
    example("mask_network")
    first, *_, last = losses(capsys)
    assert last < first - 1


def test_recogniser_loss(example, tmp_path, capsys):
    """Through a tiny recogniser with random weights, which needs no download."""
    transformers = pytest.importorskip("transformers")
    (tmp_path / "vocab.json").write_text('{"<pad>": 0, "<unk>": 1, "|": 2, "A": 3}')
    transformers.Wav2Vec2CTCTokenizer(str(tmp_path / "vocab.json")).save_pretrained(tmp_path)
    sizes = {
        "hidden_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "conv_dim": [8] * 7,
    }
    transformers.Wav2Vec2ForCTC(transformers.Wav2Vec2Config(vocab_size=4, **sizes)).save_pretrained(
        tmp_path
    )
    write_noise(tmp_path / "a.wav")
    example("recogniser_loss", tmp_path / "a.wav", "A AA", tmp_path)
    lines = capsys.readouterr().out.splitlines()
    assert len({line.split(",")[1] for line in lines}) > 1 and "nan" not in "".join(lines)


def test_lhotse_corpus(example, tmp_path, capsys):
    pytest.importorskip("lhotse")
    write_noise(tmp_path / "in/a.wav")
    example("lhotse_corpus", tmp_path / "in", tmp_path / "out")
    assert capsys.readouterr().out.endswith("(1, 8000)\n")


def test_live_pipe(example, tmp_path, monkeypatch):
    waveform, played = write_noise(tmp_path / "a.wav"), io.BytesIO()
    raw = (waveform.T * 2**15).short().contiguous().numpy().tobytes()
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(raw)))
    monkeypatch.setattr(sys, "stdout", SimpleNamespace(buffer=played))
    example("live_pipe", 3)
    found = torch.frombuffer(played.getbuffer(), dtype=torch.int16) / 2**15
    assert error(found, Enhancer.from_preset("live", 16000, reference_channel=0)(waveform)) < 5e-3
