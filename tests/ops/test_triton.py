"""What can be shown of the CUDA kernels without a GPU."""

import re

import pytest
import torch

from tests.helpers import run_python
from tests.ops.calls import OPS, operands

pytest.importorskip("triton")
from torch_bf.ops.cuda import codegen, launch, resources
from torch_bf.ops.fused.program import Kernel
from torch_bf.ops.recursion import Options
from torch_bf.ops.recursions import RECURSIONS

INTERPRETED = """
import os, sys
os.environ["TRITON_INTERPRET"] = "1"
import torch
from tests.helpers import error
from tests.ops.calls import operands, results
from torch_bf.ops.cuda import codegen, launch
torch.manual_seed(0)
torch.set_num_threads(1)
# Small tiles and chunks, so that a few frames cross every boundary.
launch.LEAST_CHUNK_FRAMES = 3
launch.TILE_FRAMES = codegen.TILE_FRAMES = 2
for name, sizes, lengths in {calls}:
    call, lengths = operands(name, "cpu", *sizes), lengths and torch.tensor(lengths)
    pairs = zip(results(call, "triton", lengths), results(call, "torch", lengths), strict=True)
    errors = [error(found, expected) for found, expected in pairs]
    assert all(e < 1e-9 for e in errors), (name, errors)
"""


def test_interpreter_equals_the_portable_backend():
    run_python(INTERPRETED.format(calls=[(name, (3, 7, 2, 1), None) for name in OPS]))


def test_interpreter_on_ragged_blocks_chunks_and_lengths():
    calls = [("mod-known", (35, 10, 2, 2), [10, 3]), ("gev-known", (35, 3, 3, 2), [0, 3])]
    run_python(INTERPRETED.format(calls=calls))


@pytest.mark.parametrize("name", OPS)
def test_every_kernel_compiles_ahead_of_time(name):
    """Small, to be quick; benchmarks/cuda_resources.py builds the larger ones."""
    recursion, options, *_ = operands(name, "cpu", 1, 1, 2 if name == "imce" else 1)
    for kind in resources.kinds(recursion, options):
        for architecture in resources.ARCHITECTURES:
            binary = resources.compile_ahead(recursion, options, kind, architecture)
            assert binary.startswith(b"\x7fELF") and f".text.{kind}".encode() in binary


@pytest.mark.parametrize("architecture", resources.ARCHITECTURES)
def test_mod_pmwf_needs_no_spill_and_no_barrier(architecture):
    binary = resources.compile_ahead("pmwf", Options(4), "forward", architecture)
    registers, spilled, barriers = resources.read_resources(binary)
    assert (registers > 16, spilled, barriers) == (True, 0, 0)


def test_an_hour_of_16_channels_fits_the_grid_and_the_offsets():
    kernel = Kernel(RECURSIONS["pmwf"], Options(16), torch.float32)
    x = torch.empty(1, 16, 481, 720_000, dtype=torch.complex64, device="meta")
    launcher = launch.Launcher(kernel, [x], x.real[..., 0], x.real[..., 0], None)
    assert launch.ENOUGH_PROGRAMS // 2 < launcher.programs < 2 * launch.ENOUGH_PROGRAMS
    source = codegen.KernelWriter(kernel._replace(options=Options(2)), "forward", False).source()
    assert source.count("program_id(0)") == source.count("program_id(0).to(tl.int64)") > 0
    integers = re.findall(r"(s\d+_\w+|bins|frames|chunks)(: tl.int64)?[,)]", source.splitlines()[0])
    assert integers
    assert all(annotation for _, annotation in integers)
