"""A graph of real scalar operations that simplifies as it is built, and its reverse derivative.

Numbers stay Python floats, so products with 0 and 1 vanish. A sign belongs to a reference and not
to a node, so the two halves of a Hermitian matrix share their nodes.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

# ("input", key), ("number", value), or an operation followed by the indices of its operands.
Node = tuple[Any, ...]
LEAVES = ("input", "number")
CONDITIONS = ("less", "at_most", "and", "or")


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Node, int] = {}

    def add(self, *node: Any, negated: bool = False) -> Value:
        index = self._known.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
        return Value(self, index, negated)

    def value(self, scalar: Scalar) -> Value:
        return scalar if isinstance(scalar, Value) else self.add("number", float(scalar))

    def index(self, scalar: Scalar) -> int:
        """The node that holds exactly this value, sign included."""
        value = self.value(scalar)
        return self.add("negate", value.index).index if value.negated else value.index

    def apply(self, operation: str, *operands: Scalar) -> Value:
        return self.add(operation, *(self.index(operand) for operand in operands))

    def where(self, condition: Value, chosen: Scalar, otherwise: Scalar) -> Scalar:
        if not isinstance(chosen, Value) and not isinstance(otherwise, Value):
            if chosen == otherwise:
                return chosen
        elif isinstance(chosen, Value) and chosen.negated:
            return -self.where(condition, -chosen, -otherwise)
        return self.apply("where", condition, chosen, otherwise)

    def needed_for(self, results: Iterable[int]) -> list[int]:
        """The nodes that the results depend on, in an order that can be executed."""
        needed = set(results)
        for index in range(len(self.nodes) - 1, -1, -1):
            if index in needed and self.nodes[index][0] not in LEAVES:
                needed.update(self.nodes[index][1:])
        return sorted(needed)


class Value:
    """A reference to a node, or to its negative."""

    __slots__ = ("graph", "index", "negated")

    def __init__(self, graph: Graph, index: int, negated: bool = False) -> None:
        self.graph, self.index, self.negated = graph, index, negated

    def __neg__(self) -> Value:
        return Value(self.graph, self.index, not self.negated)

    def __add__(self, other: Scalar) -> Value:
        if not isinstance(other, Value):
            return self if other == 0 else self + self.graph.value(other)
        first, second = (self, other) if self.index <= other.index else (other, self)
        operation = "add" if first.negated == second.negated else "subtract"
        return self.graph.add(operation, first.index, second.index, negated=first.negated)

    def __mul__(self, other: Scalar) -> Scalar:
        if not isinstance(other, Value):
            if other in (0, 1):
                return self if other else 0.0
            return self * self.graph.value(other) if other > 0 else -(self * -other)
        low, high = sorted((self.index, other.index))
        return self.graph.add("multiply", low, high, negated=self.negated != other.negated)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Scalar) -> Value:
        return self + -other

    def __rsub__(self, other: Scalar) -> Value:
        return -self + other

    def __truediv__(self, other: Scalar) -> Scalar:
        return self * (1 / other)

    def __rtruediv__(self, other: Scalar) -> Scalar:
        return self.graph.apply("reciprocal", self) * other

    def __lt__(self, other: Scalar) -> Value:
        return self.graph.apply("less", self, other)

    def __gt__(self, other: Scalar) -> Value:
        return self.graph.apply("less", other, self)

    def __le__(self, other: Scalar) -> Value:
        return self.graph.apply("at_most", self, other)

    def __ge__(self, other: Scalar) -> Value:
        return self.graph.apply("at_most", other, self)

    def __and__(self, other: Value) -> Value:
        return self.graph.apply("and", self, other)

    def __or__(self, other: Value) -> Value:
        return self.graph.apply("or", self, other)


Scalar = Value | float


def _pull_back(graph: Graph, index: int, gradient: Scalar) -> list[tuple[int, Scalar]]:
    """What one node's gradient adds to its operands'."""
    operation, *operands = graph.nodes[index]
    result = Value(graph, index)
    match operation, operands:
        case "add", [left, right]:
            return [(left, gradient), (right, gradient)]
        case "subtract", [left, right]:
            return [(left, gradient), (right, -gradient)]
        case "negate", [operand]:
            return [(operand, -gradient)]
        case "multiply", [left, right]:
            return [(left, gradient * Value(graph, right)), (right, gradient * Value(graph, left))]
        case "reciprocal", [operand]:
            return [(operand, -(gradient * result) * result)]  # The square alone could overflow.
        case "sqrt", [operand]:
            return [(operand, gradient * 0.5 / result)]
        case "exp", [operand]:
            return [(operand, gradient * result)]
        case "where", [condition, chosen, otherwise]:
            taken = Value(graph, condition)
            if_so, if_not = graph.where(taken, gradient, 0.0), graph.where(taken, 0.0, gradient)
            return [(chosen, if_so), (otherwise, if_not)]
    return []


def differentiate(graph: Graph, seeds: Iterable[tuple[Scalar, Value]]) -> dict[int, Scalar]:
    """Reverse mode: from (value, its gradient) pairs to the gradient at every node behind them."""
    gradients: dict[int, Scalar] = {}
    for value, gradient in seeds:
        if isinstance(value, Value):
            signed = -gradient if value.negated else gradient
            gradients[value.index] = gradients.get(value.index, 0.0) + signed
    for index in range(len(graph.nodes) - 1, -1, -1):
        if index in gradients:
            for operand, share in _pull_back(graph, index, gradients[index]):
                gradients[operand] = gradients.get(operand, 0.0) + share
    return gradients
