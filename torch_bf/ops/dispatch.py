"""Choose the backend for a call, and run a recursion on it."""

import importlib.util
import os
from collections.abc import Callable

import torch
from torch import Tensor

from torch_bf.ops import library, portable  # noqa: F401 (it registers the ops)
from torch_bf.ops.allocation import allocate_output
from torch_bf.ops.fused.program import Kernel
from torch_bf.ops.recursion import EXACT, Options
from torch_bf.ops.recursions import RECURSIONS

BACKENDS = ("auto", "numba", "triton", "torch")
# Kernels are unrolled, so compile time bounds their size. Keys: (backend, factorises each frame).
MOST_CHANNELS = {
    ("numba", False): 64,
    ("numba", True): 32,
    ("triton", False): 16,
    ("triton", True): 8,
}
# The same bound on channels² × repeats, for power iterations and ICE's sources.
MOST_REPEATED_ENTRIES = {"numba": 16384, "triton": 512}
_HAS_TRITON = importlib.util.find_spec("triton") is not None


def obstacle(backend: str, name: str, options: Options, device: torch.device) -> str | None:
    """Why a fused backend cannot serve this call, if it cannot."""
    if backend == "numba" and device.type != "cpu":
        return f"it runs on CPU tensors, and the input is on {device}"
    if backend == "triton" and not _HAS_TRITON:
        return "Triton is not installed"
    if backend == "triton" and device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        return f"it needs CUDA tensors or TRITON_INTERPRET=1, and the input is on {device}"
    if options.iterations == EXACT:
        return "the exact eigenvector (iterations=None) has no fused kernel"
    most = MOST_CHANNELS[backend, RECURSIONS[name].layout(options).factorises]
    if options.channels > most:
        return (
            f"its {name} kernel serves up to {most} channels, and the input has {options.channels}"
        )
    repeats = max(options.iterations, options.sources)
    most = MOST_REPEATED_ENTRIES[backend] // options.channels**2
    if repeats > most:
        return (
            f"at {options.channels} channels it serves {most} iterations or sources, not {repeats}"
        )
    return None


def choose_backend(backend: str, name: str, options: Options, device: torch.device) -> str:
    if backend == "torch":
        return backend
    fused = backend if backend != "auto" else "triton" if device.type == "cuda" else "numba"
    reason = obstacle(fused, name, options, device)
    if reason is not None and backend != "auto":
        raise ValueError(f"backend={backend!r} cannot run this: {reason}. Use 'auto' or 'torch'.")
    return fused if reason is None else "torch"


def run(
    name: str,
    options: Options,
    backend: str,
    inputs: list[Tensor],
    constants: Tensor,
    state: Tensor,
    lengths: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The output, ``(batch, rows, freq, time)``, and the last state. The backend is chosen."""
    recursion, x = RECURSIONS[name], inputs[0]
    if x.numel() == 0:
        return allocate_output(recursion, options, x, lengths), state
    if backend == "torch":
        return portable.run(recursion, options, inputs, constants, state, lengths)
    operation = getattr(torch.ops.torch_bf, name)
    return operation(inputs, constants, state, lengths, [int(v) for v in options], backend)


def resident(
    name: str, options: Options, backend: str, constants: Tensor, state: Tensor
) -> Callable[[list[Tensor]], Tensor]:
    """:func:`run` on chunk after chunk without gradients, keeping the state itself."""
    if backend == "numba":
        from torch_bf.ops.cpu.launch import Resident

        return Resident(Kernel(RECURSIONS[name], options, state.dtype), constants, state)

    def advance(inputs: list[Tensor]) -> Tensor:
        nonlocal state
        output, state = run(name, options, backend, inputs, constants, state, None)
        return output

    return advance
