"""Run a recursion's CPU kernels on tensors."""

import os
import threading

import numba
import numpy as np
import torch
from torch import Tensor

from torch_bf.ops.allocation import allocate_output
from torch_bf.ops.cpu import loops
from torch_bf.ops.cpu.compiler import step_addresses, target_for
from torch_bf.ops.fused.program import Kernel
from torch_bf.ops.recursion import Operands

TILE_FRAMES = 4
# With time contiguous, each bin is a stream of its own and longer runs prefetch better.
STRIDED_TILE_FRAMES = 512
THREADED_SAMPLES = 50_000

# Numba's thread pools survive neither a fork nor, in one of them, two callers at once.
_pool = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _pool.acquire(blocking=False))


def _table(streams: list[Tensor]) -> loops.Array:
    """Addresses and byte strides. An axis of size one broadcasts."""
    cells = []
    for tensor in streams:
        size, (items, _, bins, frames) = tensor.element_size(), tensor.shape
        item, row, bin_, time = tensor.stride()
        cells += [tensor.data_ptr(), item * size * (items > 1), row * size]
        cells += [bin_ * size * (bins > 1), time * size * (frames > 1)]
    return np.array(cells, dtype=np.int64).reshape(len(streams), -1)


def _run_threaded(arguments: tuple[object, ...], work: loops.Array, threads: int) -> None:
    """Give each thread a run of tasks with an equal share of the frames."""
    torch_threads = torch.get_num_threads()
    numba_threads = numba.get_num_threads()
    threads = min(threads, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    ends = np.cumsum(work)
    bounds = np.searchsorted(ends, np.linspace(0, ends[-1], threads + 1), side="right")
    numba.set_num_threads(threads)
    try:
        loops.run_in_threads(arguments, bounds)
    finally:
        numba.set_num_threads(numba_threads)
        if torch.get_num_threads() != torch_threads:  # Starting Numba's pool resets OpenMP's size.
            torch.set_num_threads(torch_threads)


class Launch:
    """The arguments of the loops, for streams of one shape and layout."""

    def __init__(
        self,
        kernel: Kernel,
        streams: list[Tensor],
        buffers: tuple[Tensor, Tensor, Tensor, Tensor],
        lengths: Tensor | None,
    ) -> None:
        batch, _, bins, frames = streams[0].shape
        lanes = target_for(kernel.dtype).lanes
        tile_frames = TILE_FRAMES if streams[0].stride(2) == 1 else STRIDED_TILE_FRAMES
        tile_frames = loops.CHECKPOINT_FRAMES if kernel.wanted else tile_frames
        counts = np.full(batch, frames) if lengths is None else lengths.numpy().clip(0, frames)
        steps, self.table = np.array(step_addresses(kernel), dtype=np.int64), _table(streams)
        arrays = [buffer.detach().contiguous().numpy() for buffer in buffers]
        self._arguments = (steps, self.table, *arrays, counts, lanes, tile_frames)
        self._work = np.repeat(counts, -(-bins // lanes))
        self._worth_sharing = streams[0].numel() >= THREADED_SAMPLES

    def __call__(self) -> None:
        threads = min(torch.get_num_threads(), len(self._work)) if self._worth_sharing else 1
        if threads > 1 and _pool.acquire(blocking=False):
            try:
                _run_threaded(self._arguments, self._work, threads)
            finally:
                _pool.release()
        else:
            loops.run_tasks(*self._arguments, 0, len(self._work))


class Repeated:
    """A forward kernel that updates ``state`` in place, and keeps its launch while sizes repeat.

    Setting up a call takes several times longer than the work of one live hop. Each output is
    valid until the next call.
    """

    def __init__(self, kernel: Kernel, constants: Tensor, state: Tensor) -> None:
        self._kernel, self._buffers = kernel, (constants, state, state, state)
        self._form: object = None
        self._inputs: list[Tensor] = []

    def __call__(self, inputs: list[Tensor]) -> Tensor:
        """The first input's shape and strides must decide those of the others."""
        if inputs is not self._inputs:
            self._point_at(inputs)
        self._launch()
        return self._output

    def _point_at(self, inputs: list[Tensor]) -> None:
        x, kernel, self._inputs = inputs[0], self._kernel, inputs
        if self._form != (x.shape, x.stride()):
            self._output = allocate_output(kernel.recursion, kernel.options, x, None)
            self._launch = Launch(kernel, [*inputs, self._output], self._buffers, None)
            self._form = (x.shape, x.stride())
        self._launch.table[:-1, 0] = [tensor.data_ptr() for tensor in inputs]


def forward(kernel: Kernel, operands: Operands, output: Tensor) -> Tensor:
    """Fill ``output`` and return the last state."""
    inputs, constants, state, lengths = operands
    state = state.clone(memory_format=torch.contiguous_format)
    Launch(kernel, [*inputs, output], (constants, state, state, state), lengths)()
    return state


def backward(
    kernel: Kernel, operands: Operands, d_output: Tensor, d_state: Tensor, d_inputs: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """Fill ``d_inputs`` and return the gradients of the constants and of the first state."""
    inputs, constants, state, lengths = operands
    d_constants = state.new_zeros(state.shape[0], *constants.shape[1:])
    d_state = d_state.clone(memory_format=torch.contiguous_format)
    buffers = (constants, state, d_constants, d_state)
    Launch(kernel, [*inputs, d_output, *d_inputs], buffers, lengths)()
    return d_constants, d_state
