"""What can be shown of the CUDA backend without a GPU, other than its results."""

import logging
import sys

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_bf
from benchmarks import cuda_counts, cuda_resources
from benchmarks.cuda_resources import resources
from tests.cuda_on_cpu import as_on_a_gpu
from tests.helpers import error, run_python, spectrogram
from tests.ops.calls import OPS, operands
from torch_bf.ops import dispatch
from torch_bf.ops.cuda import (
    clustering,
    codegen,
    compiler,
    driver,
    launch,
    one_pass,
    prediction,
    probe,
)
from torch_bf.ops.fused.program import Kernel
from torch_bf.ops.recursion import Operands, Options
from torch_bf.ops.recursions import RECURSIONS
from torch_bf.pipeline import batches

needs_nvrtc = pytest.mark.skipif(not torch.version.cuda, reason="NVRTC comes with CUDA builds")
ARCHITECTURES = (80, 90)


def compiles(source, architecture):
    code = compiler.binary(source, architecture)
    return code.startswith(b"\x7fELF") and f".text.{source.name}".encode() in code


@needs_nvrtc
@pytest.mark.parametrize("name", OPS)
def test_every_recursion_compiles(name):
    recursion, options, *_ = operands(name, "cpu", 1, 1, 2 if name == "imce" else 1)
    for source in cuda_resources.recursion_sources(recursion, options).values():
        assert all(compiles(source, architecture) for architecture in ARCHITECTURES)


@needs_nvrtc
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_written_kernel_compiles(architecture):
    dtype, channels = (torch.complex64, 8) if architecture == 80 else (torch.complex128, 3)
    sources = [one_pass.source(name, dtype) for name in ("scan", "frame", "overlap_add")]
    sources += [one_pass.source("segment_filter", dtype, SEGMENT=16)]
    sources += [prediction.plan(channels, 10, dtype, 64 * 1024).source]
    sources += [clustering.source(channels, 4, dtype)]
    assert all(compiles(source, architecture) for source in sources)


@needs_nvrtc
@pytest.mark.parametrize("label", [*cuda_resources.VARIANTS][1:7])
def test_no_forward_kernel_of_the_papers_methods_spills(label):
    source = cuda_resources.sources(label, 8)["forward"]
    for architecture in ARCHITECTURES:
        found = resources(source, architecture)
        assert found.registers > 64 and found.stack_bytes == 0


@needs_nvrtc
def test_compiling_needs_no_c_compiler_and_is_cached_on_disk(tmp_path):
    run_python(
        f"""
import logging, os, pathlib, torch
os.environ.update(PATH="", TORCH_BF_CACHE={str(tmp_path)!r})
from torch_bf.ops.cuda import compiler, one_pass
said, source = [], one_pass.source("scan", torch.float32)
compiler.logger.info = lambda *message: said.append(message)
build = lambda: compiler.binary.__wrapped__(source, 90)
assert build() == build() and len(said) == 1
(stored,) = pathlib.Path({str(tmp_path)!r}).iterdir()
stored.write_bytes(stored.read_bytes()[:-1])
assert build().startswith(b"\\x7fELF") and len(said) == 2
"""
    )


@pytest.mark.parametrize("fault", ["no NVRTC", "ROCm", "a wrong result"])
def test_auto_warns_once_and_takes_the_portable_backend(fault, monkeypatch):
    x, works = spectrogram(2, 5, 20), dispatch._cuda_works
    loaded, modules = driver.loaded, (torch_bf.ModPMWF(), torch_bf.WPE(2), torch_bf.CACGMM(2, 2))
    expected = [type(m)(**{**m.config(), "backend": "torch"})(x) for m in modules]
    probe.failure.cache_clear()
    with as_on_a_gpu() as launches, monkeypatch.context() as patch:
        patch.setattr(dispatch, "_cuda_works", works)
        if fault == "no NVRTC":
            patch.setattr(driver, "loaded", loaded)
            patch.setitem(sys.modules, "cuda.bindings", None)
        elif fault == "ROCm":
            patch.setattr(torch.version, "hip", "7.0")
        else:
            patch.setattr(launch, "forward", lambda *arguments: arguments[-1].zero_())
        with pytest.warns(UserWarning, match="CUDA kernels do not work") as caught:
            found = [module(x) for module in modules]
    probe.failure.cache_clear()
    assert len(caught) == 1 and not launches
    assert max(error(*pair) for pair in zip(found, expected, strict=True)) < 1e-7


