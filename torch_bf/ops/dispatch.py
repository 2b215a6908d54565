"""Choose the backend for a call, and run a recursion on it."""

import functools
import logging
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_bf.ops import library, portable  # noqa: F401 (it registers the ops)
from torch_bf.ops.allocation import allocate_output
from torch_bf.ops.cuda import one_pass
from torch_bf.ops.fused.program import Kernel
from torch_bf.ops.in_place import carried
from torch_bf.ops.recursion import EXACT, Operands, Options
from torch_bf.ops.recursions import RECURSIONS
from torch_bf.ops.transforms import is_recorded, is_transformed
from torch_bf.precision import constant_when_compiled

logger = logging.getLogger("torch_bf")
BACKENDS = ("auto", "numba", "cuda", "torch")
# Kernels are unrolled, so compile time bounds their size. Keys: (backend, factorises each frame).
MOST_CHANNELS = {("numba", False): 64, ("numba", True): 32}
MOST_CHANNELS |= {("cuda", False): 16, ("cuda", True): 8}
# The same bound on channels² × repeats, for power iterations and ICE's sources.
MOST_REPEATED_ENTRIES = {"numba": 16384, "cuda": 512}


def device_kind(x: Tensor) -> str:
    return "cuda" if x.is_cuda else x.device.type


def misplaced(backend: str, device: str) -> str | None:
    """Why a fused backend can serve no call on this kind of device just now, if it cannot."""
    home = "cpu" if backend == "numba" else "cuda"
    if device != home:
        return f"it needs {home.upper()} tensors, and the input is on {device}"
    if is_transformed():
        return "it has no rule for vmap, torch.func or forward-mode differentiation"
    return None


def obstacle(backend: str, name: str, options: Options, device: str) -> str | None:
    """Why a fused backend cannot serve this recursion, if it cannot."""
    if reason := misplaced(backend, device):
        return reason
    if options.iterations == EXACT:
        return "the exact eigenvector (iterations=None) has no fused kernel"
    layout = RECURSIONS[name].layout(options)
    # It is a factorisation's backward pass that takes minutes, and a lone solve can avoid its own.
    most = MOST_CHANNELS[backend, layout.factorises and (backend != "cuda" or bool(layout.state))]
    if options.channels > most:
        found = f"the input has {options.channels}"
        return f"its {name} kernel serves up to {most} channels, and {found}"
    repeats = max(options.iterations, options.sources)
    most = MOST_REPEATED_ENTRIES[backend] // options.channels**2
    if repeats > most:
        served = f"{most} iterations or sources"
        return f"at {options.channels} channels it serves {served}, not {repeats}"
    return None


@functools.cache
def _warn_once(message: str) -> None:
    logger.warning("%s", message)


@constant_when_compiled
def _tell(name: str, device: str, instead: str, reason: str) -> None:
    _warn_once(f"On {device}, {name} runs on {instead}. Its fused kernel cannot serve: {reason}.")


def _chosen(backend: str, name: str, x: Tensor, why_not: Callable[[str], str | None]) -> str:
    """The fused backend for x's device or ``"torch"``. A named one runs or raises."""
    if backend == "torch" or (backend == "auto" and x.is_meta):
        return "torch"
    fused = backend if backend != "auto" else "cuda" if x.is_cuda else "numba"
    reason = why_not(fused)
    if backend != "auto" and reason is not None:
        raise ValueError(f"backend={backend!r} cannot run this: {reason}. Use 'auto' or 'torch'.")
    if reason is not None:
        _tell(name, device_kind(x), "the slower portable backend", reason)
        return "torch"
    is_untested = backend == "auto" and fused == "cuda"
    return "torch" if is_untested and not _cuda_works(str(x.device)) else fused


@constant_when_compiled
def _cuda_works(device: str) -> bool:
    from torch_bf.ops.cuda import probe

    may_run = torch.cuda.is_available() and not torch.cuda.is_current_stream_capturing()
    if device != "cpu" and not may_run:
        return True  # The tensors are fake, or a CUDA graph is being recorded: nothing may run now.
    return probe.failure(torch.device(device)) is None


def backend_for(backend: str, name: str, options: Options, x: Tensor) -> str:
    """For a recursion. ``"numba"`` off the CPU means that the tensors visit the CPU."""
    device = device_kind(x)
    # The portable backend takes these frame by frame, at hundreds of launches each.
    is_stepwise = not RECURSIONS[name].layout(options).linear
    if backend == "auto" and is_stepwise and device not in ("cpu", "meta"):
        reason = obstacle("cuda", name, options, device)
        if reason and not obstacle("numba", name, options, "cpu"):
            _tell(name, device, "the CPU's kernels", reason)
            return "numba"
    return _chosen(backend, name, x, lambda fused: obstacle(fused, name, options, device))


def backend_per_bin(backend: str, name: str, x: Tensor, too_large: Callable[[], str | None]) -> str:
    """For WPE and the cACGMM. ``too_large`` says why the CUDA kernel cannot hold this call."""
    is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    is_fake_cpu = not x.is_cuda and type(x) not in (Tensor, torch.nn.Parameter)
    if is_traced or is_fake_cpu or (backend == "auto" and is_transformed()):
        return "torch"

    def why_not(fused: str) -> str | None:
        return misplaced(fused, device_kind(x)) or (too_large() if fused == "cuda" else None)

    return _chosen(backend, name, x, why_not)


def is_bare_cuda(*tensors: Tensor) -> bool:
    """Whether a CUDA kernel with no gradient may take the place of torch's ops on these."""
    if not tensors[0].is_cuda or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    is_wide_enough = tensors[0].dtype.to_real() in (torch.float32, torch.float64)
    serves = is_wide_enough and not is_recorded(*tensors) and not is_transformed()
    return serves and _cuda_works(str(tensors[0].device))


def scan(keep: Tensor, increment: Tensor, start: Tensor) -> Tensor:
    """:func:`torch_bf.ops.portable.scan`, which a GPU does in one launch."""
    is_fused = is_bare_cuda(increment, keep, start)
    return (one_pass.scan if is_fused else portable.scan)(keep, increment, start)


def run(name: str, options: Options, backend: str, operands: Operands) -> tuple[Tensor, Tensor]:
    """The output, ``(batch, rows, freq, time)``, and the last state. The backend is chosen."""
    recursion, x = RECURSIONS[name], operands.inputs[0]
    if x.numel() == 0:
        return allocate_output(recursion, options, x, operands.lengths), operands.state
    if backend == "torch":
        return portable.run(recursion, options, operands)
    if backend == "numba" and x.device.type != "cpu":
        output, state = run(name, options, backend, tree_map_only(Tensor, Tensor.cpu, operands))
        return output.to(x.device), state.to(x.device)
    return getattr(torch.ops.torch_bf, name)(*operands, [int(v) for v in options], backend)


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
        output, state = run(*self._choice, Operands(inputs, self._constants, self._state))
        self._state = carried(self._state, state)
        return output
