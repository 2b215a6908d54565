"""Run a recursion's Triton kernels on tensors.

A linear recursion is split into chunks of time until there are enough programs to fill a GPU:
each chunk is summarised, the states are carried across the chunks, and all chunks run at once.
"""

import contextlib
import os

import torch
from torch import Tensor

from torch_bf.ops.cuda.codegen import BLOCK, TILE_FRAMES, triton_kernel
from torch_bf.ops.fused.program import Kernel

ENOUGH_PROGRAMS = 4096
LEAST_CHUNK_FRAMES = 64
MOST_PROGRAMS = 2**31 - 1  # CUDA's limit on a grid's first axis, the only one in use.


def _ceil_divide(count: int, size: int) -> int:
    return -(-count // size)


def _carry(decay: Tensor, added: Tensor, first: Tensor) -> Tensor:
    """What enters each chunk, where a chunk maps s to ``decay · s + added``; chunks are axis 1."""
    shift = 1
    while shift < added.shape[1]:
        later = torch.addcmul(added[:, shift:], decay[:, shift:], added[:, :-shift])
        added = torch.cat([added[:, :shift], later], dim=1)
        decay = torch.cat([decay[:, :shift], decay[:, shift:] * decay[:, :-shift]], dim=1)
        shift *= 2
    first = first[:, None]
    return torch.cat([first, torch.addcmul(added, decay, first)[:, :-1]], dim=1)


class Launcher:
    def __init__(
        self,
        kernel: Kernel,
        inputs: list[Tensor],
        constants: Tensor,
        state: Tensor,
        lengths: Tensor | None,
    ) -> None:
        self.kernel, self.inputs, self.state = kernel, inputs, state
        self.constants = constants.contiguous()
        self.batch, _, self.bins, self.frames = inputs[0].shape
        if lengths is None:
            lengths = state.new_full((self.batch,), self.frames, dtype=torch.int64)
        self.lengths = lengths.contiguous()
        programs, chunks = self.batch * _ceil_divide(self.bins, BLOCK), 1
        if kernel.recursion.layout(kernel.options).linear:
            most = max(1, self.frames // LEAST_CHUNK_FRAMES)
            chunks = min(most, _ceil_divide(ENOUGH_PROGRAMS, programs))
        self.chunk_frames = _ceil_divide(self.frames, chunks)
        self.chunks = _ceil_divide(self.frames, self.chunk_frames)
        self.programs = programs * self.chunks
        if self.programs > MOST_PROGRAMS:
            raise ValueError(f"a batch of {self.batch} items exceeds CUDA's grid; split it")

    def buffer(self, *rows: int) -> Tensor:
        return self.state.new_empty(self.batch, self.chunks, *rows, self.bins)

    def launch(self, kind: str, outputs: list[Tensor], *buffers: Tensor) -> None:
        streams = [torch.view_as_real(t) if t.is_complex() else t for t in (*self.inputs, *outputs)]
        strides = [t.stride(axis) * (t.shape[axis] > 1) for t in streams for axis in range(4)]
        constants_stride = self.constants.stride(0) * (len(self.constants) > 1)
        sizes = (self.bins, self.frames, self.chunks, self.chunk_frames, constants_stride)
        kernel = self.kernel if kind == "backward" else self.kernel._replace(wanted=())
        compiled = triton_kernel(kernel, kind, os.environ.get("TRITON_INTERPRET") == "1")
        device = self.state.device
        # Triton launches on the current device's current stream, so make that the tensors' device.
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            compiled[(self.programs,)](
                *streams, self.constants, *buffers, self.lengths, *strides, *sizes, num_warps=1
            )

    def chunk_starts(self) -> tuple[Tensor, Tensor | None]:
        """The state that enters each chunk, and the chunks' decays if there are several."""
        if self.chunks == 1:
            return self.state.contiguous(), None
        added, decay = self.buffer(self.state.shape[1]), self.buffer(self.state.shape[1])
        self.launch("summarise", [], added, decay)
        return _carry(decay, added, self.state).contiguous(), decay


def forward(
    kernel: Kernel,
    inputs: list[Tensor],
    constants: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    output: Tensor,
) -> Tensor:
    """Fill ``output`` and return the last state."""
    launcher = Launcher(kernel, inputs, constants, state, lengths)
    last = launcher.buffer(state.shape[1])
    launcher.launch("forward", [output], launcher.chunk_starts()[0], last)
    return last[:, -1].clone(memory_format=torch.contiguous_format)


def backward(
    kernel: Kernel,
    inputs: list[Tensor],
    constants: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    d_output: Tensor,
    d_state: Tensor,
    d_inputs: list[Tensor],
) -> tuple[Tensor, Tensor]:
    """Fill ``d_inputs`` and return the gradients of the constants and of the first state."""
    launcher, size = Launcher(kernel, inputs, constants, state, lengths), state.shape[1]
    starts, decay = launcher.chunk_starts()
    saved = launcher.buffer(_ceil_divide(launcher.chunk_frames, TILE_FRAMES), size)
    launcher.launch("checkpoint", [], starts, saved)

    # The kernel writes a gradient per frame, also for a setting that does not change.
    batch, _, bins, frames = inputs[0].shape
    per_frame = [
        g if g.shape[3] == frames else g.new_zeros(batch, 1, frames, bins).mT for g in d_inputs
    ]
    history, d_first = launcher.buffer(TILE_FRAMES, size), launcher.buffer(size)
    d_constants = launcher.buffer(constants.shape[1]).zero_()

    def sweep(d_last: Tensor) -> None:
        buffers = (saved, history, d_last.contiguous(), d_first, d_constants)
        launcher.launch("backward", [d_output, *per_frame], *buffers)

    if decay is None:
        sweep(d_state)
    else:  # The state's gradient obeys the same linear recursion, backwards.
        sweep(torch.zeros_like(d_first))
        sweep(_carry(decay.flip(1), d_first.flip(1), d_state).flip(1))
    for gradient, full in zip(d_inputs, per_frame, strict=True):
        if gradient is not full:
            gradient.copy_(full.sum(3, keepdim=True))
    return d_constants.sum(1), d_first[:, 0].clone(memory_format=torch.contiguous_format)
