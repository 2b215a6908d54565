"""Emit a recursion's programs as CUDA C++.

A thread owns one bin of one chunk of time of one item, and each scalar of a program is one of its
variables. So no thread talks to another, and a kernel needs no barrier.

Buffers are contiguous ``(item, chunk, ..., row, bin)``; ``saved`` holds the state at the start of
each tile of a chunk. ``scratch`` is a block's own, with the state before each frame of a tile.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch_bf.ops.cuda.compiler import Source
from torch_bf.ops.fused.graph import CONDITIONS, LEAVES
from torch_bf.ops.fused.program import Kernel, Place, Program, Trace
from torch_bf.ops.packing import total_size
from torch_bf.ops.recursion import Layout

THREADS = 32
TILE_FRAMES = 16
# Of a thread's 255 registers, buffers may take this many bytes. The step needs the others.
REGISTER_BYTES = 4 * 100
# With more shared memory for each thread, too few of them would fit on a processor.
MOST_SHARED_BYTES = 4 * 224
# What each kind reads and writes, beside its streams.
BUFFERS = {
    "forward": (("first",), ("last",)),
    "summarise": ((), ("last", "decays")),
    "checkpoint": (("first",), ("saved",)),
    "backward": (("saved", "d_last"), ("scratch", "d_first", "d_constants")),
}
_EXPRESSIONS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "negate": "-{}",
    "reciprocal": "1 / {}",
    "sqrt": "sqrt({})",
    "exp": "exp({})",
    "detach": "{}",
    "less": "{} < {}",
    "at_most": "{} <= {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "where": "{} ? {} : {}",
}


class KernelWriter:
    """A buffer lives in variables such as ``state0``, unless ``memory`` has an address for it."""

    def __init__(self, kernel: Kernel, kind: str) -> None:
        self.kernel, self.kind, self.trace = kernel, kind, Trace(kernel)
        self.name = f"{kernel.recursion.name}_{kind}"
        self.size = total_size(self.trace.layout.state)
        self.fixed = total_size(self.trace.layout.constants)
        self.complex = self.trace.complex_streams()
        self.memory: dict[str, str] = {}
        self.shared_rows = 0
        self.lines: list[str] = []

    def add(self, *lines: str) -> None:
        self.lines += lines

    @contextmanager
    def loop(self, header: str) -> Iterator[None]:
        self.add("#pragma unroll 1", f"for ({header}) {{")
        yield
        self.add("}")

    def stream_type(self, stream: int) -> str:
        return "complex" if stream in self.complex else "real"

    def source(self) -> Source:
        first_written = self.trace.output_stream + (self.kind == "backward")
        written = {"forward": 1, "backward": sum(self.kernel.wanted[:-1])}.get(self.kind, 0)
        streams = range(first_written + written)
        views = [f"View<{self.stream_type(s)}> s{s}" for s in streams]
        reads, writes = ([f"View<real> {name}" for name in names] for names in BUFFERS[self.kind])
        parameters = [*views[:first_written], "View<real> constants", "View<i64> lengths", *reads]
        parameters += [*views[first_written:], *writes]
        parameters += [f"i64 {name}" for name in ("items", "bins", "frames", "chunks", "span")]
        self.add(
            f'extern "C" __global__ void __launch_bounds__(THREADS, 1) {self.name}(',
            f"{', '.join(parameters)}) {{",
            "const i64 task = thread_index() / bins, bin = thread_index() % bins;",
            "const i64 item = task / chunks;",
            "if (item >= items) return;",
            "const int begin = task % chunks * span;",
            "const int end = smaller(smaller(begin + span, frames), "
            "lengths.data ? lengths(item) : frames);",
            f"const i64 tiles = (span + {TILE_FRAMES - 1}) / {TILE_FRAMES};",
            *(f"s{s}.data = &s{s}(item, 0, bin);" for s in streams),
        )
        getattr(self, self.kind)()
        shared_bytes = self.shared_rows * THREADS * self.kernel.dtype.itemsize
        title, body = f"{self.kernel} ({self.kind})", "\n".join([*self.lines, "}"])
        return Source(self.name, title, self.kernel.dtype, THREADS, shared_bytes, body)

    def entry(self, buffer: str, row: int) -> str:
        address = self.memory.get(buffer)
        return f"{address}[{row * THREADS}]" if address else f"{buffer}{row}"

    def load(self, buffer: str, rows: int, address: str | None = None, value: int = 0) -> None:
        """Declare a buffer, and fill it from ``address`` or with ``value``."""
        declared = "" if buffer in self.memory else "real "
        for row in range(rows):
            content = value if address is None else f"({address})[{row} * bins]"
            self.add(f"{declared}{self.entry(buffer, row)} = {content};")

    def store(self, buffer: str, rows: int, address: str) -> None:
        self.add(*(f"({address})[{i} * bins] = {self.entry(buffer, i)};" for i in range(rows)))

    def own(self, name: str, rows: int, tile: str | None = None) -> str:
        """The address of this thread's part of a buffer, or of one tile of that."""
        index = "task" if tile is None else f"(task * tiles + {tile})"
        return f"{name}.data + {index} * {rows} * bins + bin"

    def accesses(self, program: Program) -> list[tuple[int, int]]:
        """The stream and the row of everything that a frame reads."""
        nodes = [program.graph.nodes[index] for index in program.order]
        return sorted({node[1][:2] for node in nodes if node[0] == "input" and len(node[1]) == 3})

    def step(self, program: Program, is_read_ahead: bool = False) -> None:
        """One frame, at time ``t``.

        A value is read at its first use and written as soon as it exists, to keep registers free.
        """
        nodes, names = program.graph.nodes, dict[int, str]()
        fetched = set(self.accesses(program) if is_read_ahead else ())
        read = {nodes[index][1]: index for index in program.order if nodes[index][0] == "input"}
        pending, parts = defaultdict[int, list[Place]](list), dict[Place, str]()
        for place, index in program.writes.items():
            pending[index].append(place)

        def leaf(kind: str, content: Any) -> str:
            if kind == "number":
                return f"real({content!r})"
            if len(content) == 2:
                return self.entry(*content)
            stream, row, part = content
            if (stream, row) not in fetched:
                fetched.add((stream, row))
                self.add(f"const auto in{stream}_{row} = s{stream}(0, {row}, 0, t);")
            return f"in{stream}_{row}" + (".re", ".im")[part] * (stream in self.complex)

        def operand(index: int) -> str:
            if index not in names:
                names[index] = f"v{index}"
                self.add(f"const real v{index} = {leaf(*nodes[index])};")
            return names[index]

        for index in program.order:
            operation, *operands = nodes[index]
            if operation not in LEAVES:
                expression = _EXPRESSIONS[operation].format(*map(operand, operands))
                names[index] = f"v{index}"
                kind = "bool" if operation in CONDITIONS else "real"
                self.add(f"const {kind} v{index} = {expression};")
            for place in pending[index]:
                if len(place) == 3:
                    parts[place] = operand(index)
                    self.store_when_whole(*place[:2], parts)
                    continue
                if place in read:
                    operand(read[place])  # The old value, before it is replaced.
                self.add(f"{self.entry(*place)} = {operand(index)};")

    def store_when_whole(self, stream: int, row: int, parts: dict[Place, str]) -> None:
        """A complex number is written in one access."""
        places = [(stream, row, part) for part in range(1 + (stream in self.complex))]
        if all(place in parts for place in places):
            value = ", ".join(parts[place] for place in places)
            self.add(f"s{stream}(0, {row}, 0, t) = {{{value}}};")

    def frames(self, program: Program, start: str, stop: str) -> None:
        """A recursion that cannot be split over time has too few warps to hide a load behind
        others' work, so it reads each frame during the one before.
        """
        ahead = [] if self.trace.layout.linear else self.accesses(program)
        self.add(f"if ({start} < {stop}) {{")
        self.add(*(f"auto next{s}_{row} = s{s}(0, {row}, 0, {start});" for s, row in ahead))
        with self.loop(f"int t = {start}; t < {stop}; t++"):
            for s, row in ahead:
                self.add(f"const auto in{s}_{row} = next{s}_{row};")
                self.add(f"next{s}_{row} = s{s}(0, {row}, 0, smaller(t + 1, end - 1));")
            self.step(program, is_read_ahead=bool(ahead))
        self.add("}")

    def start(self, first: str | None) -> None:
        """Buffers that would crowd the registers go to shared memory, where a load is cheap.

        It is volatile, or the compiler would move them back.
        """
        rows, itemsize = {"constant": self.fixed, "state": self.size}, self.kernel.dtype.itemsize
        for buffer, count in rows.items():
            crowded = (sum(rows.values()) - self.shared_rows) * itemsize > REGISTER_BYTES
            if crowded and (self.shared_rows + count) * itemsize <= MOST_SHARED_BYTES:
                address = f"(real*)shared_memory + {self.shared_rows * THREADS} + threadIdx.x"
                self.add(f"volatile real* const {buffer}_at = {address};")
                self.memory[buffer] = f"{buffer}_at"
                self.shared_rows += count
        self.load("constant", self.fixed, "&constants(item, 0, bin)")
        self.load("state", self.size, first)

    def forward(self) -> None:
        self.start(self.own("first", self.size))
        self.frames(self.trace.forward(), "begin", "end")
        self.store("state", self.size, self.own("last", self.size))

    def summarise(self) -> None:
        """A linear chunk maps its first state s to ``decay · s + last``."""
        slots = list(self.trace.layout.state.values())
        self.start(None)
        self.load("decay", len(slots), value=1)
        self.frames(self.trace.advance(with_decay=True), "begin", "end")
        self.store("state", self.size, self.own("last", self.size))
        rows = [row for row, slot in enumerate(slots) for _ in range(slot.size)]
        decays = self.own("decays", self.size)
        self.add(*(f"({decays})[{i} * bins] = decay{row};" for i, row in enumerate(rows)))

    def checkpoint(self) -> None:
        self.start(self.own("first", self.size))
        with self.loop(f"int since = begin, tile = 0; since < end; since += {TILE_FRAMES}, tile++"):
            self.store("state", self.size, self.own("saved", self.size, "tile"))
            self.frames(self.trace.advance(), "since", f"smaller(since + {TILE_FRAMES}, end)")

    def backward(self) -> None:
        """Large buffers stay in scratch memory, at constant offsets: spills would cost more."""
        size, gradients = self.size, self.fixed if self.kernel.wanted[-1] else 0
        rows = {"constant": self.fixed, "d_constant": gradients, "d_state": size}
        block_entries = scratch_rows(size, self.fixed) * THREADS
        own = f"scratch.data + i64(blockIdx.x) * {block_entries} + threadIdx.x"
        self.add(f"volatile real* const own = {own};")
        *starts, history = itertools.accumulate([0, *rows.values()])
        if is_large(self.trace.layout):
            self.memory = {n: f"(own + {at * THREADS})" for n, at in zip(rows, starts, strict=True)}
        before_frame = f"auto* const before = own + ({history} + (t - since) * {size}) * THREADS;"
        self.load("constant", self.fixed, "&constants(item, 0, bin)")
        self.load("d_state", size, self.own("d_last", size))
        self.load("d_constant", gradients)
        last_tile = f"(larger(end - begin, 0) + {TILE_FRAMES - 1}) / {TILE_FRAMES} - 1"
        with self.loop(f"int tile = {last_tile}; tile >= 0; tile--"):
            self.add(f"const int since = begin + tile * {TILE_FRAMES};")
            self.add(f"const int stop = smaller(since + {TILE_FRAMES}, end);")
            self.load("state", size, self.own("saved", size, "tile"))
            with self.loop("int t = since; t < stop; t++"):
                self.add(before_frame, *(f"before[{i * THREADS}] = state{i};" for i in range(size)))
                self.step(self.trace.advance())
            self.memory["state"] = "before"
            with self.loop("int t = stop - 1; t >= since; t--"):
                self.add(before_frame)
                self.step(self.trace.adjoint())
        self.store("d_state", size, self.own("d_first", size))
        self.store("d_constant", gradients, self.own("d_constants", self.fixed))


def is_large(layout: Layout) -> bool:
    """Whether its values and their gradients would crowd a thread's registers."""
    return total_size(layout.state) + total_size(layout.constants) > 48


def scratch_rows(size: int, fixed: int) -> int:
    """Of one thread: the constants, their gradient, the state's, and a tile of states."""
    return 2 * fixed + (1 + TILE_FRAMES) * size


@functools.cache
def recursion_source(kernel: Kernel, kind: str) -> Source:
    return KernelWriter(kernel, kind).source()
