"""WPE with a backward pass of its own, in matrix products that serve every device.

The filter G solves ``R Gᴴ = P W xᴴ`` for the delayed frames P and the weights W. The adjoint of
that solve is another, ``A = R⁻¹ ∂Gᴴ``, and all gradients follow from ``Aᴴ P`` and the output. So
only each iteration's factor and filter are kept, and P exists for a few bins at a time.
"""

from typing import Any

import torch
from torch import Tensor

from torch_bf.ops import whole
from torch_bf.ops.prediction import (
    LEAST_FLOOR,
    Operands,
    Problem,
    in_kernel,
    inverse_power,
    on_tensors,
)
from torch_bf.ops.tensor_algebra import identity_like
from torch_bf.ops.transforms import is_recorded, is_transformed
from torch_bf.precision import product


def _inner(left: Tensor, right: Tensor) -> Tensor:
    """The real part of ``leftᴴ right`` in each column."""
    products = (torch.view_as_real(left) * torch.view_as_real(right)).sum(-3)
    return products[..., 0] + products[..., 1]


def _times(signal: Tensor, plane: Tensor) -> Tensor:
    """By a real ``(batch, freq, time)``, which torch would make complex in every channel."""
    return signal * plane[..., None, :].to(signal.dtype)


def _gradients(problem: Problem, wants_x: bool, *block: Any) -> tuple[Any, ...]:
    """Of x, the given power, the loading and the floor, for a few bins."""
    x, given, loading, floor, solutions, arriving = block
    x, heard = whole.audible(x.contiguous(), problem.lengths)
    scale = whole.peak_scale(x)[..., 0]
    x, arriving = _times(x, 1 / scale), _times(arriving.resolve_conj().contiguous(), heard * scale)
    past, level, unknowns = problem.past(x), _inner(x, x), solutions.shape[-1]
    factors, filters = solutions[..., :unknowns, :], solutions[..., unknowns:, :]
    predicted = product(filters.flatten(2, 3), past).unflatten(2, filters.shape[2:4])
    estimates = [x, *(x[:, :, None] - predicted).unbind(2)]
    past_level = problem.past(level[..., None, :]).sum(-2) / unknowns
    of_x = of_trace = of_loading = of_floor = x.real.new_zeros(())
    lefts, rights = [], []
    for n in reversed(range(problem.iterations)):
        before, y, own = estimates[n], estimates[n + 1], filters[:, :, n]
        is_given = n == 0 and given is not None
        power = (given if is_given else _inner(before, before)).detach().requires_grad_()
        with torch.enable_grad():
            least = floor.detach().requires_grad_()
            tracked = inverse_power(power, heard, least)
        weights, ready = tracked.detach(), factors[:, :, n, :1, :1] != 0
        factor = torch.where(ready, factors[:, :, n], identity_like(factors))
        solved = whole.factor_solve(factor, -product(past, arriving.mH) * ready)
        projected = product(solved.mH.resolve_conj(), past)
        of_diagonal = -(solved.mT * own).real.sum((-2, -1))[..., None]
        of_loading = of_loading + of_diagonal * (weights * past_level).sum(-1, keepdim=True)
        of_weights = torch.addcmul(_inner(y, projected), of_diagonal * loading, past_level)
        of_power, of_least = torch.autograd.grad(tracked, (power, least), of_weights)
        of_floor = of_floor + of_least
        if wants_x:
            direct = arriving + _times(projected, weights)
            of_x, of_trace = of_x + direct, of_trace + of_diagonal * loading * weights
            lefts += [solved, -own.mH]
            rights += [_times(y, weights), direct]
        if not is_given and (n or wants_x):
            arriving = _times(before, 2 * of_power)
    if not wants_x:
        return None, of_power, of_loading, of_floor
    of_x = of_x + problem.folded(product(torch.cat(lefts, -1), torch.cat(rights, -2)))
    of_level = problem.folded(of_trace[..., None, :].expand(-1, -1, problem.taps.taps, -1))
    of_x = of_x + _times(x, of_level[..., 0, :] * (2 / unknowns))
    of_x = of_x + arriving if given is None else of_x
    return _times(of_x, heard / scale), of_power, of_loading, of_floor


class _Dereverberation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, problem: Problem, fused: bool, *operands: Any) -> Tensor:
        y, solutions = (in_kernel if fused else on_tensors)(problem, *operands, keeps=True)
        ctx.problem = problem
        ctx.save_for_backward(*operands, solutions)
        return y

    @staticmethod
    def backward(ctx: Any, arriving: Tensor) -> tuple[Tensor | None, ...]:
        (*operands, solutions), wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        if torch.is_grad_enabled() or is_transformed():  # Second derivatives come from autograd.
            inputs = [one for one, is_wanted in zip(operands, wanted, strict=True) if is_wanted]
            with torch.enable_grad():
                y = on_tensors(ctx.problem, *operands)[0]
            found = iter(torch.autograd.grad(y, inputs, arriving, create_graph=True))
            return None, None, *(next(found) if is_wanted else None for is_wanted in wanted)
        # Large enough that each product fills every thread.
        entries = ctx.problem.entries_per_bin(operands[0]) // (1 + operands[0].is_cpu)
        blocks = whole.blocks_of_bins(entries, *operands, solutions, arriving)
        parts = zip(*(_gradients(ctx.problem, wanted[0], *block) for block in blocks), strict=True)
        gradients = [torch.cat(p, 1) if w else None for p, w in zip(parts, wanted, strict=True)]
        return None, None, *gradients


def dereverberate(
    problem: Problem, operands: Operands, target: Tensor | None, backend: str
) -> Tensor:
    """``power`` weights the first iteration. ``target`` is filtered in place of ``x``.

    ``backend`` is ``"fused"``, ``"products"``, or ``"torch"`` for plain autograd.
    """
    x, power, loading, floor = operands
    if x.numel() == 0:
        return x
    power = None if power is None else power.nan_to_num(0, 0, 0).clamp(min=0)
    loading, floor = loading + whole.least_loading(x.dtype), floor.clamp(min=LEAST_FLOOR)
    operands = x, power, loading, floor
    if target is not None or backend == "torch":
        return on_tensors(problem, *operands, target=target)[0]
    if is_recorded(*operands):
        return _Dereverberation.apply(problem, backend == "fused", *operands)
    return (in_kernel if backend == "fused" else on_tensors)(problem, *operands)[0]
