"""The recursions' algebra on small complex matrices of graph values, fully unrolled."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch

from torch_bf.ops.fused.graph import Graph, Scalar, Value
from torch_bf.ops.recursion import Algebra

Complex = tuple[Scalar, Scalar]
ZERO: Complex = (0.0, 0.0)


def conjugate(entry: Complex) -> Complex:
    return entry[0], -entry[1]


def scaled(entry: Complex, factor: Scalar) -> Complex:
    return entry[0] * factor, entry[1] * factor


def multiply_add(start: Complex, pairs: Iterable[tuple[Complex, Complex]]) -> Complex:
    """``start + Σ a·b`` as two chains, so that every product fuses with its addition."""
    real, imaginary = start
    for (a, b), (c, d) in pairs:
        real = real + a * c - b * d
        imaginary = imaginary + a * d + b * c
    return real, imaginary


def dot(left: list[Complex], right: list[Complex]) -> Complex:
    return multiply_add(ZERO, zip(left, right, strict=True))


class Matrix:
    def __init__(self, rows: list[list[Complex]]) -> None:
        self.rows = rows

    @staticmethod
    def hermitian(size: int, entry: Callable[[int, int], Complex]) -> Matrix:
        """Build from the entries on and below the diagonal."""
        rows = [[ZERO] * size for _ in range(size)]
        for i in range(size):
            for j in range(i):
                rows[i][j] = entry(i, j)
                rows[j][i] = conjugate(rows[i][j])
            rows[i][i] = (entry(i, i)[0], 0.0)
        return Matrix(rows)

    @property
    def columns(self) -> list[list[Complex]]:
        return [list(column) for column in zip(*self.rows, strict=True)]

    @property
    def mH(self) -> Matrix:
        return Matrix([[conjugate(entry) for entry in column] for column in self.columns])

    def parts(self) -> list[Scalar]:
        """Real and imaginary parts in turn, row by row."""
        return [part for row in self.rows for entry in row for part in entry]

    def with_parts(self, parts: Iterable[Scalar]) -> Matrix:
        source = iter(parts)
        return Matrix([[(next(source), next(source)) for _ in row] for row in self.rows])

    def __add__(self, other: Matrix) -> Matrix:
        return self.with_parts(a + b for a, b in zip(self.parts(), other.parts(), strict=True))

    def __sub__(self, other: Matrix) -> Matrix:
        return self + other * -1.0

    def __mul__(self, factor: Scalar) -> Matrix:
        return self.with_parts(part * factor for part in self.parts())

    def __truediv__(self, divisor: Scalar) -> Matrix:
        return self * (1 / divisor)

    def __matmul__(self, other: Matrix) -> Matrix:
        columns = other.columns
        return Matrix([[dot(row, column) for column in columns] for row in self.rows])


def _substitute(rows: list[list[Complex]], right: list[Complex]) -> list[Complex]:
    """Forward substitution in a lower triangle whose diagonal is real."""
    solution: list[Complex] = []
    for i, row in enumerate(rows):
        negative = multiply_add(scaled(right[i], -1.0), zip(row, solution, strict=False))
        solution.append(scaled(negative, -(1 / row[i][0])))
    return solution


class GraphAlgebra(Algebra):
    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__(dtype)
        self.graph = Graph()

    def where(self, condition: Value, chosen: Any, otherwise: Any) -> Any:
        if not isinstance(chosen, Matrix):
            return self.graph.where(condition, chosen, otherwise)
        parts = chosen.parts()
        others = otherwise.parts() if isinstance(otherwise, Matrix) else [otherwise] * len(parts)
        pairs = zip(parts, others, strict=True)
        return chosen.with_parts(self.graph.where(condition, a, b) for a, b in pairs)

    def detach(self, scalar: Scalar) -> Value:
        return self.graph.apply("detach", scalar)

    def sqrt(self, scalar: Scalar) -> Value:
        return self.graph.apply("sqrt", scalar)

    def exp(self, scalar: Scalar) -> Value:
        return self.graph.apply("exp", scalar)

    def inner(self, left: Matrix, right: Matrix) -> Scalar:
        # Two chains halve the latency; the halves of Hermitian matrices share their products.
        products = [a * b for a, b in zip(left.parts(), right.parts(), strict=True)]
        return sum(products[0::2], 0.0) + sum(products[1::2], 0.0)

    def trace(self, matrix: Matrix) -> Scalar:
        return sum((row[i][0] for i, row in enumerate(matrix.rows)), 0.0)

    def add_diagonal(self, matrix: Matrix, scalar: Scalar) -> Matrix:
        rows = [list(row) for row in matrix.rows]
        for i, row in enumerate(rows):
            row[i] = (row[i][0] + scalar, 0.0)
        return Matrix(rows)

    def cholesky(self, matrix: Matrix) -> tuple[Matrix, Value]:
        size = len(matrix.rows)
        lower = [[ZERO] * size for _ in range(size)]
        ready = None
        for j in range(size):
            above = [scaled(conjugate(entry), -1.0) for entry in lower[j][:j]]
            column = [
                (matrix.rows[i][j], zip(lower[i], above, strict=False)) for i in range(j, size)
            ]
            remainders = [multiply_add(*entry) for entry in column]
            usable = self.graph.value(remainders[0][0]) > self.least_pivot
            ready = usable if ready is None else ready & usable
            root = self.sqrt(self.where(ready, remainders[0][0], 1.0))
            lower[j][j] = (root, 0.0)
            # After a bad pivot the factor continues as the identity, so that it stays bounded.
            inverse = self.where(ready, 1 / root, 0.0)
            for i in range(j + 1, size):
                lower[i][j] = scaled(remainders[i - j], inverse)
        assert ready is not None
        return Matrix(lower), ready

    def solve(self, lower: Matrix, right: Matrix) -> Matrix:
        return Matrix(Matrix([_substitute(lower.rows, column) for column in right.columns]).columns)

    def solve_adjoint(self, lower: Matrix, right: Matrix) -> Matrix:
        # Reversing both axes of an upper triangle makes it a lower one.
        flipped = Matrix([row[::-1] for row in lower.mH.rows[::-1]])
        return Matrix(self.solve(flipped, Matrix(right.rows[::-1])).rows[::-1])

    def inverse(self, lower: Matrix) -> Matrix:
        size = len(lower.rows)
        identity = Matrix.hermitian(size, lambda i, j: (float(i == j), 0.0))
        root = self.solve(lower, identity)
        rows, columns = root.mH.rows, root.columns
        return Matrix.hermitian(size, lambda i, j: dot(rows[i][i:], columns[j][i:]))

    def column(self, matrix: Matrix, index: int) -> Matrix:
        return Matrix([[row[index]] for row in matrix.rows])

    def join_columns(self, columns: list[Matrix]) -> Matrix:
        return Matrix(Matrix([matrix.columns[0] for matrix in columns]).columns)
