"""Compile steps to machine code with Numba's LLVM, and keep the code on disk."""

import functools
import hashlib
import logging
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import torch
from numba.core.compiler_lock import global_compiler_lock

from torch_bf.ops.caching import cached_code
from torch_bf.ops.cpu.codegen import FunctionWriter, Target
from torch_bf.ops.fused.program import Kernel, Trace
from torch_bf.ops.packing import total_size

logger = logging.getLogger("torch_bf")

# Beyond this many operations, register allocation takes longer than it can pay back.
OPTIMISED_OPERATIONS = 50_000
_SOURCES = ("recursion.py", "packing.py", "recursions/*.py", "fused/*.py", "cpu/*.py")
_engines: list[llvm.ExecutionEngine] = []  # They own the code, so they live as long as the process.


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot read them on every platform.
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


@functools.cache
def target_for(dtype: torch.dtype) -> Target:
    triple, _, features = _host()
    flags = features.split(",")
    register_bits = 512 if "+avx512f" in flags else 256 if "+avx" in flags else 128
    bits = torch.finfo(dtype).bits
    return Target(bits, register_bits // bits, triple.startswith("x86_64"))


def _machine(optimise: bool) -> llvm.TargetMachine:
    triple, cpu, features = _host()
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features, opt=2 if optimise else 0, codemodel="jitdefault", jit=True
    )


@functools.cache
def _generator_digest() -> str:
    """Changes with any source file that could change a kernel."""
    digest = hashlib.sha256(f"{llvmlite.__version__}{_host()}".encode())
    for path in sorted(path for name in _SOURCES for path in Path(__file__).parents[1].glob(name)):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _generate(kernel: Kernel) -> bytes:
    logger.info("Compiling the %s. It is cached for later runs.", kernel)
    trace = Trace(kernel)
    if kernel.wanted:
        programs = {"advance": trace.advance(), "adjoint": trace.adjoint()}
    else:
        programs = {"forward": trace.forward()}
    target, constants = target_for(kernel.dtype), total_size(trace.layout.constants)
    functions, declarations, operations = [], set(), 0
    for name, program in programs.items():
        first_gradient = trace.output_stream + 1
        writer = FunctionWriter(program, target, constants, name == "adjoint", first_gradient)
        functions.append(writer.write(name))
        declarations |= writer.declarations
        operations += writer.count
    module = llvm.parse_assembly("\n".join([*functions, *sorted(declarations)]))
    machine = _machine(optimise=operations < OPTIMISED_OPERATIONS)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return machine.emit_object(module)


def _object_code(kernel: Kernel) -> bytes:
    key = f"{_generator_digest()}{kernel.options}{kernel.dtype}{kernel.wanted}"
    return cached_code(kernel.recursion.name, key, lambda: _generate(kernel))


@functools.cache
def step_addresses(kernel: Kernel) -> tuple[int, ...]:
    """``(forward,)``, or ``(advance, adjoint)`` for a backward kernel."""
    with global_compiler_lock:
        code = _object_code(kernel)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(optimise=False))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append(engine)
        names = ("advance", "adjoint") if kernel.wanted else ("forward",)
        return tuple(engine.get_function_address(name) for name in names)
