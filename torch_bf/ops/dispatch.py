"""Choose the backend for a call, and run a recursion on it."""

import functools
import importlib.util
import logging
import os
from collections.abc import Callable

import torch
from torch import Tensor

from torch_bf.ops import library, portable  # noqa: F401 (it registers the ops)
from torch_bf.ops.allocation import allocate_output
from torch_bf.ops.fused.program import Kernel
from torch_bf.ops.recursion import EXACT, Options
from torch_bf.ops.recursions import RECURSIONS
from torch_bf.ops.transforms import is_transformed
from torch_bf.precision import constant_when_compiled

logger = logging.getLogger("torch_bf")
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
    if is_transformed():
        return "it has no rule for vmap, torch.func or forward-mode differentiation"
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


@functools.cache
def _warn_once(message: str) -> None:
    logger.warning("%s", message)


@constant_when_compiled
def _tell(name: str, device: str, instead: str, reason: str) -> None:
    _warn_once(f"On {device}, {name} runs on {instead}. Its fused kernel cannot serve: {reason}.")


def choose_backend(backend: str, name: str, options: Options, device: torch.device) -> str:
    """From sizes alone. ``"numba"`` for another device means that the tensors visit the CPU."""
    if backend == "torch":
        return backend
    fused = backend if backend != "auto" else "triton" if device.type == "cuda" else "numba"
    reason = obstacle(fused, name, options, device)
    if reason is None:
        return fused
    if backend != "auto":
        raise ValueError(f"backend={backend!r} cannot run this: {reason}. Use 'auto' or 'torch'.")
    if device.type == "meta":
        return "torch"
    # The portable backend takes these frame by frame, at hundreds of launches each.
    stepwise = not RECURSIONS[name].layout(options).linear
    if stepwise and obstacle("numba", name, options, torch.device("cpu")) is None:
        _tell(name, device.type, "the CPU's kernels", reason)
        return "numba"
    _tell(name, device.type, "the slower portable backend", reason)
    return "torch"


@constant_when_compiled
def _triton_works(device: str) -> bool:
    from torch_bf.ops.cuda import probe

    if device != "cpu" and (
        not torch.cuda.is_available() or torch.cuda.is_current_stream_capturing()
    ):
        return True  # The tensors are fake, or a CUDA graph is being recorded: nothing may run now.
    return probe.failure(torch.device(device)) is None


def backend_for(backend: str, name: str, options: Options, x: Tensor) -> str:
    """:func:`choose_backend`, but ``"auto"`` takes Triton only where it has been seen to work."""
    chosen = choose_backend(backend, name, options, x.device)
    untested = chosen == "triton" and backend == "auto"
    return "torch" if untested and not _triton_works(str(x.device)) else chosen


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
    if backend == "numba" and x.device.type != "cpu":
        *moved, constants, state = (tensor.cpu() for tensor in (*inputs, constants, state))
        lengths = None if lengths is None else lengths.cpu()
        output, state = run(name, options, backend, moved, constants, state, lengths)
        return output.to(x.device), state.to(x.device)
    operation = getattr(torch.ops.torch_bf, name)
    return operation(inputs, constants, state, lengths, [int(v) for v in options], backend)


class Resident:
    """:func:`run` on chunk after chunk without gradients, keeping the state itself.

    An output is valid until the next call. A copy goes its own way.
    """

    def __init__(
        self, name: str, options: Options, backend: str, constants: Tensor, state: Tensor
    ) -> None:
        self._choice, self._constants = (name, options, backend), constants
        self._state = state.clone(memory_format=torch.contiguous_format)
        self._kernel: Callable[[list[Tensor]], Tensor] | None = None
        if backend == "numba" and state.is_cpu:
            from torch_bf.ops.cpu.launch import Repeated

            kernel = Kernel(RECURSIONS[name], options, state.dtype)
            self._kernel = Repeated(kernel, constants, self._state)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """The kernel holds addresses, so it is built anew."""
        return Resident, (*self._choice, self._constants, self._state)

    def __call__(self, inputs: list[Tensor]) -> Tensor:
        if self._kernel is not None:
            return self._kernel(inputs)
        output, self._state = run(*self._choice, inputs, self._constants, self._state, None)
        return output
