"""Long recordings in overlapping blocks, cross-faded, for what cannot stream."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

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


def through_chunks(
    chunks: Iterable[Tensor],
    groups: Iterable[list[Block]],
    process: Callable[[Tensor, list[Block], int], Tensor],
) -> Iterator[Tensor]:
    """One recording in bounded memory. ``process`` takes a group's samples, its blocks counted from
    the first of those, and where that is. It returns the sum of their faded outputs."""
    source, held, tail = iter(chunks), list[Tensor](), None
    for group in groups:
        start, length = group[0].start, group[-1].stop - group[0].start
        while not held or sum(chunk.shape[-1] for chunk in held) < length:
            held.append(next(source))
        joined, own = torch.cat(held, -1) if held[1:] else held[0], length - group[-1].fall
        shifted = [b._replace(start=b.start - start, stop=b.stop - start) for b in group]
        output = process(joined[..., :length], shifted, start)
        output = output if tail is None else output + pad(tail, (0, length - tail.shape[-1]))
        held, tail = [joined[..., own:]], output[..., own:]
        yield output[..., :own]
