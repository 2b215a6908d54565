import json

import pytest
import torch

from torch_bf.benchmarking import contests, timing
from torch_bf.cli import main

pytest.importorskip("lightning_fabric")


def test_every_mode_runs_and_agrees(tmp_path):
    sizes = ["--microphones=[3]", "--batch=1", "--seconds=2", "--repeats=1"]
    methods = ["--methods=[mod-pmwf,gev-mvdr,ur-mwf]", '--sweeps={"microphones": [2, 3]}']
    assert main(["benchmark", "-o", str(tmp_path), *sizes, *methods]) == 0
    rows = json.loads((tmp_path / "benchmark.json").read_text())["rows"]
    assert {"numba", "portable", "reference", "eager loop", "torchaudio", "copy"} <= {
        r["contestant"] for r in rows
    }
    assert len(list(tmp_path.glob("*.png"))) == 6


def test_ice_agrees_and_a_failure_keeps_the_earlier_rows(tmp_path, monkeypatch):
    monkeypatch.setitem(contests.REFERENCES, "hybrid", contests.REFERENCES["ur-mwf"])
    sizes = ["--microphones=[3]", "--batch=1", "--seconds=1", "--repeats=1", "--modes=[forward]"]
    assert main(["benchmark", "-o", str(tmp_path), *sizes, "--methods=[imce,hybrid]"]) == 1
    rows = json.loads((tmp_path / "benchmark.json").read_text())["rows"]
    assert {row["method"] for row in rows} == {"imce"}


def test_a_contestant_that_disagrees_is_not_timed():
    entries = {
        n: timing.Contestant(lambda v=v: torch.full((3,), v), 1)
        for n, v in (("a", 1.0), ("b", 1.1))
    }
    with pytest.raises(ValueError, match="b disagrees"):
        timing.race(entries, torch.device("cpu"), 1)


def test_the_gpu_config_needs_one_and_its_batch_modes_agree_on_the_cpu(tmp_path, capsys):
    sizes = ["--microphones=[3]", "--batch=1", "--seconds=2", "--repeats=1"]
    command = ["benchmark", "gpu", "-o", str(tmp_path), *sizes, "--modes=wpe,cacgmm,offline_batch"]
    if not torch.cuda.is_available():
        assert main(command) == 1 and "finds no GPU" in capsys.readouterr().err
    assert main([*command, "--devices", "cpu"]) == 0
    rows = json.loads((tmp_path / "benchmark.json").read_text())["rows"]
    names = {"numba", "portable", "copy", "reference", "offline"}
    assert {row["contestant"] for row in rows} == names
