"""Run a recursion's CUDA kernels on tensors.

A linear recursion is split into chunks of time until there are enough threads to fill a GPU:
each chunk is summarised, the states are carried across the chunks, and all chunks run at once.
"""

import math

import torch
from torch import Tensor

from torch_bf.ops.cuda import driver, one_pass
from torch_bf.ops.cuda.codegen import THREADS, TILE_FRAMES, recursion_source, scratch_rows
from torch_bf.ops.cuda.compiler import Source
from torch_bf.ops.fused.program import Kernel
from torch_bf.ops.recursion import Operands

ENOUGH_THREADS = 2**17
LEAST_CHUNK_FRAMES = 64


class Launcher:
    def __init__(self, kernel: Kernel, operands: Operands) -> None:
        self.inputs, constants, self.state, self.lengths = operands
        self.kernel, self.constants = kernel, constants.contiguous()
        self.batch, _, self.bins, self.frames = self.inputs[0].shape
        chunks = 1
        if kernel.recursion.layout(kernel.options).linear:
            most = max(1, self.frames // LEAST_CHUNK_FRAMES)
            chunks = min(most, math.ceil(ENOUGH_THREADS / (self.batch * self.bins)))
        self.chunk_frames = math.ceil(self.frames / chunks)
        self.chunks = math.ceil(self.frames / self.chunk_frames)
        self.blocks = math.ceil(self.batch * self.chunks * self.bins / THREADS)
        self.carries = self.chunks > 1 and self.state.numel() > 0

    def buffer(self, *rows: int) -> Tensor:
        return self.state.new_empty(self.batch, self.chunks, *rows, self.bins)

    def source(self, kind: str, wanted: tuple[bool, ...] = ()) -> Source:
        return recursion_source(self.kernel._replace(wanted=wanted), kind)

    def prepare(self, *sources: Source) -> None:
        if self.carries:
            sources += self.source("summarise"), one_pass.source("scan", self.state.dtype)
        driver.prepare(sources, self.state.device)

    def launch(
        self, source: Source, reads: list[Tensor], writes: list[Tensor], *streams: Tensor
    ) -> None:
        """``streams`` are read like the inputs."""
        operands = [*self.inputs, *streams, self.constants, self.lengths, *reads]
        sizes = (self.batch, self.bins, self.frames, self.chunks, self.chunk_frames)
        driver.launch(source, self.blocks, operands, writes, sizes)

    def carry(self, decay: Tensor, added: Tensor, first: Tensor, step: int) -> Tensor:
        """What enters each chunk, from the first chunk on or, if ``step`` is −1, from the last."""
        keep, increment, start = (p.flatten(2)[:, None] for p in (decay, added, first[:, None]))
        return one_pass.scan(keep, increment, start, step, shifted=True).view(added.shape)

    def chunk_starts(self) -> tuple[Tensor, Tensor | None]:
        """The state that enters each chunk, and the chunks' decays if there are several."""
        if not self.carries:
            return self.state.contiguous(), None
        added, decay = self.buffer(self.state.shape[1]), self.buffer(self.state.shape[1])
        self.launch(self.source("summarise"), [], [added, decay])
        return self.carry(decay, added, self.state, 1), decay


def forward(kernel: Kernel, operands: Operands, output: Tensor) -> Tensor:
    """Fill ``output`` and return the last state."""
    launcher = Launcher(kernel, operands)
    last = launcher.buffer(operands.state.shape[1])
    launcher.prepare(launcher.source("forward"))
    launcher.launch(launcher.source("forward"), [launcher.chunk_starts()[0]], [output, last])
    return last[:, -1].clone(memory_format=torch.contiguous_format)


def backward(
    kernel: Kernel, operands: Operands, d_output: Tensor, d_state: Tensor, d_inputs: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """Fill ``d_inputs`` and return the gradients of the constants and of the first state."""
    inputs, constants, state, _ = operands
    launcher, size = Launcher(kernel, operands), state.shape[1]
    sweeps = [kernel.wanted, *[(False,) * len(kernel.wanted)] * launcher.carries]
    whole_sweep, *state_sweep = (launcher.source("backward", wanted) for wanted in sweeps)
    launcher.prepare(whole_sweep, *state_sweep, launcher.source("checkpoint"))
    starts, decay = launcher.chunk_starts()
    saved = launcher.buffer(math.ceil(launcher.chunk_frames / TILE_FRAMES) * size)
    launcher.launch(launcher.source("checkpoint"), [starts], [saved])

    # The kernel writes a gradient per frame, also for a setting that does not change.
    batch, _, bins, frames = inputs[0].shape
    per_frame = [
        g if g.shape[3] == frames else g.new_zeros(batch, 1, frames, bins).mT for g in d_inputs
    ]
    scratch = state.new_empty(launcher.blocks, scratch_rows(size, constants.shape[1]), THREADS)
    d_first = launcher.buffer(size)
    d_constants = launcher.buffer(constants.shape[1]).zero_()

    def sweep(source: Source, d_last: Tensor, outputs: list[Tensor]) -> None:
        writes = [*outputs, scratch, d_first, d_constants]
        launcher.launch(source, [saved, d_last.contiguous()], writes, d_output)

    if decay is not None:
        # The state's gradient obeys the same linear recursion, backwards, and needs no other.
        sweep(state_sweep[0], torch.zeros_like(d_first), [])
        d_state = launcher.carry(decay, d_first, d_state, -1)
    sweep(whole_sweep, d_state, per_frame)
    for gradient, full in zip(d_inputs, per_frame, strict=True):
        if gradient is not full:
            gradient.copy_(full.sum(3, keepdim=True))
    return d_constants.sum(1), d_first[:, 0].clone(memory_format=torch.contiguous_format)
