"""Run a recursion's Triton kernels on tensors.

A linear recursion is split into chunks of time until there are enough programs to fill a GPU:
each chunk is summarised, the states are carried across the chunks, and all chunks run at once.
"""

import contextlib
import functools
import hashlib
import logging
import os
from typing import Any

import torch
import triton
from torch import Tensor
from triton.runtime.cache import get_cache_manager

from torch_bf.ops.cuda.codegen import (
    TILE_FRAMES,
    WARP,
    carry_kernel,
    compiler_options,
    scratch_rows,
    triton_kernel,
)
from torch_bf.ops.fused.program import Kernel

logger = logging.getLogger("torch_bf")
ENOUGH_PROGRAMS = 4096
LEAST_CHUNK_FRAMES = 64
MOST_PROGRAMS = 2**31 - 1  # CUDA's limit on a grid's first axis, the only one in use.


def _ceil_divide(count: int, size: int) -> int:
    return -(-count // size)


def _on(device: torch.device) -> Any:
    """Triton launches on the current device's current stream, so make that the tensors' device."""
    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()


def _is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


@functools.cache
def _target(device: torch.device) -> Any:
    with _on(device):
        return triton.runtime.driver.active.get_current_target()


def _warp(device: torch.device) -> int:
    return WARP if _is_interpreted() or device.type == "meta" else _target(device).warp_size


@functools.cache
def _announce(kernel: Kernel, kind: str, device: torch.device) -> None:
    """Triton compiles in silence. A mark in its own cache tells whether it has done so before."""
    source = triton_kernel(kernel, kind, False, _warp(device)).src
    key = hashlib.sha256(f"{triton.__version__}{_target(device)}{source}".encode()).hexdigest()
    cache = get_cache_manager(key)
    if cache.get_file("compiled") is None:
        logger.info(
            "Compiling for the GPU: the %s (%s). This can take half a minute, once.", kernel, kind
        )
        cache.put(b"", "compiled")


def _words(tensor: Tensor) -> Tensor:
    if tensor.dtype == torch.complex64:
        return tensor.view(torch.int64)
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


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
        self.warp = _warp(state.device)
        programs, chunks = self.batch * _ceil_divide(self.bins, self.warp), 1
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

    def launch(
        self, kind: str, outputs: list[Tensor], *buffers: Tensor, wanted: tuple[bool, ...] = ()
    ) -> None:
        streams = [_words(tensor) for tensor in (*self.inputs, *outputs)]
        strides = [t.stride(axis) * (t.shape[axis] > 1) for t in streams for axis in range(4)]
        constants_stride = self.constants.stride(0) * (len(self.constants) > 1)
        sizes = (self.bins, self.frames, self.chunks, self.chunk_frames, constants_stride)
        kernel, device = self.kernel._replace(wanted=wanted), self.state.device
        options = {}
        if not _is_interpreted():
            _announce(kernel, kind, device)
            layout = kernel.recursion.layout(kernel.options)
            options = compiler_options(layout, _target(device).backend)
        with _on(device):
            triton_kernel(kernel, kind, _is_interpreted(), self.warp)[(self.programs,)](
                *streams, self.constants, *buffers, self.lengths, *strides, *sizes, **options
            )

    def carry(self, decay: Tensor, added: Tensor, first: Tensor, step: int) -> Tensor:
        """What enters each chunk, from the first chunk on or, if ``step`` is −1, from the last."""
        entering, size = torch.empty_like(added), first[0].numel()
        sizes = (size, self.chunks, 0 if step > 0 else self.chunks - 1, step)
        grid = (self.batch * _ceil_divide(size, self.warp),)
        with _on(first.device):
            carry_kernel(_is_interpreted(), self.warp)[grid](
                decay, added, first.contiguous(), entering, *sizes, num_warps=1
            )
        return entering

    def chunk_starts(self) -> tuple[Tensor, Tensor | None]:
        """The state that enters each chunk, and the chunks' decays if there are several."""
        if self.chunks == 1 or not self.state.numel():
            return self.state.contiguous(), None
        added, decay = self.buffer(self.state.shape[1]), self.buffer(self.state.shape[1])
        self.launch("summarise", [], added, decay)
        return self.carry(decay, added, self.state, 1), decay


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
    scratch = state.new_empty(
        launcher.programs, scratch_rows(size, constants.shape[1]), launcher.warp
    )
    d_first = launcher.buffer(size)
    d_constants = launcher.buffer(constants.shape[1]).zero_()

    def sweep(d_last: Tensor, outputs: list[Tensor], wanted: tuple[bool, ...]) -> None:
        buffers = (saved, scratch, d_last.contiguous(), d_first, d_constants)
        launcher.launch("backward", [d_output, *outputs], *buffers, wanted=wanted)

    if decay is not None:
        # The state's gradient obeys the same linear recursion, backwards, and needs no other.
        sweep(torch.zeros_like(d_first), [], (False,) * len(kernel.wanted))
        d_state = launcher.carry(decay, d_first, d_state, -1)
    sweep(d_state, per_frame, kernel.wanted)
    for gradient, full in zip(d_inputs, per_frame, strict=True):
        if gradient is not full:
            gradient.copy_(full.sum(3, keepdim=True))
    return d_constants.sum(1), d_first[:, 0].clone(memory_format=torch.contiguous_format)
