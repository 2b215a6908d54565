"""Kernels that do in one pass what takes torch several. None records gradients."""

import functools
import math

import torch
from torch import Tensor

from torch_bf.ops.cuda import driver
from torch_bf.ops.cuda.compiler import Source


@functools.cache
def source(name: str, dtype: torch.dtype, **constants: int) -> Source:
    return Source(name, f"{name} kernel in {dtype}", dtype, 128, 0, None, **constants)


def scan(
    keep: Tensor, increment: Tensor, start: Tensor, step: int = 1, shifted: bool = False
) -> Tensor:
    """As :func:`torch_bf.ops.portable.scan`, with the options of ``scan.cu``."""
    keep, increment, _ = torch.broadcast_tensors(keep, increment, start)
    sums, kernel = increment.new_empty(increment.shape), source("scan", increment.dtype)
    items, rows, _, columns = sums.shape
    operands = [keep.to(sums.dtype), increment, start.to(sums.dtype)]
    blocks = driver.blocks_for(kernel, items * rows * columns)
    driver.launch(kernel, blocks, operands, [sums], [*sums.shape, step, int(shifted)])
    return sums


def windowed_frames(waveform: Tensor, window: Tensor, hop: int, count: int) -> Tensor:
    """``(batch, time, channel, sample)`` of ``(batch, channel, sample)``.

    The first frame ends after one hop. With time before the channels, a spectrogram's segments of
    time are views of it.
    """
    batch, channels, samples = waveform.shape
    frames = waveform.new_empty(batch, count, channels, len(window))
    sizes = [channels, samples, count, len(window), hop]
    blocks = batch * count * channels
    driver.launch(source("frame", waveform.dtype), blocks, [waveform, window], [frames], sizes)
    return frames


def overlap_add(frames: Tensor, window: Tensor, hop: int) -> Tensor:
    """``(batch, channel, sample)`` of ``(batch, channel, time, sample)``."""
    batch, channels, count, size = frames.shape
    samples = (count - 1) * hop + size
    waveform, hops = frames.new_empty(batch, channels, samples), math.ceil(samples / hop)
    kernel, sizes = source("overlap_add", frames.dtype), [channels, samples, count, size, hop, hops]
    driver.launch(kernel, batch * channels * hops, [frames, window], [waveform], sizes)
    return waveform


def filter_segments(x: Tensor, weights: Tensor, segment_frames: int) -> Tensor:
    """As :func:`torch_bf.modules.segments.filtered`, for one batch axis."""
    batch, segments, channels, bins, columns = weights.shape
    y = x.new_empty(batch, columns, x.shape[-1], bins).mT
    kernel = source("segment_filter", x.dtype, SEGMENT=segment_frames)
    blocks = driver.blocks_for(kernel, batch * segments * columns * bins)
    sizes = [batch, channels, bins, segments, columns]
    driver.launch(kernel, blocks, [x, weights.flatten(0, 1).to(x.dtype)], [y], sizes)
    return y
