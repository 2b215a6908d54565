"""Each recursion as a custom op, ``torch.ops.torch_bf.<name>``, with a fused backward op."""

import functools
import importlib
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torch_bf.ops.allocation import allocate_gradients, allocate_output
from torch_bf.ops.fused.program import Kernel
from torch_bf.ops.recursion import Operands, Options, Recursion
from torch_bf.ops.recursions import RECURSIONS

_OPERANDS = "Tensor[] inputs, Tensor constants, Tensor state, Tensor? lengths"
_CHOICES = "int[] options, str backend"
_library = torch.library.Library("torch_bf", "DEF")


def _launcher(backend: str) -> ModuleType:
    # Importing Numba takes long, so each backend waits for its first use.
    return importlib.import_module(f"torch_bf.ops.{'cpu' if backend == 'numba' else 'cuda'}.launch")


def forward(recursion: Recursion, *arguments: Any) -> tuple[Tensor, Tensor]:
    operands, (options, backend) = Operands(*arguments[:4]), arguments[4:]
    kernel = Kernel(recursion, Options(*options), operands.state.dtype)
    output = allocate_output(recursion, kernel.options, operands.inputs[0], operands.lengths)
    return output, _launcher(backend).forward(kernel, operands, output)


def _fake_forward(recursion: Recursion, *arguments: Any) -> tuple[Tensor, Tensor]:
    inputs, _, state, lengths, options, _ = arguments
    output = allocate_output(recursion, Options(*options), inputs[0], lengths)
    return output, state.new_empty(state.shape)


def _backward(recursion: Recursion, *arguments: Any) -> list[Tensor]:
    operands = Operands(*arguments[:4])
    d_output, d_state, wanted, options, backend = arguments[4:]
    kernel = Kernel(recursion, Options(*options), d_state.dtype, tuple(wanted))
    d_inputs = allocate_gradients(operands.inputs, wanted, operands.lengths)
    return [*d_inputs, *_launcher(backend).backward(kernel, operands, d_output, d_state, d_inputs)]


def _fake_backward(*arguments: Any) -> list[Tensor]:
    inputs, constants, state, lengths, _, _, wanted, _, _ = arguments
    d_inputs = allocate_gradients(inputs, wanted, lengths)
    d_constants = state.new_empty(state.shape[0], *constants.shape[1:])
    return [*d_inputs, d_constants, state.new_empty(state.shape)]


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
    fake = functools.partial(_fake_forward, recursion)
    differentiate = functools.partial(_differentiate, name)
    torch.library.register_fake(f"torch_bf::{name}", fake, lib=_library)
    torch.library.register_fake(f"torch_bf::{back}", _fake_backward, lib=_library)
    torch.library.register_autograd(
        f"torch_bf::{name}", differentiate, setup_context=_save, lib=_library
    )
    torch.library.register_autograd(f"torch_bf::{back}", _refuse_second_derivative, lib=_library)


for _recursion in RECURSIONS.values():
    _register(_recursion)
