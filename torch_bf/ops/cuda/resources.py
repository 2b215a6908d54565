"""Compile the Triton kernels without a GPU, and read their use of one from the binaries."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.experimental.gluon._runtime import GluonASTSource

from torch_bf.ops.cuda.codegen import compiler_options, triton_kernel
from torch_bf.ops.fused.program import Kernel, Trace
from torch_bf.ops.recursion import Options
from torch_bf.ops.recursions import RECURSIONS

ARCHITECTURES = (80, 90, 120)


class Resources(NamedTuple):
    """The last four count one frame's work: the longest loop that holds no other."""

    registers: int
    spill_bytes: int
    barriers: int
    instructions: int
    spill_instructions: int
    spill_traffic: int  # Bytes.
    memory_instructions: int  # The other loads and stores.


def kinds(name: str, options: Options) -> tuple[str, ...]:
    linear = RECURSIONS[name].layout(options).linear
    return ("forward", "backward", "checkpoint", *(["summarise"] if linear else []))


def compile_ahead(
    name: str, options: Options, kind: str, architecture: int | str, gradients: bool = True
) -> bytes:
    """The binary of a float32 kernel, as a launch builds it. An AMD target is named, as gfx942.

    A backward kernel has every gradient, or else the state's alone.
    """
    recursion = RECURSIONS[name]
    inputs = 1 + options.apply_to + len(recursion.layout(options).settings)
    wanted = (gradients,) * (inputs + 1) * (kind == "backward")
    kernel, nvidia = (
        Kernel(recursion, options, torch.float32, wanted),
        isinstance(architecture, int),
    )
    warp = 64 if str(architecture).startswith("gfx9") else 32
    function = triton_kernel(kernel, kind, False, warp)
    words = {"lengths", *(f"s{stream}" for stream in Trace(kernel).complex_streams())}
    signature = {
        p.name: p.annotation_type or ("*i64" if p.name in words else "*fp32")
        for p in function.params
    }
    target = GPUTarget("cuda" if nvidia else "hip", architecture, warp)
    choices = compiler_options(recursion.layout(options), target.backend)
    built = triton.compile(GluonASTSource(function, signature), target, choices)
    return built.asm["cubin" if nvidia else "hsaco"]


def _frame_loop(listing: str) -> list[str]:
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+([^;]*);", listing)
    code = {int(address, 16): text for address, text in lines}
    jumps = [(re.search(r"\bBRA\b.*0x([0-9a-f]+)", text), at) for at, text in code.items()]
    loops = [(int(jump[1], 16), at) for jump, at in jumps if jump and int(jump[1], 16) < at]
    inner = [a for a in loops if not any(b != a and a[0] <= b[0] and b[1] <= a[1] for b in loops)]
    start, stop = max(inner, key=lambda loop: loop[1] - loop[0])
    return [text for at, text in code.items() if start <= at <= stop]


def read_resources(binary: bytes) -> Resources:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(binary)
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", "-sass", str(path)]
        listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    usage = {key: int(count) for key, count in re.findall(r"\b(REG|STACK):(\d+)", listing)}
    if "EXIT" not in listing:
        raise RuntimeError(f"cuobjdump listed no instructions: {listing[:200]!r}")
    loop = _frame_loop(listing)
    spills = [text for text in loop if re.search(r"\b(LDL|STL)\b", text)]
    return Resources(
        *(
            usage["REG"],
            usage["STACK"],
            len(re.findall(r"\bBAR\.", listing)),
            len(loop),
            len(spills),
        ),
        sum(16 if ".128" in text else 8 if ".64" in text else 4 for text in spills),
        sum(bool(re.search(r"\b(LDG|STG)\b", text)) for text in loop),
    )
