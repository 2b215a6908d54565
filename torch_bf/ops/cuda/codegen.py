"""Emit a recursion's programs as Triton kernels.

Each scalar of a program becomes one block of bins, so no thread talks to another and a kernel
needs no shuffle, barrier or shared memory. A program instance owns one block of bins, one item
and one chunk of time. Every index is widened to 64 bits before it meets a stride.

Buffers are contiguous ``(item, chunk, ..., row, bin)``; ``saved`` holds the state at the start of
each tile of a chunk. ``scratch`` is a program's own, with the state before each frame of a tile.

For a GPU the source is compiled as Gluon, the dialect of Triton in which layouts are stated.
The layout is stated because inferring it takes Triton most of a minute per kernel. The interpreter
runs the same lines without layouts. A block is one warp, whose width depends on the GPU.
"""

import functools
import hashlib
import itertools
import linecache
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import triton
import triton.language
from triton.experimental import gluon
from triton.experimental.gluon import language as gluon_language

from torch_bf.ops.fused.graph import LEAVES
from torch_bf.ops.fused.program import Kernel, Place, Program, Trace
from torch_bf.ops.packing import total_size
from torch_bf.ops.recursion import Layout

WARP = 32  # NVIDIA's, and the interpreter's.
TILE_FRAMES = 16
SIZES = ("bins", "frames", "chunks", "chunk_frames", "constants_stride")
BUFFERS = {
    "forward": ("constants", "first", "last"),
    "summarise": ("constants", "last", "decay"),
    "checkpoint": ("constants", "first", "saved"),
    "backward": ("constants", "saved", "scratch", "d_last", "d_first", "d_constants"),
}
_EXPRESSIONS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "negate": "-{}",
    "reciprocal": "one / {}",
    "sqrt": "tl.sqrt({})",
    "exp": "tl.exp({})",
    "detach": "{}",
    "less": "{} < {}",
    "at_most": "{} <= {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "where": "tl.where({}, {}, {})",
}


