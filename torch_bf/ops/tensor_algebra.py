"""The recursions' algebra on tensors, ``(..., rows, columns)``, with plain autograd."""

from typing import Any

import torch
from torch import Tensor

from torch_bf.functional import principal_eigenvector
from torch_bf.ops.recursion import Algebra
from torch_bf.ops.transforms import is_transformed


def trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]


class TensorAlgebra(Algebra):
    trace = staticmethod(trace)
    detach = staticmethod(torch.detach)
    sqrt = staticmethod(torch.sqrt)
    exp = staticmethod(torch.exp)

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(dtype)
        self._dtype, self._device = dtype, device

    def where(self, condition: Tensor, chosen: Any, otherwise: Any) -> Tensor:
        if not isinstance(chosen, Tensor) and not isinstance(otherwise, Tensor):
            chosen = torch.full((), chosen, dtype=self._dtype, device=self._device)
        return torch.where(condition, chosen, otherwise)

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        return (left.conj() * right).real.sum((-2, -1), keepdim=True)

    def add_diagonal(self, matrix: Tensor, scalar: Tensor) -> Tensor:
        return matrix + scalar * identity_like(matrix)

    def cholesky(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        trial, failure = torch.linalg.cholesky_ex(matrix.detach())
        pivots = trial.diagonal(dim1=-2, dim2=-1).real.square()
        ready = ((failure == 0) & (pivots > self.least_pivot).all(-1))[..., None, None]
        if not matrix.requires_grad and not is_transformed():
            return torch.where(ready, trial, identity_like(matrix)), ready
        # A failed factor would put NaN in the gradient even where it is not selected.
        return torch.linalg.cholesky_ex(torch.where(ready, matrix, identity_like(matrix)))[0], ready

    def solve(self, lower: Tensor, right: Tensor) -> Tensor:
        if lower.shape[-3] == 1 and right.shape[-1] == 1:
            # One factor for all frames: solve them as the columns of one system.
            columns = right.transpose(-3, -1)
            return torch.linalg.solve_triangular(lower, columns, upper=False).transpose(-3, -1)
        return torch.linalg.solve_triangular(lower, right, upper=False)

    def solve_adjoint(self, lower: Tensor, right: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(lower.mH, right, upper=True)

    def inverse(self, lower: Tensor) -> Tensor:
        root = torch.linalg.solve_triangular(lower, identity_like(lower), upper=False)
        return root.mH @ root

    def column(self, matrix: Tensor, index: int) -> Tensor:
        return matrix[..., index : index + 1]

    def join_columns(self, columns: list[Tensor]) -> Tensor:
        return torch.cat(columns, dim=-1)

    def principal_eigenvector(self, matrix: Tensor) -> Tensor:
        return principal_eigenvector(matrix)[..., None]


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
