"""Trace a recursion's step into the three programs that kernels loop over.

``forward`` writes the output and the next state, ``advance`` the next state alone, and ``adjoint``
turns the gradients of those into gradients of the frame's inputs, the constants and the old state.

A program reads and writes places. ``(stream, row, part)`` lies in a tensor with a time axis: the
inputs come first, then the output (or its gradient), then the gradients that are wanted.
``(buffer, index)`` lies in ``"state"``, ``"constant"``, ``"d_state"`` or ``"d_constant"``.
"""

from typing import Any, NamedTuple

import torch

from torch_bf.ops.fused.graph import Graph, Scalar, Value, differentiate
from torch_bf.ops.fused.matrix import ZERO, GraphAlgebra, Matrix, conjugate, multiply_add, scaled
from torch_bf.ops.fused.schedule import scheduled
from torch_bf.ops.packing import total_size
from torch_bf.ops.recursion import ALL_CHANNELS, Frame, Options, Recursion, Slot

Place = tuple[Any, ...]


class Kernel(NamedTuple):
    """Everything that decides a kernel's code."""

    recursion: Recursion
    options: Options
    dtype: torch.dtype
    # For a backward kernel: whether each input, and last the constants, needs a gradient.
    wanted: tuple[bool, ...] = ()

    def __str__(self) -> str:
        """For people. No two kernels read alike."""
        usual, precision = Options(self.options.channels), str(self.dtype).removeprefix("torch.")
        parts = [f"{self.recursion.name} kernel for {usual.channels} channels in {precision}"]
        for name, value, default in zip(Options._fields, self.options, usual, strict=True):
            if value != default:
                shown = name if value and isinstance(default, bool) else f"{name} {int(value)}"
                parts.append(shown.replace("_", " "))
        if self.wanted:
            inputs = ["x", *["apply_to"] * self.options.apply_to]
            inputs += [*self.recursion.layout(self.options).settings, "the fixed SCMs"]
            names = [name for name, wanted in zip(inputs, self.wanted, strict=True) if wanted]
            parts.append(f"backward to {' and '.join(names) or 'the state'}")
        return ", ".join(parts)


class Program(NamedTuple):
    graph: Graph
    writes: dict[Place, int]
    complex_streams: frozenset[int]
    order: list[int]  # The nodes that the writes need, as they are to be executed.


def _unpack(slot: Slot, numbers: list[Value]) -> Any:
    if slot.kind == "scalar":
        return numbers[0]
    if slot.kind == "matrix":
        return Matrix([[ZERO] * slot.columns] * slot.rows).with_parts(numbers)
    size = slot.rows
    full = Matrix.hermitian(size, lambda i, j: (numbers[i * size + j], numbers[j * size + i]))
    if slot.kind == "hermitian":
        return full
    return Matrix([row[: i + 1] + [ZERO] * (size - i - 1) for i, row in enumerate(full.rows)])


def _pack(slot: Slot, value: Any) -> list[Scalar]:
    if slot.kind == "scalar":
        return [value]
    if slot.kind == "matrix":
        return value.parts()
    span = range(slot.rows)
    return [value.rows[i][j][0] if j <= i else value.rows[j][i][1] for i in span for j in span]


