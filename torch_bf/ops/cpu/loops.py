"""The Numba loops that take a compiled step over the batch, the strips of bins and time.

A task is one strip of one item. A thread takes its strips of an item through a tile of frames
together, so that it reads and writes whole rows of memory while each state stays in cache.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from torch_bf.ops.cpu.caching import compiled
from torch_bf.ops.cpu.per_bin import Array, aligned

CHECKPOINT_FRAMES = 16
ALIGNMENT = 64


def _typed_call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call a step. Its pointers and integers are passed alike, as 64-bit words."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        words = [builder.extract_value(values[1], i) for i in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [word.type for word in words])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), words)

    return numba.types.void(address, arguments), generate


def _typed_move(typing_context: Any, target: Any, source: Any, size: Any) -> Any:
    """``memcpy`` between addresses; Numba's own slice assignment goes number by number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        to, start = (builder.inttoptr(address, cgutils.voidptr_t) for address in values[:2])
        cgutils.raw_memcpy(builder, to, start, values[2], 1)

    return numba.types.void(target, source, size), generate


_call: Any = intrinsic(_typed_call)
_move: Any = intrinsic(_typed_move)


@compiled()
def _tiles(count: int, rows: int, lanes: int, like: Array) -> Array:
    return aligned(count * rows, lanes, like).reshape(count, rows, lanes)


@compiled()
def _exchange(tiles: Array, row: int, packed: Array, first_bin: int, store: bool) -> None:
    """Copy ``packed``, ``(size, freq)``, into the strips' tiles from ``row`` on, or back."""
    lanes = tiles.shape[2]
    for strip in range(tiles.shape[0]):
        start = first_bin + strip * lanes
        size = min(lanes, packed.shape[1] - start) * packed.itemsize
        inside, outside = _address(tiles, strip, row), _address(packed, 0, start)
        for _ in range(packed.shape[0]):
            target, source = (outside, inside) if store else (inside, outside)
            if size == ALIGNMENT:  # A constant size compiles to one instruction, not a call.
                _move(target, source, ALIGNMENT)
            else:
                _move(target, source, size)
            inside, outside = inside + tiles.strides[1], outside + packed.strides[0]


@compiled()
def _address(tiles: Array, index: int, row: int) -> np.int64:
    return np.int64(tiles.ctypes.data) + index * tiles.strides[0] + row * tiles.strides[1]


@compiled("the loop over frames")
def run_tasks(
    steps: Array,
    table: Array,
    constants: Array,
    state: Array,
    d_constants: Array,
    d_state: Array,
    lengths: Array,
    lanes: int,
    tile_frames: int,
    first: int,
    last: int,
) -> None:
    """With one step, update ``state``. With two, turn ``d_state`` into the first state's."""
    fixed, size, bins = constants.shape[1], state.shape[1], state.shape[2]
    strips, backward = -(-bins // lanes), len(steps) == 2
    streams, state_row = np.int64(table.ctypes.data), 2 * fixed + size
    state_bytes = size * lanes * state.itemsize
    while first < last:
        item, first_bin = first // strips, first % strips * lanes
        count, frames = min(last - first, strips - first % strips), lengths[item]
        first += count
        work = _tiles(count, state_row + size, lanes, state)
        _exchange(work, 0, constants[item % len(constants)], first_bin, False)
        _exchange(work, state_row, state[item], first_bin, False)
        tiles = -(-frames // tile_frames)
        saved = _tiles(tiles * count if backward else 0, size, lanes, state)
        for task in range(tiles * count):
            strip, frame = task % count, task // count * tile_frames
            if backward:
                _move(_address(saved, task, 0), _address(work, strip, state_row), state_bytes)
            start = first_bin + strip * lanes
            place = (streams, item, start, min(lanes, bins - start), frame)
            memory = (_address(work, strip, 0), _address(work, strip, state_row), 0)
            _call(steps[0], (*place, min(tile_frames, frames - frame), *memory))
        if not backward:
            _exchange(work, state_row, state[item], first_bin, True)
            continue

        _exchange(work, 2 * fixed, d_state[item], first_bin, False)
        history = _tiles(tile_frames + 1, size, lanes, state)
        for tile in range(tiles - 1, -1, -1):
            for strip in range(count):
                checkpoint = _address(saved, tile * count + strip, 0)
                _move(_address(history, 0, 0), checkpoint, state_bytes)
                start, frame = first_bin + strip * lanes, tile * tile_frames
                place = (streams, item, start, min(lanes, bins - start), frame)
                memory = (_address(work, strip, 0), _address(history, 0, 0), history.strides[0])
                for step in steps:
                    _call(step, (*place, min(tile_frames, frames - frame), *memory))
        _keep_alive(history)
        _keep_alive(saved)
        _exchange(work, fixed, d_constants[item], first_bin, True)
        _exchange(work, 2 * fixed, d_state[item], first_bin, True)


@compiled()
def _keep_alive(array: Array) -> int:
    """Numba frees an array after its last use, and a raw address does not count as one."""
    return array.size


@compiled(parallel=True)
def run_in_threads(arguments: tuple[Any, ...], bounds: Array) -> None:
    for i in numba.prange(len(bounds) - 1):
        run_tasks(*arguments, bounds[i], bounds[i + 1])
