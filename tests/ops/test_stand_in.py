"""The real CUDA path, on the stand-in driver in ``tests/cuda_standin``."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.helpers import ROOT
from tests.ops.calls import OPS

pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(
    not shutil.which("gcc") or not torch.version.cuda or torch.cuda.is_available(),
    reason="the stand-in needs gcc and a CUDA build of torch, and is for machines with no GPU",
)
FOLDER = ROOT / "tests/cuda_standin"


def stand_in(*arguments):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [FOLDER / "run", *arguments],
        cwd=ROOT,
        env={**os.environ, "PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_every_kernel_matches_forward_and_backward():
    assert "compared" in stand_in(
        "-m", "tests.ops.on_the_stand_in", *OPS, "whole", "mod-known-large"
    )


@pytest.mark.parametrize("fault", ["no C compiler", "unwritable cache"])
def test_auto_warns_once_and_falls_back(fault):
    said = stand_in(FOLDER / "without_compiler.py", fault)
    assert "works, with 0 kernel launches" in said
    assert said.count("Triton does not work") == 1


def test_a_working_device_is_used_and_its_compiling_announced_once(tmp_path):
    script = """
import logging, os, sys, torch, torch_bf, cuda_standin
from torch_bf.ops.cuda import launch, probe
os.environ["TRITON_CACHE_DIR"] = sys.argv[1]
logging.basicConfig(level=logging.INFO)
x = torch.randn(2, 5, 20, dtype=torch.cfloat)
for _ in range(2):
    torch_bf.RecursiveSCM()(x)
    launch._announce.cache_clear()
assert cuda_standin.launches() == 3  # The probe's, and two calls.
launch.forward = lambda *arguments: arguments[-1].zero_()
probe.failure.cache_clear()
assert torch_bf.RecursiveSCM()(x).any() and "is off by" in probe.failure(x.device)
"""
    (tmp_path / "script.py").write_text(script)
    assert stand_in(tmp_path / "script.py", tmp_path / "cache").count("Compiling for the GPU") == 1
