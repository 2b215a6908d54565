"""Emit a recursion's programs as Triton kernels.

Each scalar of a program becomes one block of bins, so no thread talks to another and a kernel
needs no shuffle, barrier or shared memory. A program instance owns one block of bins, one item
and one chunk of time. Every index is widened to 64 bits before it meets a stride.

Buffers are contiguous ``(item, chunk, ..., row, bin)``; ``saved`` holds the state at the start of
each tile of a chunk, and ``history`` the state before each frame of one tile.

For a GPU the source is compiled as Gluon, the dialect of Triton in which layouts are stated.
Triton's own pass that infers them grows with the cube of a kernel's length: it took 42 of the
47 seconds for a 4-microphone backward kernel. The interpreter runs the same lines without layouts.
"""

import functools
import hashlib
import linecache
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import triton
import triton.language
from triton.experimental import gluon
from triton.experimental.gluon import language as gluon_language

from torch_bf.ops.fused.graph import LEAVES
from torch_bf.ops.fused.program import Kernel, Program, Trace
from torch_bf.ops.packing import total_size

BLOCK = 32
TILE_FRAMES = 16
SIZES = ("bins", "frames", "chunks", "chunk_frames", "constants_stride")
BUFFERS = {
    "forward": ("constants", "first", "last"),
    "summarise": ("constants", "last", "decay"),
    "checkpoint": ("constants", "first", "saved"),
    "backward": ("constants", "saved", "history", "d_last", "d_first", "d_constants"),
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
    def __init__(self, kernel: Kernel, kind: str, interpreted: bool) -> None:
        self.trace, self.kind = Trace(kernel), kind
        self.layout = "" if interpreted else ", ONE_BIN_PER_THREAD"
        self.dtype = "tl.float32" if kernel.dtype == torch.float32 else "tl.float64"
        self.size = total_size(self.trace.layout.state)
        self.fixed = total_size(self.trace.layout.constants)
        self.wants_constants = bool(kernel.wanted and kernel.wanted[-1])
        outputs = {"forward": 1, "backward": 1 + sum(kernel.wanted[:-1])}.get(kind, 0)
        self.streams = range(self.trace.output_stream + outputs)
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
            f"blocks = (bins + {BLOCK - 1}) // {BLOCK}",
            "task = tl.program_id(0).to(tl.int64) // blocks",
            f"lane = tl.program_id(0).to(tl.int64) % blocks * {BLOCK} + tl.arange(0, "
            f"{BLOCK}{self.layout})",
            "inside = lane < bins",
            "item = task // chunks",
            "begin = task % chunks * chunk_frames",
            "end = tl.minimum(begin + chunk_frames, tl.minimum(tl.load(lengths + item), frames))",
            f"tiles = (chunk_frames + {TILE_FRAMES - 1}) // {TILE_FRAMES}",
            f"zero = tl.full([{BLOCK}], 0, {self.dtype}{self.layout})",
            f"one = tl.full([{BLOCK}], 1, {self.dtype}{self.layout})",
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

    def step(self, program: Program, prefix: str) -> None:
        """One frame, at time ``t``. Buffers other than the constants live in variables."""
        nodes = program.graph.nodes
        self.add(*(f"now{s} = s{s} + t * s{s}_time" for s in self.streams))
        names: dict[int, str] = {}

        def operand(index: int) -> str:
            if index not in names:  # A leaf is read at its first use, to keep registers free.
                names[index] = f"{prefix}{index}"
                self.add(f"{names[index]} = {self.leaf(*nodes[index])}")
            return names[index]

        for index in program.order():
            operation, *operands = nodes[index]
            if operation not in LEAVES:
                expression = _EXPRESSIONS[operation].format(*map(operand, operands))
                names[index] = f"{prefix}{index}"
                self.add(f"{names[index]} = {expression}")
        results = {place: operand(index) for place, index in program.writes.items()}
        for place, name in results.items():
            if len(place) == 2:
                self.add(f"{place[0]}{place[1]} = {name}")
            else:
                self.add(f"tl.store({self.stream_address(*place)}, {name}, inside)")

    def stream_address(self, stream: int, row: int, part: int) -> str:
        return f"now{stream} + ({row} * s{stream}_row + {part})"

    def leaf(self, kind: str, content: Any) -> str:
        if kind == "number":
            return f"tl.full([{BLOCK}], {content!r}, {self.dtype}{self.layout})"
        if len(content) == 3:
            return f"tl.load({self.stream_address(*content)}, inside, 0.0)"
        return f"{content[0]}{content[1]}"

    def start(self, pointer: str | None) -> None:
        self.load("constant", "constants", self.fixed)
        if pointer is None:
            self.add(*(f"state{i} = zero" for i in range(self.size)))
        else:
            self.load("state", pointer, self.size)
        self.add("t = begin")

    def forward(self) -> None:
        self.start(self.own("first", self.size))
        with self.loop("t < end", "t += 1"):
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
            with self.loop("t < stop", "t += 1"):
                self.step(self.trace.advance(), "v")

    def backward(self) -> None:
        gradients = self.fixed if self.wants_constants else 0
        history = self.own("history", self.size, str(TILE_FRAMES), "t - since")
        self.load("constant", "constants", self.fixed)
        self.load("d_state", self.own("d_last", self.size), self.size)
        self.add(*(f"d_constant{i} = zero" for i in range(gradients)))
        self.add(f"tile = (tl.maximum(end - begin, 0) + {TILE_FRAMES - 1}) // {TILE_FRAMES} - 1")
        with self.loop("tile >= 0", "tile -= 1"):
            self.load("state", self.own("saved", self.size, "tiles", "tile"), self.size)
            self.add(f"since = begin + tile * {TILE_FRAMES}", "t = since")
            with self.loop(f"t < tl.minimum(since + {TILE_FRAMES}, end)", "t += 1"):
                self.store("state", history, self.size)
                self.step(self.trace.advance(), "u")
            self.add("t -= 1")
            with self.loop("t >= since", "t -= 1"):
                self.load("state", history, self.size)
                self.step(self.trace.adjoint(), "v")
        self.store("d_state", self.own("d_first", self.size), self.size)
        self.store("d_constant", self.own("d_constants", self.fixed), gradients)


@functools.cache
def triton_kernel(kernel: Kernel, kind: str, interpreted: bool) -> Any:
    source = KernelWriter(kernel, kind, interpreted).source()
    filename = f"<torch_bf {kind} {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    layout = gluon_language.BlockedLayout([1], [BLOCK], [1], [0])
    namespace: dict[str, Any] = {
        "__name__": __name__,
        "tl": triton.language if interpreted else gluon_language,
        "ONE_BIN_PER_THREAD": gluon_language.constexpr(layout),
    }
    exec(compile(source, filename, "exec"), namespace)
    code = namespace[kind].__code__
    # One binary serves every size and alignment, and it is the one that the report measures.
    wrap = triton.jit if interpreted else gluon.jit
    return wrap(namespace[kind], do_not_specialize=list(code.co_varnames[: code.co_argcount]))
