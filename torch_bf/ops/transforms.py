"""Whether one of torch's function transforms is at work."""

import torch
from torch.autograd import forward_ad


def is_transformed() -> bool:
    """Inside ``vmap``, ``torch.func`` or forward-mode differentiation."""
    if torch.compiler.is_compiling():
        return False
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