class KernelWriter:
    def __init__(self, kernel: Kernel, kind: str, interpreted: bool, warp: int = WARP) -> None:
        self.trace, self.kind, self.warp = Trace(kernel), kind, warp
        self.paired = kernel.dtype == torch.float32
        self.loaded: set[Place] = set()
        self.ahead: dict[Place, str] = {}
        self.layout = "" if interpreted else ", ONE_BIN_PER_THREAD"
        self.dtype = "tl.float32" if kernel.dtype == torch.float32 else "tl.float64"
        self.size = total_size(self.trace.layout.state)
        self.fixed = total_size(self.trace.layout.constants)
        self.wants_constants = bool(kernel.wanted and kernel.wanted[-1])
        outputs = {"forward": 1, "backward": 1 + sum(kernel.wanted[:-1])}.get(kind, 0)
        self.streams = range(self.trace.output_stream + outputs)
        self.complex = self.trace.complex_streams()
        self.lines: list[str] = []
        self.depth = 1

    def add(self, *lines: str) -> None:
        self.lines += ["    " * self.depth + line for line in lines]

    @contextmanager
    def loop(self, condition: str, last: str) -> Iterator[None]:
        self.add(f"while {condition}:")
        self.depth += 1
        yield
        self.add(last)
        self.depth -= 1

    def integers(self) -> list[str]:
        axes = ("item", "row", "bin", "time")
        return [*(f"s{s}_{axis}" for s in self.streams for axis in axes), *SIZES]

    def source(self) -> str:
        pointers = [*(f"s{s}" for s in self.streams), *BUFFERS[self.kind], "lengths"]
        arguments = ", ".join([*pointers, *(f"{name}: tl.int64" for name in self.integers())])
        self.add(
            f"blocks = (bins + {self.warp - 1}) // {self.warp}",
            "task = tl.program_id(0).to(tl.int64) // blocks",
            f"lane = tl.program_id(0).to(tl.int64) % blocks * {self.warp} + tl.arange(0, "
            f"{self.warp}{self.layout})",
            "inside = lane < bins",
            "item = task // chunks",
            "begin = task % chunks * chunk_frames",
            "end = tl.minimum(begin + chunk_frames, tl.minimum(tl.load(lengths + item), frames))",
            f"tiles = (chunk_frames + {TILE_FRAMES - 1}) // {TILE_FRAMES}",
            f"zero = tl.full([{self.warp}], 0, {self.dtype}{self.layout})",
            f"one = tl.full([{self.warp}], 1, {self.dtype}{self.layout})",
            "constants += item * constants_stride + lane",
            *(f"s{s} += item * s{s}_item + lane * s{s}_bin" for s in self.streams),
        )
        getattr(self, self.kind)()
        return "\n".join([f"def {self.kind}({arguments}):", *self.lines, ""])

    def load(self, variable: str, pointer: str, rows: int) -> None:
        self.add(f"at = {pointer}")
        for i in range(rows):
            self.add(f"{variable}{i} = tl.load(at + {i} * bins, inside, 0.0)")

    def store(self, variable: str, pointer: str, rows: int) -> None:
        self.add(f"at = {pointer}")
        self.add(*(f"tl.store(at + {i} * bins, {variable}{i}, inside)" for i in range(rows)))

    def own(self, buffer: str, rows: int, count: str = "1", index: str = "0") -> str:
        """The address of entry ``index`` of the ``count`` that each task has in a buffer."""
        return f"{buffer} + (task * {count} + {index}) * {rows} * bins + lane"

    def step(self, program: Program, prefix: str, memory: dict[str, str] | None = None) -> None:
        """One frame, at time ``t``. A buffer lives in variables, or at its address in ``memory``.

        A value is read at its first use and written as soon as it exists, to keep registers free.
        """
        nodes, names, self.memory = program.graph.nodes, dict[int, str](), memory or {}
        self.loaded, pending, late = set(), defaultdict[int, list[Place]](list), []
        self.add(*(f"now{s} = s{s} + t * s{s}_time" for s in self.streams))
        self.add(*(f"{buffer}_at = {address}" for buffer, address in self.memory.items()))
        read = {nodes[index][1]: index for index in program.order if nodes[index][0] == "input"}
        for place, index in program.writes.items():
            pending[index].append(place)

        def operand(index: int) -> str:
            if index not in names:
                names[index] = f"{prefix}{index}"
                self.add(f"{names[index]} = {self.leaf(*nodes[index])}")
            return names[index]

        halves: dict[Place, str] = {}
        for index in program.order:
            operation, *operands = nodes[index]
            if operation not in LEAVES:
                expression = _EXPRESSIONS[operation].format(*map(operand, operands))
                names[index] = f"{prefix}{index}"
                self.add(f"{names[index]} = {expression}")
            for place in pending[index]:
                if len(place) == 3:
                    self.store_part(place, operand(index), halves)
                elif place[0] in self.memory:
                    if place in read:
                        operand(read[place])  # The old value, before it is replaced.
                    self.add(f"tl.store({place[0]}_at + {place[1] * self.warp}, {operand(index)})")
                else:
                    late.append(f"{place[0]}{place[1]} = {operand(index)}")
        self.add(*late)

    def is_paired(self, stream: int) -> bool:
        """A complex64 number is one 64-bit word, read and written in one access."""
        return self.paired and stream in self.complex

    def store_part(self, place: Place, name: str, halves: dict[Place, str]) -> None:
        stream, row, part = place
        if not self.is_paired(stream):
            self.add(f"tl.store(now{stream} + ({row} * s{stream}_row + {part}), {name}, inside)")
            return
        halves[place] = f"{name}.to(tl.uint32, bitcast=True).to(tl.uint64)"
        if (stream, row, 1 - part) in halves:
            word = f"({halves[stream, row, 0]} | {halves[stream, row, 1]} << 32)"
            address = f"now{stream} + {row} * s{stream}_row"
            self.add(f"tl.store({address}, {word}.to(tl.int64, bitcast=True), inside)")

    def access(self, place: Place) -> Place:
        """The place that is read to get this one."""
        return (*place[:2], 0) if self.is_paired(place[0]) else place

    def read(self, access: Place, start: str, mask: str) -> str:
        stream, row, part = access
        return f"tl.load({start} + ({row} * s{stream}_row + {part}), {mask}, 0)"

    def leaf(self, kind: str, content: Any) -> str:
        if kind == "number":
            return f"tl.full([{self.warp}], {content!r}, {self.dtype}{self.layout})"
        if len(content) == 2 and content[0] in self.memory:
            return f"tl.load({content[0]}_at + {content[1] * self.warp})"
        if len(content) == 2:
            return f"{content[0]}{content[1]}"
        access = self.access(content)
        word = "word{}_{}_{}".format(*access)
        if access not in self.loaded and access not in self.ahead:
            self.add(f"{word} = {self.read(access, f'now{access[0]}', 'inside')}")
            self.loaded.add(access)
        if not self.is_paired(access[0]):
            return word
        return f"({word} >> {32 * content[2]}).to(tl.int32).to(tl.float32, bitcast=True)"

    @contextmanager
    def frames(self, program: Program, stop: str) -> Iterator[None]:
        """A loop up to ``stop``. A recursion that cannot be split over time has too few warps to
        hide a load behind others' work, so it reads each frame during the one before.
        """
        nodes = [program.graph.nodes[index] for index in program.order]
        places = {node[1] for node in nodes if node[0] == "input" and len(node[1]) == 3}
        accesses = [] if self.trace.layout.linear else sorted(set(map(self.access, places)))
        self.ahead = {access: "{}_{}_{}".format(*access) for access in accesses}

        def read_ahead(time: str) -> None:
            for (stream, *rest), name in self.ahead.items():
                start, mask = f"s{stream} + {time} * s{stream}_time", f"inside & ({time} < end)"
                self.add(f"next{name} = {self.read((stream, *rest), start, mask)}")

        read_ahead("t")
        with self.loop(f"t < {stop}", "t += 1"):
            self.add(*(f"word{name} = next{name}" for name in self.ahead.values()))
            read_ahead("(t + 1)")
            yield
        self.ahead = {}

    def start(self, pointer: str | None) -> None:
        self.load("constant", "constants", self.fixed)
        if pointer is None:
            self.add(*(f"state{i} = zero" for i in range(self.size)))
        else:
            self.load("state", pointer, self.size)
        self.add("t = begin")

    def forward(self) -> None:
        self.start(self.own("first", self.size))
        with self.frames(self.trace.forward(), "end"):
            self.step(self.trace.forward(), "v")
        self.store("state", self.own("last", self.size), self.size)

    def summarise(self) -> None:
        """A linear chunk maps its first state s to ``decay · s + last``."""
        slots = list(self.trace.layout.state.values())
        self.start(None)
        self.add(*(f"decay{i} = one" for i in range(len(slots))))
        with self.loop("t < end", "t += 1"):
            self.step(self.trace.advance(with_decay=True), "v")
        self.store("state", self.own("last", self.size), self.size)
        rows = [row for row, slot in enumerate(slots) for _ in range(slot.size)]
        self.add(*(f"state{i} = decay{row}" for i, row in enumerate(rows)))
        self.store("state", self.own("decay", self.size), self.size)

    def checkpoint(self) -> None:
        self.start(self.own("first", self.size))
        with self.loop("t < end", "t = stop"):
            tile = f"(t - begin) // {TILE_FRAMES}"
            self.store("state", self.own("saved", self.size, "tiles", tile), self.size)
            self.add(f"stop = tl.minimum(t + {TILE_FRAMES}, end)")
            with self.frames(self.trace.advance(), "stop"):
                self.step(self.trace.advance(), "v")

    def backward(self) -> None:
        """Large buffers stay in scratch memory, at constant offsets: spills would cost more."""
        gradients, size, warp = self.fixed if self.wants_constants else 0, self.size, self.warp
        rows = {"constant": self.fixed, "d_constant": gradients, "d_state": size}
        self.add(
            f"scratch += tl.program_id(0).to(tl.int64) * {scratch_rows(size, self.fixed) * warp}",
            f"scratch += tl.arange(0, {warp}{self.layout})",
        )
        starts = dict(zip((*rows, "state"), itertools.accumulate([0, *rows.values()]), strict=True))
        memory = {name: f"scratch + {start * warp}" for name, start in starts.items()}
        history = memory["state"] = f"{memory['state']} + (t - since) * {size * warp}"
        memory = memory if is_large(self.trace.layout) else {"state": history}
        constants = {name: memory[name] for name in memory.keys() & {"constant"}}
        self.load("constant", "constants", self.fixed)
        self.load("d_state", self.own("d_last", size), size)
        self.add(*(f"d_constant{i} = zero" for i in range(gradients)))
        for name in filter(memory.__contains__, rows):
            self.keep(name, memory[name], rows[name])
        self.add(f"tile = (tl.maximum(end - begin, 0) + {TILE_FRAMES - 1}) // {TILE_FRAMES} - 1")
        with self.loop("tile >= 0", "tile -= 1"):
            self.load("state", self.own("saved", size, "tiles", "tile"), size)
            self.add(f"since = begin + tile * {TILE_FRAMES}", "t = since")
            with self.loop(f"t < tl.minimum(since + {TILE_FRAMES}, end)", "t += 1"):
                self.keep("state", history, size)
                self.step(self.trace.advance(), "u", constants)
            self.add("t -= 1")
            with self.loop("t >= since", "t -= 1"):
                self.step(self.trace.adjoint(), "v", memory)
        for name in ("d_state", "d_constant"):
            if name in memory:
                self.add(f"at = {memory[name]}")
                self.add(*(f"{name}{i} = tl.load(at + {i * warp})" for i in range(rows[name])))
        self.store("d_state", self.own("d_first", size), size)
        self.store("d_constant", self.own("d_constants", self.fixed), gradients)

    def keep(self, variable: str, address: str, rows: int) -> None:
        self.add(f"at = {address}")
        self.add(*(f"tl.store(at + {i * self.warp}, {variable}{i})" for i in range(rows)))


