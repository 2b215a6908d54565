"""The tensors that kernels fill."""

import torch
from torch import Tensor

from torch_bf.ops import recycling
from torch_bf.ops.recursion import Options, Recursion


def _stream(like: Tensor, rows: int, frames: int, zeroed: bool, dtype: torch.dtype) -> Tensor:
    """A tensor with frequency contiguous in memory, as ``torch.stft`` returns."""
    tensor = recycling.empty(like, (like.shape[0], rows, frames, like.shape[2]), dtype)
    return (tensor.zero_() if zeroed else tensor).mT


def allocate_output(
    recursion: Recursion, options: Options, x: Tensor, lengths: Tensor | None
) -> Tensor:
    layout = recursion.layout(options)
    dtype = x.dtype if layout.complex_output else x.dtype.to_real()
    return _stream(x, layout.output_rows, x.shape[3], lengths is not None, dtype)


def allocate_gradients(
    inputs: list[Tensor], wanted: list[bool], lengths: Tensor | None
) -> list[Tensor]:
    """Full in batch and frequency; autograd's caller sums over the axes that were broadcast."""
    own = (tensor for tensor, want in zip(inputs, wanted, strict=False) if want)
    return [
        _stream(
            inputs[0], t.shape[1], t.shape[3], lengths is not None or not t.is_complex(), t.dtype
        )
        for t in own
    ]
