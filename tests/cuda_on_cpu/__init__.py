"""The package's CUDA path on CPU tensors, with the very same kernel source built by ``g++``."""

import contextlib
import ctypes
import functools
import shutil
import subprocess
import tempfile
import threading
from collections import Counter
from pathlib import Path
from unittest import mock

import pytest
import torch

from torch_bf.ops import dispatch
from torch_bf.ops.caching import cached_code
from torch_bf.ops.cuda import driver

HEADER = Path(__file__).with_name("on_cpu.h")
OUTCOMES = ("fine", "some threads missed a barrier", "it wrote past its shared memory")
_one_grid_at_a_time = threading.Lock()


@functools.cache
def _built(source):
    barriers = int("__syncthreads" in source.text)
    text = f"""{HEADER.read_text()}{source.text}
extern "C" int run(void** values, int blocks, bool backwards) {{
  return run_grid({source.name}, values, blocks, THREADS, SHARED_BYTES, {barriers}, backwards);
}}"""
    # Optimising the unrolled recursions would take longer than running them.
    level = "-O2" if barriers else "-O0"
    options = [level, "-std=c++17", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-fno-gnu-unique"]
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, f"{source.digest}.so")

        def build():
            command = ["g++", *options, "-fno-strict-aliasing", "-xc++", "-", "-o", library]
            subprocess.run(command, input=text.encode(), check=True)
            return library.read_bytes()

        library.write_bytes(cached_code(f"{source.name}-on-cpu", f"{options}{text}", build))
        return ctypes.CDLL(str(library)).run


@contextlib.contextmanager
def as_on_a_gpu(backwards=False, shared_bytes=163 * 1024):
    """CPU tensors claim to be on CUDA. Yields the count of launches, by the kernel's name."""
    if not shutil.which("g++"):
        pytest.skip("building the CUDA source for the CPU needs g++")
    launches = Counter()

    def loaded(source, device):
        assert source.shared_bytes <= shared_bytes

        def start(blocks, parameters):
            launches[source.name] += 1
            with _one_grid_at_a_time:
                outcome = _built(source)(ctypes.c_void_p(parameters), blocks, backwards)
            assert OUTCOMES[outcome] == "fine", source.title

        return start

    two_processors = driver.Limits(80, 2, shared_bytes)
    with (
        mock.patch.multiple(driver, loaded=loaded, limits=lambda device: two_processors),
        mock.patch.object(driver, "prepare"),
        mock.patch.object(dispatch, "_cuda_works", lambda device: True),
        mock.patch.multiple(torch.Tensor, is_cuda=True, is_cpu=False, create=True),
    ):
        yield launches
