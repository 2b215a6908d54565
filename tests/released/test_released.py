"""What commit 84c1cfc stored still opens, and what it computed is still computed."""

import json
import os
import shutil

import pytest
import torch

import torch_bf
from tests.helpers import ROOT, error
from tests.released import calls
from torch_bf.cli import main

STORED = ROOT / "tests/fixtures/v1"
OUTPUTS = torch.load(STORED / "outputs.pt")


@pytest.fixture
def stored(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for name, time in json.loads((STORED / "times.json").read_text()).items():
        os.utime(name, ns=(time, time))
    return tmp_path


@pytest.mark.parametrize("outputs", [calls.module_outputs, calls.preset_outputs])
def test_outputs_are_unchanged(outputs):
    for name, found in outputs().items():
        assert error(found, OUTPUTS[name]) < 1e-8, name


@pytest.mark.parametrize("name", ["plain", "steered"])
def test_saved_enhancers(name, tmp_path):
    (loaded := torch_bf.Enhancer.load(STORED / f"{name}.safetensors")).save(tmp_path / "again")
    for enhancer in (loaded, torch_bf.Enhancer.load(tmp_path / "again")):
        assert error(calls.stored_output(enhancer), OUTPUTS[name]) < 1e-3
    live = loaded.stream()
    streamed = torch.cat([live.push(calls.waveform().float()), live.flush()])
    assert error(streamed[::5], OUTPUTS[name]) < 1e-3


@pytest.mark.parametrize("config", ["config.yaml", "run/config.yaml"])
def test_a_checkpoint_resumes_under_its_config(stored, config):
    pytest.importorskip("pytorch_lightning")
    resume = ["--ckpt_path", "run/last.ckpt", "--trainer.max_epochs=2"]
    assert main(["fit", "--config", config, *resume]) == 0
    assert torch.load("run/last.ckpt")["global_step"] == 2


def test_an_enhanced_folder_resumes(stored):
    results = torch_bf.enhance_files("corpus", "enhanced", preset="tuned")
    assert [result.status for result in results] == ["skipped"] * 2
    assert [
        result.status for result in torch_bf.enhance_files("corpus", "enhanced", preset="paper")
    ] == ["done"] * 2


def test_scenes_examples_and_ratings(stored, capsys):
    pytest.importorskip("pyroomacoustics")
    assert main(["mushra", "build", "results"]) == 0
    assert main(["mushra", "analyse", "ratings.json"]) == 0
    assert "| mod-pmwf | 1 | 70.0" in capsys.readouterr().out
    assert main(["evaluate", "scenes", "--method", "mod-pmwf", "--jobs", "1", "-o", "new"]) == 0
    old, new = ((stored / n / "results.csv").read_text().split()[-1] for n in ("results", "new"))
    numbers = [[float(cell) for cell in row.split(",")[5:8]] for row in (old, new)]
    assert numbers[1] == pytest.approx(numbers[0], abs=0.01)


def test_a_preset_file_gives_what_its_run_saved():
    preset = torch_bf.Enhancer.from_preset(STORED / "run/preset.json", 16000, reference_channel=0)
    assert error(calls.stored_output(preset), OUTPUTS["run"]) < 1e-3


def test_benchmark_rows_still_make_tables(tmp_path):
    pytest.importorskip("lightning_fabric")
    from torch_bf.benchmarking import benchmark

    rows = json.loads((STORED / "benchmark.json").read_text())["rows"]
    assert "| cpu | ur-mwf | 2 | numba | 1 |" in benchmark._write(rows, tmp_path)


@pytest.mark.parametrize(("report", "status"), [(True, "done"), (False, "failed")])
def test_an_enhanced_folder_is_known_as_ours_by_its_report(stored, report, status):
    """Without one, nothing says who wrote its files, so other settings do not replace them."""
    (stored / "enhanced/torch-bf-report.csv").touch()
    if not report:
        (stored / "enhanced/torch-bf-report.csv").unlink()
    assert [one.status for one in torch_bf.enhance_files("corpus", "enhanced")] == [status] * 2
