"""Compile CUDA C++ with NVRTC, which needs neither a GPU nor a C compiler."""

import functools
import hashlib
import importlib.resources
import logging
from typing import Any

import torch

from torch_bf.ops.caching import cached_code

logger = logging.getLogger("torch_bf")
# Division and roots are within two units in the last place, which spares each a subroutine.
OPTIONS = ("--std=c++17", "--prec-div=false", "--prec-sqrt=false")


@functools.cache
def _file(name: str) -> str:
    return importlib.resources.files(__package__).joinpath(name).read_text("utf-8")


class Source:
    """One kernel's code, and the size of its blocks.

    Args:
        name: Of its entry point and, without a ``body``, of its ``.cu`` file.
        title: For people.
        constants: Integers that the code sees under these names.
    """

    def __init__(
        self,
        name: str,
        title: str,
        dtype: torch.dtype,
        threads: int,
        shared_bytes: int = 0,
        body: str | None = None,
        **constants: int,
    ) -> None:
        self.name, self.title, self.threads, self.shared_bytes = name, title, threads, shared_bytes
        constants.update(THREADS=threads, SHARED_BYTES=shared_bytes)
        self.text = "\n".join(
            [
                f"typedef {'double' if dtype.to_real() == torch.float64 else 'float'} real;",
                *(f"constexpr int {key} = {int(value)};" for key, value in constants.items()),
                _file("common.cuh"),
                _file(f"{name}.cu") if body is None else body,
            ]
        )
        self.digest = hashlib.sha256(self.text.encode()).hexdigest()


def checked(result: tuple[Any, ...]) -> Any:
    """The value from a call of ``cuda.bindings``, which returns its status first."""
    status, *values = result
    if status.value:
        raise RuntimeError(f"CUDA reported {status.name}")
    return values[0] if values else None


def compiled(source: Source, architecture: int, *more_options: str) -> tuple[bytes, str]:
    """The binary and the compiler's log."""
    from cuda.bindings import nvrtc

    options = [f"--gpu-architecture=sm_{architecture}", *OPTIONS, *more_options]
    file_name = f"{source.name}.cu".encode()
    program = checked(nvrtc.nvrtcCreateProgram(source.text.encode(), file_name, 0, [], []))
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
        log = bytearray(checked(nvrtc.nvrtcGetProgramLogSize(program)))
        checked(nvrtc.nvrtcGetProgramLog(program, log))
        if status.value:
            raise RuntimeError(f"NVRTC cannot compile the {source.title}: {log.decode()[:2000]}")
        code = bytearray(checked(nvrtc.nvrtcGetCUBINSize(program)))
        checked(nvrtc.nvrtcGetCUBIN(program, code))
    finally:
        nvrtc.nvrtcDestroyProgram(program)
    return bytes(code), log.decode()


@functools.cache
def binary(source: Source, architecture: int) -> bytes:
    """For an architecture such as 90, from the cache on disk if it is there."""
    from cuda.bindings import nvrtc

    def build() -> bytes:
        logger.info("Compiling for the GPU: the %s. It is cached for later runs.", source.title)
        return compiled(source, architecture)[0]

    key = f"{source.digest}{architecture}{OPTIONS}{nvrtc.nvrtcVersion()[1:]}"
    return cached_code(f"{source.name}-sm_{architecture}", key, build)
