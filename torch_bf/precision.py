"""Matrix products at full precision, whatever the user's TF32 setting or autocast.

TF32 keeps 10 bits, so a covariance loses everything 30 dB under its strongest direction, and then
often cannot be factorised. The setting is global and other threads read it, so it is left alone:
while it is on, single-precision products are made in double precision, backward pass included.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])
_SINGLE = (torch.float32, torch.complex64)


def constant_when_compiled(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, which would import the compiler, for seconds."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


@constant_when_compiled
def _is_reduced(device_type: str) -> bool:
    # On the CPU, CUDA's setting counts too: results then do not depend on where a test runs.
    backends = [torch.backends.cuda, *[torch.backends.mkldnn] * (device_type != "cuda")]
    reduced = any(backend.matmul.fp32_precision in ("tf32", "bf16") for backend in backends)
    return reduced and device_type != "mps"


def widest(tensor: Tensor) -> Tensor:
    """In double precision, on the devices that have it."""
    if tensor.device.type == "mps":
        return tensor
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``."""
    kind = left.device.type
    is_cast = kind != "meta" and torch.is_autocast_enabled(kind) and not left.is_complex()
    if left.dtype in _SINGLE and (is_cast or _is_reduced(kind)):
        if kind == "mps":
            with torch.autocast(kind, enabled=False):
                return left @ right
        return (widest(left) @ widest(right)).to(left.dtype)
    return left @ right


def weighted_outer_sum(x: Tensor, weights: Tensor, other: Tensor | None = None) -> Tensor:
    """``Σ w x otherᴴ`` over time, for signals ``(..., channel, time)``. ``other`` defaults to x."""
    return product(x * weights[..., None, :], (x if other is None else other).mH)


def guarded(tensor: Tensor) -> Tensor:
    """The tensor in a precision whose products are not reduced."""
    return widest(tensor) if tensor.dtype in _SINGLE and _is_reduced(tensor.device.type) else tensor
