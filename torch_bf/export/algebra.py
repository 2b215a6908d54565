"""The recursions' algebra as ONNX operations on whole matrices, ``(2, rows, columns, freq)``.

The first axis holds the real and the imaginary part. With frequency last, every operation runs on
long rows, however small the matrices are. ONNX has no solver, so a factorisation eliminates one
column at a time, and yields the factor's inverse, which turns every solve into a product.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torch_bf.export.graph import GraphBuilder
from torch_bf.ops.recursion import Algebra

CONJUGATE = np.array([1.0, -1.0]).reshape(2, 1, 1, 1)


def _operand(value: Any) -> Any:
    return value.name if isinstance(value, Scalar | Matrix) else float(value)


def _binary(operation: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def apply(self: Any, other: Any) -> Any:
        operands = (self.name, _operand(other))[:: -1 if reflected else 1]
        return replace(self, name=self.graph(operation, *operands))

    return apply


@dataclass
class Scalar:
    """A real number or a condition for each frequency."""

    graph: GraphBuilder
    name: str

    __add__ = __radd__ = _binary("Add")
    __mul__ = __rmul__ = _binary("Mul")
    __sub__, __rsub__ = _binary("Sub"), _binary("Sub", reflected=True)
    __truediv__, __rtruediv__ = _binary("Div"), _binary("Div", reflected=True)
    __lt__, __le__ = _binary("Less"), _binary("LessOrEqual")
    __gt__, __ge__ = _binary("Greater"), _binary("GreaterOrEqual")
    __and__, __or__ = _binary("And"), _binary("Or")

    def __neg__(self) -> Scalar:
        return self * -1.0


def _times(graph: GraphBuilder, left: str, right: str, conjugate_left: bool = False) -> str:
    """Complex and broadcast. It is quickest with the smaller operand on the right."""
    sign = CONJUGATE if conjugate_left else -CONJUGATE
    turned = graph("Mul", graph("Gather", right, [1, 0], axis=0), sign)
    real, imaginary = graph.part(left, 0, 0, 1), graph.part(left, 0, 1, 2)
    return graph("Add", graph("Mul", real, right), graph("Mul", imaginary, turned))


@dataclass
class Matrix:
    graph: GraphBuilder
    name: str
    rows: int
    columns: int

    __add__, __sub__, __mul__ = _binary("Add"), _binary("Sub"), _binary("Mul")

    def __truediv__(self, divisor: Scalar) -> Matrix:
        return self * (1 / divisor)

    def _transposed(self) -> str:
        if 1 in (self.rows, self.columns):
            return self.graph("Reshape", self.name, [2, self.columns, self.rows, -1])
        return self.graph("Transpose", self.name, perm=[0, 2, 1, 3])

    @property
    def mH(self) -> Matrix:
        name = self.graph("Mul", self._transposed(), CONJUGATE)
        return Matrix(self.graph, name, self.columns, self.rows)

    def column(self, index: int) -> Matrix:
        return replace(self, name=self.graph.part(self.name, 2, index, index + 1), columns=1)

    def _summed(self, products: str, before: int, count: int) -> str:
        """Over an inner axis. ONNX Runtime does that faster as a product than as a reduction."""
        terms = self.graph("Reshape", products, [before, count, -1])
        return self.graph("MatMul", np.ones((1, count)), terms)

    def __matmul__(self, other: Matrix) -> Matrix:
        graph = self.graph
        if self.columns == 1:
            return replace(self, name=_times(graph, self.name, other.name), columns=other.columns)
        if other.columns > 1:
            return joined([self @ other.column(n) for n in range(other.columns)])
        products = _times(graph, self.name, other._transposed())
        total = self._summed(products, 2 * self.rows, self.columns)
        return Matrix(graph, graph("Reshape", total, [2, self.rows, 1, -1]), self.rows, 1)

    def adjoint_times(self, other: Matrix) -> Matrix:
        """``self.mH @ other``, with no transposition."""
        if other.columns > 1:
            return joined([self.adjoint_times(other.column(n)) for n in range(other.columns)])
        total = self._summed(_times(self.graph, self.name, other.name, True), 2, self.rows)
        name = self.graph("Reshape", total, [2, self.columns, 1, -1])
        return Matrix(self.graph, name, self.columns, 1)

    def total(self) -> Scalar:
        """Of all real and imaginary parts."""
        found = self._summed(self.name, 1, 2 * self.rows * self.columns)
        return Scalar(self.graph, self.graph("Reshape", found, [-1]))


@dataclass
class Factor(Matrix):
    """A lower triangle, with its inverse."""

    inverse: Matrix


def joined(columns: list[Matrix]) -> Matrix:
    name = columns[0].graph("Concat", *(column.name for column in columns), axis=2)
    return Matrix(columns[0].graph, name, columns[0].rows, len(columns))


def _identity(size: int) -> np.ndarray:
    return np.stack([np.eye(size), np.zeros((size, size))])[..., None]


class OnnxAlgebra(Algebra):
    def __init__(self, graph: GraphBuilder, bins: int) -> None:
        super().__init__(torch.float32)
        self.graph, self.bins = graph, bins

    def where(self, condition: Scalar, chosen: Any, otherwise: Any) -> Any:
        name = self.graph("Where", condition.name, _operand(chosen), _operand(otherwise))
        return replace(chosen if isinstance(chosen, Matrix) else condition, name=name)

    def detach(self, scalar: Scalar) -> Scalar:
        return scalar

    def sqrt(self, scalar: Scalar) -> Scalar:
        return Scalar(self.graph, self.graph("Sqrt", scalar.name))

    def exp(self, scalar: Scalar) -> Scalar:
        return Scalar(self.graph, self.graph("Exp", scalar.name))

    def inner(self, left: Matrix, right: Matrix) -> Scalar:
        return (left * right).total()

    def trace(self, matrix: Matrix) -> Scalar:
        size, graph = matrix.rows, self.graph
        entries = graph("Reshape", matrix.name, [2 * size * size, -1])
        diagonal = graph("Gather", entries, np.arange(size) * (size + 1), axis=0)
        return Scalar(graph, graph("MatMul", np.ones(size), diagonal))

    def add_diagonal(self, matrix: Matrix, scalar: Any) -> Matrix:
        added = self.graph("Mul", _identity(matrix.rows), _operand(scalar))
        return replace(matrix, name=self.graph("Add", matrix.name, added))

    def cholesky(self, matrix: Matrix) -> tuple[Factor, Scalar]:
        """Gaussian elimination turns ``[A, I]`` into ``[Lᴴ, L⁻¹]``.

        Only as many columns as A has are ever in use: A's that remain, then the inverse's so far.
        """
        graph, size, rest, upper, inverse = self.graph, matrix.rows, matrix.name, [], []
        one, ready = np.tile(_identity(1), self.bins), None
        for done in range(size):
            left, row = size - done, graph.part(rest, 1, 0, 1)
            pivot = Scalar(graph, graph("Slice", row, [0, 0], [1, 1], [0, 2]))
            usable = pivot > self.least_pivot
            ready = usable if ready is None else ready & usable
            # After a bad pivot the rows are zero, so that nothing grows.
            scale = 1 / self.sqrt(self.where(ready, pivot, np.inf))
            row = graph("Mul", graph("Concat", row, one, axis=2), scale.name)
            upper.append(graph("Pad", graph.part(row, 2, 0, left), [0, 0, done, 0, 0, 0, 0, 0]))
            padding = [0, 0, 0, 0, 0, 0, left - 1, 0]
            inverse.append(graph("Pad", graph.part(row, 2, left, size + 1), padding))
            if left > 1:
                below = graph("Reshape", graph.part(row, 2, 1, left), [2, left - 1, 1, -1])
                update = _times(graph, below, graph.part(row, 2, 1, size + 1), True)
                rest = graph("Sub", graph("Pad", rest, [0, -1, -1, 0, 0, 0, 1, 0]), update)
        assert ready is not None
        found = [Matrix(graph, graph("Concat", *p, axis=1), size, size) for p in (upper, inverse)]
        factor = Factor(graph, found[0].mH.name, size, size, found[1])
        return factor, Scalar(graph, graph("Reshape", ready.name, [-1]))

    def solve(self, lower: Factor, right: Matrix) -> Matrix:
        return lower.inverse @ right

    def solve_adjoint(self, lower: Factor, right: Matrix) -> Matrix:
        return lower.inverse.adjoint_times(right)

    def inverse(self, lower: Factor) -> Matrix:
        return lower.inverse.adjoint_times(lower.inverse)

    def column(self, matrix: Matrix, index: int) -> Matrix:
        return matrix.column(index)

    def join_columns(self, columns: list[Matrix]) -> Matrix:
        return joined(columns)
