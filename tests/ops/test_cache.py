import logging

import torch

from tests.helpers import run_python
from torch_bf.ops.cpu import compiler
from torch_bf.ops.fused.program import Kernel
from torch_bf.ops.recursion import Options
from torch_bf.ops.recursions import RECURSIONS

KERNEL = Kernel(RECURSIONS["scm"], Options(2), torch.float32)


def test_cache_is_used_and_mended(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("TORCH_BF_CACHE", str(tmp_path))
    caplog.set_level(logging.INFO, "torch_bf")
    code = compiler._object_code(KERNEL)
    assert compiler._object_code(KERNEL) == code
    assert caplog.text.count("Compiling the scm kernel for 2 channels") == 1
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-10])
    assert compiler._object_code(KERNEL) == code
    assert caplog.text.count("Compiling") == 2


def test_no_two_kernels_are_announced_alike():
    options = [Options(2), Options(2, 0), Options(2, 1), Options(2, guard=False)]
    options += [Options(2, masked_noise=True), Options(3)]
    kernels = [Kernel(RECURSIONS["pmwf"], one, torch.float32) for one in options]
    kernels += [kernels[0]._replace(dtype=torch.float64)]
    kernels += [kernels[0]._replace(wanted=(True, n == 0, n == 1, n == 2)) for n in range(4)]
    assert len(set(map(str, kernels))) == len(kernels)


def test_kernels_compile_without_a_writable_cache(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCH_BF_CACHE", str(tmp_path / "file" / "cache"))
    assert compiler._object_code(KERNEL)


def test_loops_are_cached_outside_the_package(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_BF_CACHE", str(tmp_path))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    run_python(
        "import numba, numpy\n"
        "from torch_bf.ops.cpu import loops\n"
        "loops._keep_alive(numpy.zeros(1))\n"
        "assert numba.config.CACHE_DIR == ''"
    )
    assert len(list(tmp_path.rglob("loops._keep_alive*.nbi"))) == 1