def test_the_probe_passes_working_kernels():
    with as_on_a_gpu() as launches:
        assert probe.failure.__wrapped__(torch.device("cpu")) is None
    assert launches == {"scm_forward": 1}


def test_triton_is_refused_with_its_new_name():
    with pytest.raises(ValueError, match="now called 'cuda'"):
        torch_bf.ModPMWF(backend="triton")


def test_what_a_kernel_cannot_hold_is_refused_or_announced(caplog):
    x = spectrogram(17, 2, 40)
    dispatch._warn_once.cache_clear()
    with as_on_a_gpu() as launches, caplog.at_level(logging.WARNING):
        for build in (lambda **b: torch_bf.WPE(1, **b), lambda **b: torch_bf.CACGMM(2, 1, **b)):
            with pytest.raises(ValueError, match=r"up to 16 channels.*has 17"):
                build(backend="cuda")(x)
            assert build()(x).isfinite().all()
    assert not launches and ["portable" in line for line in caplog.messages] == [True, True]


def test_offline_moves_few_bytes():
    counts = cuda_counts.batch("offline", 4, 10)
    assert counts["bytes moved"] < 700 * 4 * 8 * 160000 * 4 and counts["operations"] < 2200


def test_operation_counts():
    assert cuda_counts.mod_pmwf()["operations"] <= 25
    for preset, seconds in (("tuned", 3), ("live", 3), ("offline", 21)):
        few, many = (cuda_counts.batch(preset, files, seconds, 4) for files in (2, 5))
        assert few["operations"] == many["operations"] and not many["blocking copies"]
        assumed = batches.bytes_per_instant(4, preset != "offline") * 5 * seconds * 16000
        assert 0.1 * assumed < many["peak bytes"] < assumed


def test_a_further_stretch_of_a_meeting_costs_no_operation():
    few, many = (cuda_counts.meetings(stretches, 10, 4) for stretches in (2, 5))
    assert many["operations"] == few["operations"] and not many["blocking copies"]
    assumed = batches.bytes_per_instant(4, causal=False) * 5 * 10 * 16000
    assert 0.1 * assumed < many["peak bytes"] < assumed


@pytest.mark.parametrize(
    ("name", "chosen", "words"),
    [("presence", "numba", "CPU's kernels"), ("ur_mwf", "torch", "portable")],
)
def test_no_fallback_is_silent(name, chosen, words, caplog):
    dispatch._warn_once.cache_clear()
    with FakeTensorMode():
        x = torch.empty(0, device="cuda")
    for _ in range(2):
        assert dispatch.backend_for("auto", name, Options(9), x) == chosen
    assert [words in line and "has 9" in line for line in caplog.messages] == [True]


def test_nine_blind_microphones_visit_the_cpu():
    with FakeTensorMode(), torch.no_grad():
        with torch.device("cuda"):
            module, x = torch_bf.ModPMWF(), torch.empty(9, 4, 2000, dtype=torch.complex64)
        assert module(x).device == x.device


def test_an_hour_of_16_channels_fits_the_grid():
    kernel = Kernel(RECURSIONS["pmwf"], Options(16), torch.float32)
    x = torch.empty(1, 16, 481, 720_000, dtype=torch.complex64, device="meta")
    launcher = launch.Launcher(kernel, Operands([x], x.real[..., 0], x.real[..., 0]))
    threads = launcher.blocks * codegen.THREADS
    assert launch.ENOUGH_THREADS // 2 < threads < 2 * launch.ENOUGH_THREADS
    with pytest.raises(ValueError, match="exceed CUDA's grid"):
        driver.launch(one_pass.source("scan", torch.float32), 2**31, [], [x])


def test_the_worker_waits_a_few_times_to_skip_what_a_sound_array_does_not_need():
    counts = cuda_counts.batch("offline", 4, 10, waits=True)
    assert 0 < counts["reads"] < 10 and counts["operations"] < 1800
    assert counts["bytes moved"] < 620 * 4 * 8 * 160000 * 4
