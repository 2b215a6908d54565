"""Launch kernels on torch's current stream, without waiting for the GPU.

A kernel's parameters are, in this order, the tensors that it reads and those that it writes, each
as a ``View``, then its ``i64`` integers and its ``double`` reals. Every launch goes through the op
``torch_bf::launch``, so fake tensors, profilers and dispatch modes see it like any other.
"""

import contextlib
import ctypes
import functools
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bf.ops.cuda.compiler import Source, binary, checked

MOST_BLOCKS = 2**31 - 1  # CUDA's limit on a grid's first axis, the only one in use.
_VIEW_WORDS = 5
_sources: dict[str, Source] = {}


class Limits(NamedTuple):
    architecture: int
    processors: int
    shared_bytes: int  # Of one block.


@functools.cache
def limits(device: torch.device) -> Limits:
    if not torch.cuda.is_available():  # The tensors are fake. These are an A100's.
        return Limits(80, 108, 163 * 1024)
    gpu: Any = torch.cuda.get_device_properties(device)
    architecture = 10 * gpu.major + gpu.minor
    return Limits(architecture, gpu.multi_processor_count, gpu.shared_memory_per_block_optin)


@functools.cache
def _primary_context(index: int) -> Any:
    from cuda.bindings import driver

    checked(driver.cuInit(0))
    return checked(driver.cuDevicePrimaryCtxRetain(checked(driver.cuDeviceGet(index))))


@contextlib.contextmanager
def _driver_on(device: torch.device) -> Iterator[Any]:
    """Autograd's threads and a user's may have no current context, or another device's."""
    from cuda.bindings import driver

    checked(driver.cuCtxPushCurrent(_primary_context(device.index)))
    try:
        yield driver
    finally:
        driver.cuCtxPopCurrent()


@functools.cache
def loaded(source: Source, device: torch.device) -> Callable[[int, int], None]:
    """What starts the kernel, from its count of blocks and the address of its parameters."""
    code = binary(source, limits(device).architecture)
    with _driver_on(device) as driver:
        library = checked(driver.cuLibraryLoadData(code, [], [], 0, [], [], 0))
        kernel = checked(driver.cuLibraryGetKernel(library, source.name.encode()))
        function = checked(driver.cuKernelGetFunction(kernel))
        most_shared = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
        checked(driver.cuFuncSetAttribute(function, most_shared, source.shared_bytes))

    def start(blocks: int, parameters: int) -> None:
        sizes = (blocks, 1, 1, source.threads, 1, 1, source.shared_bytes)
        stream = torch.cuda.current_stream(device).cuda_stream
        with _driver_on(device) as driver:
            checked(driver.cuLaunchKernel(function, *sizes, stream, parameters, 0))

    return start


@functools.cache
def prepare(sources: tuple[Source, ...], device: torch.device) -> None:
    """Compile the kernels of one call side by side."""
    if torch.cuda.is_available():
        with ThreadPoolExecutor(len(sources)) as pool:
            list(pool.map(binary, sources, itertools.repeat(limits(device).architecture)))


def _view(tensor: Tensor | None) -> list[int]:
    if tensor is None:
        return [0] * _VIEW_WORDS
    strides = [step * (size > 1) for size, step in zip(tensor.shape, tensor.stride(), strict=True)]
    return [tensor.data_ptr(), *strides, *[0] * (_VIEW_WORDS - 1 - len(strides))]


def _launch(
    digest: str,
    blocks: int,
    reads: list[Tensor | None],
    writes: list[Tensor],
    integers: list[int],
    reals: list[float],
) -> None:
    views = [word for tensor in (*reads, *writes) for word in _view(tensor)]
    layout = f"{len(views) + len(integers)}q{len(reals)}d"
    values = ctypes.create_string_buffer(struct.pack(layout, *views, *integers, *reals))
    first, count = ctypes.addressof(values), len(views) + len(integers) + len(reals)
    words = [*range(0, len(views), _VIEW_WORDS), *range(len(views), count)]
    addresses = (ctypes.c_void_p * len(words))(*(first + 8 * word for word in words))
    loaded(_sources[digest], writes[0].device)(blocks, ctypes.addressof(addresses))


_library = torch.library.Library("torch_bf", "FRAGMENT")
_library.define(
    "launch(str digest, int blocks, Tensor?[] reads, Tensor(a!)[] writes, int[] integers, "
    "float[] reals) -> ()"
)
_library.impl("launch", _launch, "CompositeExplicitAutograd")
torch.library.register_fake("torch_bf::launch", lambda *arguments: None, lib=_library)


def launch(
    source: Source,
    blocks: int,
    reads: Sequence[Tensor | None],
    writes: Sequence[Tensor],
    integers: Sequence[int] = (),
    reals: Sequence[float] = (),
) -> None:
    """It records no gradients. All tensors must be on one device, which nothing else checks."""
    if blocks > MOST_BLOCKS:
        raise ValueError(
            f"{blocks} blocks of the {source.title} exceed CUDA's grid; split the batch"
        )
    devices = {tensor.device for tensor in (*reads, *writes) if tensor is not None}
    if len(devices) > 1:
        raise ValueError(f"the {source.title} needs one device, found {sorted(map(str, devices))}")
    if blocks:
        _sources[source.digest] = source
        reads = [None if t is None else t.detach().resolve_conj().resolve_neg() for t in reads]
        torch.ops.torch_bf.launch(source.digest, blocks, reads, writes, integers, reals)


def blocks_for(source: Source, threads: int) -> int:
    return -(-threads // source.threads)
