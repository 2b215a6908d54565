"""Whether one of torch's function transforms is at work, and recomputing where none is."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint


def is_transformed() -> bool:
    """Inside ``vmap``, ``torch.func`` or forward-mode differentiation."""
    if torch.compiler.is_compiling():
        return False
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_recorded(*tensors: Tensor | None) -> bool:
    """Whether autograd follows work on any of these."""
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def recomputed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Its backward pass runs it again, so that nothing within it is kept until then."""
    if not torch.is_grad_enabled() or torch.compiler.is_compiling() or is_transformed():
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
