"""``torch-bf score``."""

import csv
from pathlib import Path

import pytest
import soundfile
import torch

from tests.commands import command
from torch_bf import metrics

pytest.importorskip("speechmos")
pytestmark = pytest.mark.usefixtures("in_tmp_path")


def test_files_are_paired_and_scored_and_a_bad_one_stops_nothing(conversation, in_full):
    clean, noise = conversation.voices[0, 16000:64000], torch.randn(48000)
    signals = {
        "clean": clean,
        "before": clean + clean.std() * noise,
        "after": clean + 0.1 * clean.std() * noise,
    }
    for folder, samples in signals.items():
        Path(folder).mkdir()
        for name in ("=1+1 <b>", "broken"):
            suffix = "flac" if folder == "after" else "wav"
            soundfile.write(f"{folder}/{name}.{suffix}", 0.3 * samples / clean.abs().max(), 16000)
    Path("after/broken.flac").write_text("no audio")
    run = command("score", "before", "after", "--targets", "clean", "-o", "out", "-q")
    assert run.refused("broken")
    good, bad = csv.DictReader(Path("out/scores.csv").read_text(encoding="utf-8-sig").splitlines())
    assert (good["status"], bad["status"]) == ("done", "failed") and good["file"][0] != "="
    for side in ("before", "after"):
        expected = float(metrics.si_sdr(signals[side], clean))
        assert float(good[f"si_sdr_{side}"]) == pytest.approx(expected, abs=0.05)
    for measure in ("dnsmos", "stoi", "pesq"):
        assert float(good[f"{measure}_after"]) > float(good[f"{measure}_before"])
    assert float(good["noise_floor_after"]) < float(good["noise_floor_before"]) - 12
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert page.count("<audio") == 2 and "&lt;b&gt;" in page and "1+1 <b>" not in page
