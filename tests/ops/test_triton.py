"""What can be shown of the CUDA kernels without a GPU."""

import re
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_bf
from tests.helpers import run_python
from tests.ops.calls import OPS, operands

pytest.importorskip("triton")
from benchmarks import cuda_counts
from torch_bf.corpus import memory
from torch_bf.ops import dispatch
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
    """Small, and for sm_90 and sm_120 in turn, to be quick. The stand-in builds all for sm_80."""
    recursion, options, *_ = operands(name, "cpu", 1, 1, 2 if name == "imce" else 1)
    for kind in resources.kinds(recursion, options):
        architecture = resources.ARCHITECTURES[1 + OPS.index(name) % 2]
        binary = resources.compile_ahead(recursion, options, kind, architecture)
        assert binary.startswith(b"\x7fELF") and f".text.{kind}".encode() in binary


@pytest.mark.parametrize("architecture", ["gfx90a", "gfx942", "gfx1100"])
def test_kernels_compile_for_amd(architecture):
    for kind in resources.kinds("pmwf", Options(2)):
        binary = resources.compile_ahead("pmwf", Options(2), kind, architecture)
        assert binary.startswith(b"\x7fELF") and architecture.encode() in binary


def test_the_launch_takes_its_warp_from_the_target(monkeypatch):
    monkeypatch.setattr(launch, "_target", lambda device: SimpleNamespace(warp_size=64))
    x, kernel = torch.zeros(1, 2, 161, 3), Kernel(RECURSIONS["pmwf"], Options(2), torch.float32)
    assert launch.Launcher(kernel, [x], x[..., 0], x[..., 0], None).programs == 3


def test_a_complex_number_is_one_access_and_the_tracker_reads_ahead():
    source = codegen.KernelWriter(
        Kernel(RECURSIONS["presence"], Options(3), torch.float32), "forward", False
    ).source()
    assert source.count("tl.load(s0 + (t + 1) * s0_time") == 3
    assert "tl.load(now" not in source


def test_operation_counts():
    assert cuda_counts.mod_pmwf()["operations"] <= 25
    for preset, seconds in (("tuned", 3), ("live", 3), ("offline", 21)):
        few, many = (cuda_counts.batch(preset, files, seconds, 4) for files in (2, 5))
        assert few["operations"] == many["operations"] and not many["blocking copies"]
        assumed = memory.bytes_per_instant(4, preset != "offline") * 5 * seconds * 16000
        assert 0.1 * assumed < many["peak bytes"] < assumed


def test_a_further_stretch_of_a_meeting_costs_one_copy():
    few, many = (cuda_counts.meetings(stretches, 10, 4) for stretches in (2, 5))
    assert many["operations"] - few["operations"] == 3 and not many["blocking copies"]
    assumed = memory.bytes_per_instant(4, causal=False) * 5 * 10 * 16000
    assert 0.1 * assumed < many["peak bytes"] < assumed


@pytest.mark.parametrize(
    ("name", "chosen", "words"),
    [("presence", "numba", "CPU's kernels"), ("ur_mwf", "torch", "portable")],
)
def test_no_fallback_is_silent(name, chosen, words, caplog):
    dispatch._warn_once.cache_clear()
    for _ in range(2):
        assert dispatch.choose_backend("auto", name, Options(9), torch.device("cuda")) == chosen
    assert [words in line and "has 9" in line for line in caplog.messages] == [True]


def test_nine_blind_microphones_visit_the_cpu():
    with FakeTensorMode(), torch.no_grad():
        with torch.device("cuda"):
            module, x = torch_bf.ModPMWF(), torch.empty(9, 4, 2000, dtype=torch.complex64)
        assert module(x).device == x.device


@pytest.mark.parametrize("architecture", resources.ARCHITECTURES)
def test_mod_pmwf_needs_no_spill_and_no_barrier(architecture):
    binary = resources.compile_ahead("pmwf", Options(4), "forward", architecture)
    found = resources.read_resources(binary)
    assert (found.registers > 16, found.spill_bytes, found.barriers) == (True, 0, 0)
    assert found.memory_instructions == 4 + 2 + 4  # The input, two settings and the output.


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