class Trace(GraphAlgebra, Frame):
    """The record of one step."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__(kernel.dtype)
        self.options, self._wanted = kernel.options, kernel.wanted
        self.layout = kernel.recursion.layout(self.options)
        self._signals = 1 + self.options.apply_to
        self.output_stream = self._signals + len(self.layout.settings)
        self._constants = self._read_buffer("constant", self.layout.constants)
        self._old = self._read_buffer("state", self.layout.state)
        self._new: dict[str, Any] = {}
        self._keeps: dict[str, Scalar] = {}
        self.x = self._signal(0)
        self.target = self._signal(1) if self.options.apply_to else self.x
        self._output = self._output_places(kernel.recursion.step(self))
        slots = self.layout.state.items()
        numbers = [number for name, slot in slots for number in _pack(slot, self._new[name])]
        self._state = {("state", i): number for i, number in enumerate(numbers)}

    def setting(self, name: str) -> Value:
        return self._read((self._signals + self.layout.settings.index(name), 0, 0))

    def constant(self, name: str) -> Any:
        return self._constants[name]

    def previous(self, name: str) -> Any:
        return self._old[name]

    def carry(self, name: str, value: Any) -> None:
        self._new[name] = value

    def accumulate(self, name: str, keep: Scalar, increment: Scalar) -> Scalar:
        self._keeps[name], self._new[name] = keep, self._old[name] * keep + increment
        return self._new[name]

    def accumulate_outer(self, name: str, keep: Scalar, gain: Scalar, x: Matrix) -> Matrix:
        old, plain, weighted = self._old[name].rows, x.columns[0], (x * gain).columns[0]
        self._keeps[name] = keep

        def entry(i: int, j: int) -> Any:
            return multiply_add(scaled(old[i][j], keep), [(weighted[i], conjugate(plain[j]))])

        self._new[name] = Matrix.hermitian(len(plain), entry)
        return self._new[name]

    def forward(self) -> Program:
        return self._program({**self._state, **self._output})

    def advance(self, with_decay: bool = False) -> Program:
        """``with_decay`` also multiplies up, in buffer ``"decay"``, what each state entry keeps."""
        writes = dict(self._state)
        if with_decay:
            for row, name in enumerate(self.layout.state):
                writes["decay", row] = self._read(("decay", row)) * self._keeps[name]
        return self._program(writes)

    def adjoint(self) -> Program:
        constants = self._input_places("constant") if self._wanted[-1] else []
        seeds = [(value, self._read(place)) for place, value in self._output.items()]
        seeds += [(value, self._read(("d_state", i))) for (_, i), value in self._state.items()]
        seeds += [(self._read(place), self._read(("d_constant", place[1]))) for place in constants]
        gradients = differentiate(self.graph, seeds)
        targets = {place: (f"d_{place[0]}", place[1]) for place in (*self._state, *constants)}
        streams = [stream for stream, wanted in enumerate(self._wanted[:-1]) if wanted]
        for target, stream in enumerate(streams, self.output_stream + 1):
            targets.update({place: (target, *place[1:]) for place in self._input_places(stream)})
        writes = {to: gradients.get(self._read(at).index, 0.0) for at, to in targets.items()}
        return self._program(writes)

    def complex_streams(self) -> frozenset[int]:
        output = [self.output_stream] if self.layout.complex_output else []
        gradients = (self.output_stream + 1 + n for n in range(sum(self._wanted[: self._signals])))
        return frozenset([*range(self._signals), *output, *gradients])

    def _read(self, place: Place) -> Value:
        return self.graph.add("input", place)

    def _input_places(self, source: str | int) -> list[Place]:
        if isinstance(source, str):
            return [(source, i) for i in range(total_size(self.layout.constants))]
        if source >= self._signals:
            return [(source, 0, 0)]
        return [(source, row, part) for row in range(self.options.channels) for part in (0, 1)]

    def _signal(self, stream: int) -> Matrix:
        parts = [self._read(place) for place in self._input_places(stream)]
        return self.finite(_unpack(Slot("matrix", self.options.channels), parts))

    def _read_buffer(self, buffer: str, slots: dict[str, Slot]) -> dict[str, Any]:
        values, start = {}, 0
        for name, slot in slots.items():
            numbers = [self._read((buffer, start + i)) for i in range(slot.size)]
            values[name] = _unpack(slot, numbers)
            start += slot.size
        return values

    def _output_places(self, result: Any) -> dict[Place, Scalar]:
        if isinstance(result, list):
            return {(self.output_stream, row, 0): value for row, value in enumerate(result)}
        if self.options.reference != ALL_CHANNELS:
            result = Matrix([result.rows[self.options.reference]])
        return {(self.output_stream, *divmod(i, 2)): part for i, part in enumerate(result.parts())}

    def _program(self, writes: dict[Place, Scalar]) -> Program:
        indices = {place: self.graph.index(value) for place, value in writes.items()}
        order = scheduled(self.graph, list(indices.values()))
        return Program(self.graph, indices, self.complex_streams(), order)
