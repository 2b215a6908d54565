"""From a wheel, outside the clone, each command's output is the next one's input."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

SCRIPT = """
import sys, torch_bf
from torch_bf.cli import main
assert torch_bf.__file__.startswith(sys.argv[1]), torch_bf.__file__
for line in '''demo -o demo
simulate rooms --count 2 --rooms 1 --seconds 1 --rmnr 10 --t60 0.2 0.2 --arrays line:3:0.1 -o set
enhance set/manifest.csv -o enhanced
fit per-frequency --pairs set -o run --trainer.max_epochs 1
enhance set/mixture -o learned --model run/enhancer.safetensors
evaluate set --method run/preset.json --jobs 1
export -c 3 --preset run/preset.json -o hop.onnx
stream -c 3
doctor -c 3'''.splitlines():
    assert main(line.split()) == 0, line
"""


def test_every_command_from_a_wheel(tmp_path):
    pytest.importorskip("pytorch_lightning")
    pytest.importorskip("onnxscript")
    source, site, work = (tmp_path / name for name in ("source", "site", "work"))
    for name in ("torch_bf", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--no-compile", "--quiet"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "-t", site, source], check=True
    )
    work.mkdir()
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, site],
        cwd=work,
        env={**os.environ, "PYTHONPATH": str(site)},
        input=bytes(6000),
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr.decode()
    made = ("demo/after.wav", "learned/0001_10dB.wav", "results/report.html", "hop.onnx")
    assert all((work / name).stat().st_size > 1000 for name in made)