def is_large(layout: Layout) -> bool:
    """Whether its values and their gradients would crowd a thread's 255 registers."""
    return total_size(layout.state) + total_size(layout.constants) > 48


def compiler_options(layout: Layout, backend: str) -> dict[str, int]:
    """Left to itself, ptxas gives a kernel that spills fewer registers, and so more spills."""
    return {"num_warps": 1, **({"maxnreg": 255} if backend == "cuda" and is_large(layout) else {})}


def scratch_rows(size: int, fixed: int) -> int:
    """Of one program: the constants, their gradient, the state's, and a tile of states."""
    return 2 * fixed + (1 + TILE_FRAMES) * size


def _carry_source(warp: int, interpreted: bool) -> str:
    """What enters each chunk, where a chunk maps s to ``decay · s + added``.

    The chunks are taken from ``chunk`` on, by ``step``, which is −1 for the state's gradient.
    """
    layout = "" if interpreted else ", ONE_BIN_PER_THREAD"
    integers = ", ".join(f"{name}: tl.int64" for name in ("size", "chunks", "chunk", "step"))
    return f"""def carry(decay, added, first, entering, {integers}):
    blocks = (size + {warp - 1}) // {warp}
    item = tl.program_id(0).to(tl.int64) // blocks
    lane = tl.program_id(0).to(tl.int64) % blocks * {warp} + tl.arange(0, {warp}{layout})
    inside = lane < size
    state = tl.load(first + item * size + lane, inside, 0.0)
    while (chunk >= 0) & (chunk < chunks):
        at = (item * chunks + chunk) * size + lane
        tl.store(entering + at, state, inside)
        state = tl.load(decay + at, inside, 0.0) * state + tl.load(added + at, inside, 0.0)
        chunk += step
"""


def _jit(source: str, name: str, interpreted: bool, warp: int) -> Any:
    filename = f"<torch_bf {name} {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    layout = gluon_language.BlockedLayout([1], [warp], [1], [0])
    namespace: dict[str, Any] = {
        "__name__": __name__,
        "tl": triton.language if interpreted else gluon_language,
        "ONE_BIN_PER_THREAD": gluon_language.constexpr(layout),
    }
    exec(compile(source, filename, "exec"), namespace)
    code = namespace[name].__code__
    # One binary serves every size and alignment, and it is the one that the report measures.
    wrap = triton.jit if interpreted else gluon.jit
    return wrap(namespace[name], do_not_specialize=list(code.co_varnames[: code.co_argcount]))


@functools.cache
def triton_kernel(kernel: Kernel, kind: str, interpreted: bool, warp: int = WARP) -> Any:
    return _jit(KernelWriter(kernel, kind, interpreted, warp).source(), kind, interpreted, warp)


@functools.cache
def carry_kernel(interpreted: bool, warp: int = WARP) -> Any:
    return _jit(_carry_source(warp, interpreted), "carry", interpreted, warp)
