"""Emit a program as an LLVM function that runs some frames of one strip of frequency bins.

Each scalar of the program becomes one SIMD vector. The function's arguments are::

    table    per stream: address, then the byte strides of batch, row, frequency and time
    item, bin, bins, frame, frames
    work     the strip's constants, then their gradients, then the state's gradient
    state    frame i reads the state at state + i · step and writes it one step further
    step     0 to update in place
"""

import struct
from collections import defaultdict
from typing import NamedTuple

from torch_bf.ops.fused.graph import LEAVES
from torch_bf.ops.fused.program import Place, Program

TABLE_COLUMNS = 5
FLUSH_DENORMALS = 0x8040  # The flush-to-zero and denormals-are-zero bits of x86's MXCSR.
# LLVM's scheduler is quadratic in the length of a basic block.
BLOCK_OPERATIONS = 200

_BINARY = {"add": "fadd contract", "subtract": "fsub contract", "multiply": "fmul contract"}
_BINARY |= {"less": "fcmp olt", "at_most": "fcmp ole"}


class Target(NamedTuple):
    bits: int
    lanes: int
    x86: bool


class FunctionWriter:
    def __init__(
        self, program: Program, target: Target, constants: int, backward: bool, first_gradient: int
    ) -> None:
        self.program, self.target, self.backward = program, target, backward
        self.first_gradient = first_gradient
        self.offsets = {"constant": 0, "d_constant": constants, "d_state": 2 * constants}
        self.scalar = "float" if target.bits == 32 else "double"
        self.vector = f"<{target.lanes} x {self.scalar}>"
        self.mask = f"<{target.lanes} x i1>"
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.names: dict[int, str] = {}
        self.loaded: dict[Place, str] = {}
        self.count = 0

    def emit(self, instruction: str) -> str:
        self.count += 1
        self.lines.append(f"%v{self.count} = {instruction}")
        return f"%v{self.count}"

    def call(self, result: str, name: str, *arguments: tuple[str, str]) -> str:
        types = ", ".join(kind for kind, _ in arguments)
        self.declarations.add(f"declare {result} @llvm.{name}({types})")
        text = f"call {result} @llvm.{name}({', '.join(f'{k} {v}' for k, v in arguments)})"
        if result != "void":
            return self.emit(text)
        self.lines.append(text)
        return ""

    def offset(self, pointer: str, size: str | int) -> str:
        return self.emit(f"getelementptr i8, ptr {pointer}, i64 {size}")

    def splat(self, value: str, kind: str, count: int) -> str:
        first = self.emit(f"insertelement <{count} x {kind}> poison, {kind} {value}, i32 0")
        return self.shuffle(f"<{count} x {kind}>", first, "poison", [0] * count)

    def shuffle(self, kind: str, left: str, right: str, order: list[int]) -> str:
        indices = f"<{len(order)} x i32> {_literal('i32', order)}"
        return self.emit(f"shufflevector {kind} {left}, {kind} {right}, {indices}")

    def number(self, value: float) -> str:
        if self.target.bits == 32:
            (value,) = struct.unpack("f", struct.pack("f", value))
        return _literal(self.scalar, [f"0x{struct.pack('>d', value).hex()}"] * self.target.lanes)

    def write(self, name: str) -> str:
        order = self.program.order
        nodes = self.program.graph.nodes
        self.inputs = {nodes[i][1]: i for i in order if nodes[i][0] == "input"}
        streams = {place[0] for place in (*self.inputs, *self.program.writes) if len(place) == 3}
        self.lines += [
            f"define void @{name}(ptr %table, i64 %item, i64 %bin, i64 %bins, i64 %frame, "
            "i64 %frames, ptr %work, ptr %state, i64 %step) nounwind {",
            "entry:",
        ]
        self.prologue(sorted(streams))
        self.loop_head(sorted(streams))
        self.body(order)
        self.lines += [
            "br label %latch",
            "latch:",
            "%next = add i64 %i, 1",
            "%more = icmp slt i64 %next, %frames",
            "br i1 %more, label %loop, label %done",
            "done:",
        ]
        if self.target.x86:
            self.call("void", "x86.sse.ldmxcsr", ("ptr", "%callers_mode"))
        return "\n".join([*self.lines, "ret void", "}"])

    def prologue(self, streams: list[int]) -> None:
        lanes = self.target.lanes
        if self.target.x86:
            # A decaying SCM would otherwise make silence many times slower than speech.
            self.lines += ["%callers_mode = alloca i32", "%mode = alloca i32"]
            self.call("void", "x86.sse.stmxcsr", ("ptr", "%callers_mode"))
            callers = self.emit("load i32, ptr %callers_mode")
            mode = self.emit(f"or i32 {callers}, {FLUSH_DENORMALS}")
            self.lines.append(f"store i32 {mode}, ptr %mode")
            self.call("void", "x86.sse.ldmxcsr", ("ptr", "%mode"))
        bins = self.emit("trunc i64 %bins to i32")
        self.masks = {}
        for width in (1, 2):
            owners = _literal("i32", [i // width for i in range(width * lanes)])
            limit = self.splat(bins, "i32", width * lanes)
            self.masks[width] = self.emit(f"icmp slt <{width * lanes} x i32> {owners}, {limit}")
        self.strides, self.starts = {}, {}
        for stream in streams:
            cells = [self.offset("%table", 8 * (stream * TABLE_COLUMNS + i)) for i in range(5)]
            item, row, bin_, time = (self.emit(f"load i64, ptr {cell}") for cell in cells[1:])
            start = self.emit(f"load ptr, ptr {cells[0]}")
            start = self.offset(start, self.emit(f"mul i64 {item}, %item"))
            self.starts[stream] = self.offset(start, self.emit(f"mul i64 {bin_}, %bin"))
            self.strides[stream] = (row, bin_, time)
        self.lines.append("br label %loop")

    def loop_head(self, streams: list[int]) -> None:
        self.lines += ["loop:", "%i = phi i64 [0, %entry], [%next, %latch]"]
        local = "%i"
        if self.backward:
            local = self.emit(f"sub i64 {self.emit('sub i64 %frames, 1')}, %i")
        time = self.emit(f"add i64 %frame, {local}")
        self.old_state = self.offset("%state", self.emit(f"mul i64 {local}, %step"))
        self.new_state = self.offset(self.old_state, "%step")
        steps = {s: self.emit(f"mul i64 {time}, {self.strides[s][2]}") for s in streams}
        self.now = {stream: self.offset(self.starts[stream], steps[stream]) for stream in streams}

    def body(self, order: list[int]) -> None:
        buffered = defaultdict(list)
        rows: dict[tuple[int, int], list[int]] = defaultdict(list)
        for place, index in self.program.writes.items():
            if len(place) == 2:
                buffered[index].append(place)
            else:
                rows[place[:2]].append(index)
        self.load_streams()
        self.stored: dict[int, Place] = {}
        for position, index in enumerate(order, 1):
            if self.program.graph.nodes[index][0] not in LEAVES:
                self.names[index] = self.operation(*self.program.graph.nodes[index])
            for place in buffered[index]:
                if place in self.inputs:
                    self.operand(self.inputs[place])  # Read the old value before it is replaced.
                address = self.buffer_address(place, self.new_state)
                self.lines.append(f"store {self.vector} {self.operand(index)}, ptr {address}")
                self.stored[index] = place
            if position % BLOCK_OPERATIONS == 0:
                self.break_block(position)
        written = [self.written_row(*at, [*map(self.operand, parts)]) for at, parts in rows.items()]
        self.store_rows(written)

    def break_block(self, label: int) -> None:
        # What lies in a buffer is read again from there, which saves spilling a second copy.
        for index in (*self.stored, *(i for at, i in self.inputs.items() if at[0] == "constant")):
            self.names.pop(index, None)
        # LLVM would merge the blocks again across a plain jump. No call has zero bins.
        empty = self.emit("icmp eq i64 %bins, 0")
        self.lines += [f"br i1 {empty}, label %done, label %block{label}", f"block{label}:"]

    def operand(self, index: int) -> str:
        if index not in self.names and index in self.stored:
            address = self.buffer_address(self.stored[index], self.new_state)
            self.names[index] = self.emit(f"load {self.vector}, ptr {address}")
        if index not in self.names:
            kind, content = self.program.graph.nodes[index]
            if kind == "number":
                self.names[index] = self.number(content)
            elif len(content) == 3:
                self.names[index] = self.loaded[content]
            else:
                address = self.buffer_address(content, self.old_state)
                self.names[index] = self.emit(f"load {self.vector}, ptr {address}")
        return self.names[index]

    def operation(self, operation: str, *indices: int) -> str:
        vector, operands = self.vector, [self.operand(index) for index in indices]
        if operation in _BINARY:
            return self.emit(f"{_BINARY[operation]} {vector} {operands[0]}, {operands[1]}")
        if operation in ("and", "or"):
            return self.emit(f"{operation} {self.mask} {operands[0]}, {operands[1]}")
        if operation == "where":
            condition, chosen, otherwise = operands
            choices = f"{vector} {chosen}, {vector} {otherwise}"
            return self.emit(f"select {self.mask} {condition}, {choices}")
        if operation == "negate":
            return self.emit(f"fneg {vector} {operands[0]}")
        if operation == "reciprocal":
            return self.emit(f"fdiv {vector} {self.number(1.0)}, {operands[0]}")
        if operation == "detach":
            return operands[0]
        return self.call(vector, f"{operation}.{self.suffix(1)}", (vector, operands[0]))

    def suffix(self, width: int) -> str:
        return f"v{width * self.target.lanes}f{self.target.bits}"

    def buffer_address(self, place: Place, state: str) -> str:
        buffer, index = place
        base = state if buffer == "state" else "%work"
        vector_bytes = self.target.lanes * self.target.bits // 8
        return self.offset(base, (self.offsets.get(buffer, 0) + index) * vector_bytes)

    def row_address(self, stream: int, row: int) -> str:
        return self.offset(self.now[stream], self.emit(f"mul i64 {self.strides[stream][0]}, {row}"))

    def row_type(self, stream: int) -> tuple[int, str, tuple[str, str]]:
        """Numbers per bin, the type of a strip of them, and its mask as an argument."""
        width = 2 if stream in self.program.complex_streams else 1
        return width, f"<{width * self.target.lanes} x {self.scalar}>", self.mask_for(width)

    def mask_for(self, width: int) -> tuple[str, str]:
        return f"<{width * self.target.lanes} x i1>", self.masks[width]

    def load_dense(self, stream: int, address: str) -> str:
        width, kind, mask = self.row_type(stream)
        self.prefetch(address, width)
        name, zeros = f"masked.load.{self.suffix(width)}.p0", (kind, "zeroinitializer")
        return self.call(kind, name, ("ptr", address), ("i32", "1"), mask, zeros)

    def load_strided(self, stream: int, address: str) -> str:
        """Gather each bin as one integer, a complex64 number included."""
        width, kind, _ = self.row_type(stream)
        words, bits = (2, 64) if width * self.target.bits == 128 else (1, width * self.target.bits)
        count = words * self.target.lanes
        wide, gathered = f"<{count} x i64>", f"<{count} x i{bits}>"
        stride = self.splat(self.strides[stream][1], "i64", count)
        bins = _literal("i64", [i // words for i in range(count)])
        parts = _literal("i64", [i % words * 8 for i in range(count)])
        steps = self.emit(f"add {wide} {self.emit(f'mul {wide} {stride}, {bins}')}, {parts}")
        pointers = self.emit(f"getelementptr i8, ptr {address}, {wide} {steps}")
        values = self.call(
            gathered,
            f"masked.gather.v{count}i{bits}.v{count}p0",
            (f"<{count} x ptr>", pointers),
            ("i32", "1"),
            (f"<{count} x i1>", self.masks[words]),
            (gathered, "zeroinitializer"),
        )
        return self.emit(f"bitcast {gathered} {values} to {kind}")

    def prefetch(self, address: str, width: int) -> None:
        """The next strip of this frame is used next, a tile of frames later."""
        size = width * self.target.lanes * self.target.bits // 8
        for line in range(size, 2 * size, 64):
            ahead = ("ptr", self.offset(address, line + 56))
            self.call("void", "prefetch.p0", ahead, ("i32", "0"), ("i32", "3"), ("i32", "1"))

    def load_streams(self) -> None:
        rows = defaultdict(set)
        for place in self.inputs:
            if len(place) == 3:
                rows[place[0]].add(place[1])
        for stream in sorted(rows):
            self.load_stream(stream, sorted(rows[stream]))

    def load_stream(self, stream: int, rows: list[int]) -> None:
        width, kind, _ = self.row_type(stream)
        addresses = [self.row_address(stream, row) for row in rows]
        dense = self.emit(f"icmp eq i64 {self.strides[stream][1]}, {width * self.target.bits // 8}")
        self.lines.append(f"br i1 {dense}, label %dense{stream}, label %strided{stream}")
        branches = []
        for label, load in (("dense", self.load_dense), ("strided", self.load_strided)):
            self.lines.append(f"{label}{stream}:")
            branches.append([f"[{load(stream, at)}, %{label}{stream}]" for at in addresses])
            self.lines.append(f"br label %loaded{stream}")
        self.lines.append(f"loaded{stream}:")
        values = [self.emit(f"phi {kind} {a}, {b}") for a, b in zip(*branches, strict=True)]
        for row, value in zip(rows, values, strict=True):
            for part in range(width):
                order = list(range(part, width * self.target.lanes, width))
                self.loaded[stream, row, part] = self.shuffle(kind, value, "poison", order)

    def written_row(self, stream: int, row: int, parts: list[str]) -> tuple[str, str, str, int]:
        """Its type, value, address and numbers per bin. Written streams are dense in frequency."""
        width, kind, _ = self.row_type(stream)
        address, lanes, value = self.row_address(stream, row), self.target.lanes, parts[0]
        if width == 1 and stream >= self.first_gradient:
            # A setting's gradient adds up, which sums it over time where its time stride is 0.
            value = self.emit(f"fadd {kind} {value}, {self.load_dense(stream, address)}")
        else:
            self.prefetch(address, width)
        if width == 2:
            order = [i // 2 + i % 2 * lanes for i in range(2 * lanes)]
            value = self.shuffle(self.vector, parts[0], parts[1], order)
        return kind, value, address, width

    def store_rows(self, rows: list[tuple[str, str, str, int]]) -> None:
        """Only the last strip needs masks, and AMD's masked stores are many times slower."""
        whole = self.emit(f"icmp eq i64 %bins, {self.target.lanes}")
        self.lines += [f"br i1 {whole}, label %whole, label %ragged", "whole:"]
        self.lines += [f"store {kind} {value}, ptr {at}, align 1" for kind, value, at, _ in rows]
        self.lines += ["br label %latch", "ragged:"]
        for kind, value, address, width in rows:
            name, mask = f"masked.store.{self.suffix(width)}.p0", self.mask_for(width)
            self.call("void", name, (kind, value), ("ptr", address), ("i32", "1"), mask)


def _literal(kind: str, values: list[int] | list[str]) -> str:
    return f"<{', '.join(f'{kind} {value}' for value in values)}>"
