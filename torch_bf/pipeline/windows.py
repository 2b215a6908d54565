"""Long recordings in overlapping blocks, cross-faded, for what cannot stream."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bf.pipeline.batches import buckets
from torch_bf.pipeline.transfers import moved

# From one sample to another of a recording, as far as it goes: ``(channel, time)`` on the host.
Reader = Callable[[int, int], Tensor]


class Block(NamedTuple):
    """In samples. It fades in over its first ``rise``, and out over its last ``fall``."""

    item: int
    start: int
    stop: int
    rise: int
    fall: int


def blocks_of(samples: int, size: int, overlap: int, item: int = 0) -> list[Block]:
    """As few as fit ``size``, and of equal length."""
    count = max(1, math.ceil((samples - overlap) / (size - overlap)))
    edges = [(samples - overlap) * index // count for index in range(count + 1)]
    return [
        Block(item, edges[n], edges[n + 1] + overlap, overlap * (n > 0), overlap * (n < count - 1))
        for n in range(count)
    ]


class Stack:
    """Blocks of any items on one batch axis, in a count of operations that none of them changes."""

    def __init__(self, blocks: Sequence[Block], device: torch.device) -> None:
        self.blocks, self.size = blocks, max(block.stop - block.start for block in blocks)
        table = moved(blocks, device)
        self.items, start, stop, self._rise, self._fall = table.T[..., None]
        self.items, self.lengths = self.items[:, 0], (stop - start)[:, 0]
        self._time = torch.arange(self.size, device=device)
        self._left, self._places = stop - start - self._time, (start + self._time).minimum(stop - 1)

    def cut(self, waveform: Tensor) -> Tensor:
        """``(..., item, channel, time)`` to ``(..., block, channel, time)``, padded with zeros."""
        if len(self.blocks) == 1:
            item, start, stop = self.blocks[0][:3]
            return waveform[..., item : item + 1, :, start:stop]
        rows = waveform.mT[..., self.items[:, None], self._places, :].mT
        return torch.where(self._left[:, None] > 0, rows, 0).contiguous()

    def own(self) -> Tensor:
        """``(block, 1, time)``: true for samples that no later block holds."""
        return (self._left > self._fall)[:, None]

    def faded(self, outputs: Tensor) -> Tensor:
        rise = torch.where(self._rise > 0, self._time / (self._rise - 1).clamp(min=1), 1)
        fall = torch.where(self._fall > 0, (self._left - 1) / (self._fall - 1).clamp(min=1), 1)
        fade = (rise.minimum(fall).clamp(0, 1) * math.pi / 2).sin().square() * (self._left > 0)
        return outputs * fade[:, None].to(outputs.dtype)

    def add_faded(self, total: Tensor, outputs: Tensor) -> None:
        """Add each block's output to its place in ``total``, ``(..., item, channel, time)``."""
        faded = self.faded(outputs)
        if len(self.blocks) == 1:
            self.cut(total).add_(faded)
        else:
            index = (self.items[:, None], self._places)
            total.movedim((-3, -1), (0, 1)).index_put_(index, faded.movedim((-3, -1), (0, 1)), True)


def in_groups(blocks: Sequence[Block], most_samples: int) -> Iterator[list[Block]]:
    """Neighbours whose stack has at most so many samples in each channel, or else one block."""
    return buckets(blocks, lambda block: block.stop - block.start, most_samples)


class Planned(NamedTuple):
    """A block, as the worker takes it."""

    read: Reader
    block: Block

    @property
    def heard(self) -> range:
        return range(self.block.start, self.block.stop)


def from_chunks(chunks: Iterable[Tensor], blocks: Iterable[Block]) -> Iterator[Planned]:
    """Each block with its samples, of a recording that is decoded once, from start to end."""
    source, held = iter(chunks), list[Tensor]()
    for block in blocks:
        length = block.stop - block.start
        while sum(chunk.shape[-1] for chunk in held) < length:
            held.append(next(source))
        joined = torch.cat(held, -1) if held[1:] else held[0]
        held = [joined[:, length - block.fall :]]
        yield Planned(lambda start, stop, own=joined: own[:, : stop - start], block)  # type: ignore[misc]
