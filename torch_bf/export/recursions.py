"""One frame of a recursion as ONNX operations."""

from typing import Any

import torch
from torch import Tensor

from torch_bf.export.algebra import Factor, Matrix, OnnxAlgebra, Scalar
from torch_bf.export.graph import GraphBuilder
from torch_bf.modules.binding import BoundRecursion
from torch_bf.ops.packing import unpack
from torch_bf.ops.recursion import ALL_CHANNELS, Frame, Slot
from torch_bf.ops.recursions import RECURSIONS


def _laid_out(value: Tensor) -> Tensor:
    """From ``(freq, rows, columns)``."""
    if not value.is_complex():
        return value.flatten()
    return torch.view_as_real(value.resolve_conj()).permute(3, 1, 2, 0)


class _OnnxFrame(OnnxAlgebra, Frame):
    def __init__(
        self, graph: GraphBuilder, bound: BoundRecursion, x: str, changing: dict[str, str]
    ) -> None:
        super().__init__(graph, len(bound.zero))
        self.options, self._bound, self._changing = bound.options, bound, changing
        self.x = self.target = self.finite(Matrix(graph, x, bound.options.channels, 1))
        first = unpack(bound.layout.state, bound.first_state()[0])
        self._states = {name: graph.state(_laid_out(value)) for name, value in first.items()}

    def _quantity(self, slot: Slot, name: str) -> Any:
        if slot.kind == "scalar":
            return Scalar(self.graph, name)
        return Matrix(self.graph, name, slot.rows, slot.columns)

    def setting(self, name: str) -> Scalar:
        if name in self._changing:
            return Scalar(self.graph, self._changing[name])
        values = self._bound.settings[name].flatten().expand(self.bins)
        return Scalar(self.graph, self.graph.constant(values))

    def constant(self, name: str) -> Any:
        slots = self._bound.layout.constants
        slot, value = slots[name], unpack(slots, self._bound.constants[0])[name]
        found = self._quantity(slot, self.graph.constant(_laid_out(value)))
        if slot.kind != "lower":
            return found
        inverse = torch.linalg.inv_ex(value.to(torch.complex128))[0].nan_to_num(0, 0, 0)
        name = self.graph.constant(_laid_out(inverse))
        return Factor(**vars(found), inverse=self._quantity(slot, name))

    def previous(self, name: str) -> Any:
        return self._quantity(self._bound.layout.state[name], self._states[name][0])

    def carry(self, name: str, value: Any) -> None:
        self._states[name][1](value.name)

    def accumulate(self, name: str, keep: Any, increment: Any) -> Any:
        self.carry(name, value := self.previous(name) * keep + increment)
        return value

    def accumulate_outer(self, name: str, keep: Any, gain: Any, x: Matrix) -> Matrix:
        return self.accumulate(name, keep, (x @ x.mH) * gain)


def one_frame(
    graph: GraphBuilder, bound: BoundRecursion, x: str, changing: dict[str, str]
) -> list[str]:
    """From ``(channel, 2, freq)`` to the same, or to real rows ``(freq,)``.

    ``changing`` holds the settings that the graph computes, each ``(freq,)``.
    """
    column = graph("Unsqueeze", graph("Transpose", x, perm=[1, 0, 2]), [2])
    result = RECURSIONS[bound.name].step(_OnnxFrame(graph, bound, column, changing))
    if isinstance(result, list):
        return [row.name for row in result]
    y, reference = result.name, bound.options.reference
    y = y if reference == ALL_CHANNELS else graph.part(y, 1, reference, reference + 1)
    return [graph("Transpose", graph("Reshape", y, [2, -1, len(bound.zero)]), perm=[1, 0, 2])]
