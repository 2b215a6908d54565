"""Each recursion as a custom op, ``torch.ops.torch_bf.<name>``, with a fused backward op.

``inputs`` holds the signals, ``(batch, channel, freq, time)``, then the settings, whose axes are
those or of size one. ``constants`` and ``state`` are packed; the constants' batch may be one.
"""

import functools
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torch_bf.ops.allocation import allocate_gradients, allocate_output
from torch_bf.ops.fused.program import Kernel
from torch_bf.ops.recursion import Options, Recursion
from torch_bf.ops.recursions import RECURSIONS

_OPERANDS = "Tensor[] inputs, Tensor constants, Tensor state, Tensor? lengths"
_CHOICES = "int[] options, str backend"
_library = torch.library.Library("torch_bf", "DEF")


def _launcher(backend: str) -> ModuleType:
    # Importing Numba takes long, so each backend waits for its first use.
    if backend == "numba":
        from torch_bf.ops.cpu import launch as cpu

        return cpu
    from torch_bf.ops.cuda import launch as cuda

    return cuda


def forward(
    recursion: Recursion,
    inputs: list[Tensor],
    constants: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    options: Any,
    backend: str,
) -> tuple[Tensor, Tensor]:
    kernel = Kernel(recursion, Options(*options), state.dtype)
    output = allocate_output(recursion, kernel.options, inputs[0], lengths)
    return output, _launcher(backend).forward(kernel, inputs, constants, state, lengths, output)


def _fake_forward(
    recursion: Recursion,
    inputs: list[Tensor],
    constants: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    options: Any,
    backend: str,
) -> tuple[Tensor, Tensor]:
    output = allocate_output(recursion, Options(*options), inputs[0], lengths)
    return output, state.new_empty(state.shape)


def _backward(
    recursion: Recursion,
    inputs: list[Tensor],
    constants: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    d_output: Tensor,
    d_state: Tensor,
    wanted: list[bool],
    options: Any,
    backend: str,
) -> list[Tensor]:
    kernel = Kernel(recursion, Options(*options), state.dtype, tuple(wanted))
    d_inputs = allocate_gradients(inputs, wanted, lengths)
    operands = (inputs, constants, state, lengths, d_output, d_state, d_inputs)
    return [*d_inputs, *_launcher(backend).backward(kernel, *operands)]


def _fake_backward(
    inputs: list[Tensor],
    constants: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    d_output: Tensor,
    d_state: Tensor,
    wanted: list[bool],
    options: Any,
    backend: str,
) -> list[Tensor]:
    d_constants = state.new_empty(state.shape[0], *constants.shape[1:])
    return [
        *allocate_gradients(inputs, wanted, lengths),
        d_constants,
        state.new_empty(state.shape),
    ]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    streams, constants, state, lengths, ctx.options, ctx.backend = inputs
    ctx.save_for_backward(*streams, constants, state, lengths)
    ctx.wanted = [tensor.requires_grad for tensor in (*streams, constants)]


def _differentiate(name: str, ctx: Any, d_output: Tensor, d_state: Tensor) -> tuple[Any, ...]:
    *inputs, constants, state, lengths = ctx.saved_tensors
    *d_inputs, d_constants, d_state = getattr(torch.ops.torch_bf, f"{name}_backward")(
        inputs, constants, state, lengths, d_output, d_state, ctx.wanted, ctx.options, ctx.backend
    )
    gradients = [
        d_inputs.pop(0).sum_to_size(tensor.shape) if want else None
        for tensor, want in zip(inputs, ctx.wanted, strict=False)
    ]
    return gradients, d_constants.sum_to_size(constants.shape), d_state, None, None, None


def _refuse_second_derivative(ctx: Any, *gradients: Any) -> None:
    raise RuntimeError(
        "the fused kernels have no second derivative; build the module with backend='torch'"
    )


def _register(recursion: Recursion) -> None:
    # torch.library.custom_op would import the compiler stack, for seconds, on the first call.
    name, back = recursion.name, f"{recursion.name}_backward"
    gradients = "Tensor d_output, Tensor d_state, bool[] wanted"
    _library.define(f"{name}({_OPERANDS}, {_CHOICES}) -> (Tensor, Tensor)")
    _library.define(f"{back}({_OPERANDS}, {gradients}, {_CHOICES}) -> Tensor[]")
    _library.impl(name, functools.partial(forward, recursion), "CompositeExplicitAutograd")
    _library.impl(back, functools.partial(_backward, recursion), "CompositeExplicitAutograd")
    fake, differentiate = (
        functools.partial(_fake_forward, recursion),
        functools.partial(_differentiate, name),
    )
    torch.library.register_fake(f"torch_bf::{name}", fake, lib=_library)
    torch.library.register_fake(f"torch_bf::{back}", _fake_backward, lib=_library)
    torch.library.register_autograd(
        f"torch_bf::{name}", differentiate, setup_context=_save, lib=_library
    )
    torch.library.register_autograd(f"torch_bf::{back}", _refuse_second_derivative, lib=_library)


for _recursion in RECURSIONS.values():
    _register(_recursion)
