"""What a recursion is: one function from a frame and a state to an output, and its data layout.

The function is written against :class:`Frame`. The portable backend runs it on tensors; the fused
backends run it once on symbols and compile what it recorded.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

# A real scalar, a condition or a small complex matrix, in the running backend's own type.
# All support arithmetic and comparisons; matrices also have ``@`` and ``.mH``.
Quantity = Any

# Where the desired signal's SCM comes from.
CAPTURED, MASKED, FIXED = range(3)
ALL_CHANNELS = -1
EXACT = 0


class Options(NamedTuple):
    """Choices that change the generated code. They cross the op boundary as a list of integers."""

    channels: int
    reference: int = ALL_CHANNELS
    guard: bool = True
    apply_to: bool = False
    masked_noise: bool = False
    speech: int = CAPTURED
    iterations: int = 1
    sources: int = 1
    separate: bool = False

    @property
    def output_channels(self) -> int:
        return self.channels if self.reference == ALL_CHANNELS else 1


class Slot(NamedTuple):
    """One named value among a recursion's constants or state, stored as real numbers.

    A ``hermitian`` or ``lower`` matrix keeps its real parts in the lower triangle of a real square
    and the matching imaginary parts mirrored above the diagonal.
    """

    kind: Literal["scalar", "matrix", "hermitian", "lower"] = "scalar"
    rows: int = 1
    columns: int = 1

    @property
    def size(self) -> int:
        return 2 * self.rows * self.columns if self.kind == "matrix" else self.rows * self.rows


class Layout(NamedTuple):
    """The operands of a recursion under given options."""

    settings: tuple[str, ...]
    constants: dict[str, Slot]
    state: dict[str, Slot]
    output_rows: int
    # The state changes through ``accumulate`` alone, by amounts that do not depend on the state,
    # so time can be split and the pieces run at once.
    linear: bool
    factorises: bool
    complex_output: bool = True


class Operands(NamedTuple):
    """Of one run. The constants and the state are packed, and the constants' batch may be one."""

    # The signals, (batch, channel, freq, time), then settings whose axes are those or of size one.
    inputs: list[Tensor]
    constants: Tensor
    state: Tensor
    lengths: Tensor | None = None


class Algebra(ABC):
    """Linear algebra on the small matrices of one time-frequency point."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.use_limits_of(dtype)

    def use_limits_of(self, dtype: torch.dtype) -> None:
        limits = torch.finfo(dtype)
        # Powers outside (tiny, huge) are too near the ends of the number format to work with.
        self.tiny = limits.tiny**0.8
        self.huge = 1 / self.tiny
        # A ratio of powers under this counts as zero; its inverse can still be squared.
        self.negligible = self.tiny**0.5
        self.least_pivot = 2 * limits.eps

    @abstractmethod
    def where(self, condition: Quantity, chosen: Quantity, otherwise: Quantity) -> Quantity: ...

    @abstractmethod
    def detach(self, scalar: Quantity, /) -> Quantity: ...

    @abstractmethod
    def sqrt(self, scalar: Quantity, /) -> Quantity: ...

    @abstractmethod
    def exp(self, scalar: Quantity, /) -> Quantity: ...

    @abstractmethod
    def inner(self, left: Quantity, right: Quantity) -> Quantity:
        """The real part of ``tr(leftᴴ right)``."""

    @abstractmethod
    def trace(self, matrix: Quantity) -> Quantity: ...

    @abstractmethod
    def add_diagonal(self, matrix: Quantity, scalar: Quantity) -> Quantity: ...

    @abstractmethod
    def cholesky(self, matrix: Quantity) -> tuple[Quantity, Quantity]:
        """The lower factor, finite in any case, and whether every pivot was usable."""

    @abstractmethod
    def solve(self, lower: Quantity, right: Quantity) -> Quantity:
        """``L⁻¹ right``."""

    @abstractmethod
    def solve_adjoint(self, lower: Quantity, right: Quantity) -> Quantity:
        """``L⁻ᴴ right``."""

    @abstractmethod
    def inverse(self, lower: Quantity) -> Quantity:
        """``(L Lᴴ)⁻¹``."""

    @abstractmethod
    def column(self, matrix: Quantity, index: int) -> Quantity: ...

    @abstractmethod
    def join_columns(self, columns: list[Quantity]) -> Quantity: ...

    def principal_eigenvector(self, matrix: Quantity) -> Quantity:
        raise NotImplementedError("only the portable backend computes exact eigenvectors")

    def power(self, vector: Quantity) -> Quantity:
        return self.inner(vector, vector)

    def finite(self, vector: Quantity) -> Quantity:
        """The vector, or zeros if it holds NaN or its power would overflow."""
        return self.where(self.power(vector) < self.huge, vector, 0.0)

    def clamp(self, scalar: Quantity, low: Quantity, high: Quantity) -> Quantity:
        """NaN becomes ``low``. The gradient passes at both ends, so a setting can leave them."""
        return self.where(scalar >= low, self.where(scalar <= high, scalar, high), low)


class Frame(Algebra):
    """One time-frequency point: the signal, the settings and the state that reaches it."""

    options: Options
    x: Quantity
    target: Quantity  # What the filter is applied to: ``apply_to``, or else ``x``.

    @abstractmethod
    def setting(self, name: str) -> Quantity: ...

    @abstractmethod
    def constant(self, name: str) -> Quantity: ...

    @abstractmethod
    def previous(self, name: str) -> Quantity:
        """The state that the last frame left. Not for linear recursions."""

    @abstractmethod
    def carry(self, name: str, value: Quantity) -> None:
        """Leave a value for the next frame. Not for linear recursions."""

    @abstractmethod
    def accumulate(self, name: str, keep: Quantity, increment: Quantity) -> Quantity:
        """``state ← keep · state + increment``; returns the new value."""

    @abstractmethod
    def accumulate_outer(self, name: str, keep: Quantity, gain: Quantity, x: Quantity) -> Quantity:
        """``state ← keep · state + gain · x xᴴ``; returns the new value."""

    def fraction(self, name: str) -> Quantity:
        return self.clamp(self.setting(name), 0.0, 1.0)

    def amount(self, name: str) -> Quantity:
        return self.clamp(self.setting(name), 0.0, 1 / self.negligible)


class Recursion(NamedTuple):
    """A step returns matrices whose rows are channels, or a list of real scalars.

    The backend keeps the reference channel's row if there is one, and flattens the rest row by row.
    """

    name: str
    layout: Callable[[Options], Layout]
    step: Callable[[Frame], Quantity]
