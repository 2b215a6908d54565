"""Send torch_bf's CPU tensors down Triton's real launch path, to the driver in libcuda.c."""

import ctypes
import functools
import hashlib
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import ptx_to_c
import torch
import triton
from triton.backends.nvidia.driver import CudaDriver

GCC = shutil.which("gcc") or "gcc"  # Found now, so that a script may hide it from Triton later.
# Integers wrap and memory has no type, as in PTX; only PTX's own fma is fused.
FLAGS = ("-O0", "-shared", "-fPIC", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off")


def _present_tensors_as_cuda() -> None:
    """All that depends on torch_bf's internals: it chooses backends as it would on a GPU."""
    from torch_bf.ops import dispatch

    choose = dispatch.choose_backend

    def as_on_a_gpu(backend: str, name: str, options: Any, device: torch.device) -> str:
        pretend = device.type == "cpu" and backend in ("auto", "triton")
        return choose(backend, name, options, torch.device("cuda", 0) if pretend else device)

    dispatch.choose_backend = as_on_a_gpu


@functools.cache
def _driver() -> ctypes.CDLL:
    driver = ctypes.CDLL(str(Path(os.environ["TRITON_LIBCUDA_PATH"], "libcuda.so.1")))
    driver.standin_bind.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint]
    driver.standin_launches.restype = ctypes.c_long
    return driver


def launches() -> int:
    """How many kernels the driver has run in this process."""
    return _driver().standin_launches()


@functools.cache
def _compile(ptx: str) -> ctypes.CDLL:
    source = ptx_to_c.translate(ptx)
    digest = hashlib.sha256(repr((source, FLAGS)).encode()).hexdigest()[:32]
    library = Path(os.environ["CUDA_STANDIN_CACHE"], f"{digest}.so")
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            built = Path(folder, library.name)
            command = [GCC, *FLAGS, "-x", "c", "-", "-o", str(built), "-lm"]
            subprocess.run(command, input=source, text=True, check=True)
            built.replace(library)  # Whole or absent, for processes that share the cache.
    return ctypes.CDLL(str(library))


def _on_load(module: int, function: int | None, name: str, files: dict[str, str], key: str) -> None:
    ptx = Path(files[f"{name}.ptx"]).read_text()
    thread = _compile(ptx).thread
    if function is not None:
        _driver().standin_bind(function, thread, ptx_to_c.required_threads(ptx))


def install() -> None:
    """Needs the environment that ``run`` sets."""
    capability = int(os.environ.get("CUDA_STANDIN_ARCH", "80"))
    _driver().standin_set_capability(capability)
    # This stays false, since no tensor can be put on "cuda". Torch warns of the stub, once.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "CUDA initialization")
        torch.cuda.is_available()
    CudaDriver.is_active = staticmethod(lambda: True)
    torch.cuda.current_device = lambda: 0
    torch.cuda.get_device_capability = lambda device=None: divmod(capability, 10)
    torch._C._cuda_getCurrentRawStream = lambda device: 0
    # Also before the load, which Triton retries, so that bad PTX is named at every launch.
    triton.knobs.runtime.kernel_load_start_hook.add(_on_load)
    triton.knobs.runtime.kernel_load_end_hook.add(_on_load)
    _present_tensors_as_cuda()


def main() -> None:
    """Run a script, or a module after ``-m``, as ``python`` would."""
    install()
    if sys.argv[1] == "-m":
        del sys.argv[:2]
        sys.path[0] = os.getcwd()
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        del sys.argv[0]
        sys.path[0] = str(Path(sys.argv[0]).resolve().parent)
        runpy.run_path(sys.argv[0], run_name="__main__")
