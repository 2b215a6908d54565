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

from torch_bf.ops.cuda.codegen import triton_kernel
from torch_bf.ops.fused.program import Kernel
from torch_bf.ops.recursion import Options
from torch_bf.ops.recursions import RECURSIONS

ARCHITECTURES = (80, 90, 120)


class Resources(NamedTuple):
    registers: int
    spill_bytes: int
    barriers: int


def kinds(name: str, options: Options) -> tuple[str, ...]:
    linear = RECURSIONS[name].layout(options).linear
    return ("forward", "backward", "checkpoint", *(["summarise"] if linear else []))


def compile_ahead(name: str, options: Options, kind: str, architecture: int) -> bytes:
    """The binary of a float32 kernel, a backward one with every gradient, as a launch builds it."""
    recursion = RECURSIONS[name]
    inputs = 1 + options.apply_to + len(recursion.layout(options).settings)
    kernel = Kernel(
        recursion, options, torch.float32, (True,) * (inputs + 1) * (kind == "backward")
    )
    function = triton_kernel(kernel, kind, False)
    signature = {p.name: p.annotation_type or "*fp32" for p in function.params}
    source = GluonASTSource(function, {**signature, "lengths": "*i64"})
    target = GPUTarget("cuda", architecture, 32)
    return triton.compile(source, target=target, options={"num_warps": 1}).asm["cubin"]


def read_resources(binary: bytes) -> Resources:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(binary)
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", "-sass", str(path)]
        listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    usage = {key: int(count) for key, count in re.findall(r"\b(REG|STACK):(\d+)", listing)}
    if "EXIT" not in listing:
        raise RuntimeError(f"cuobjdump listed no instructions: {listing[:200]!r}")
    return Resources(usage["REG"], usage["STACK"], len(re.findall(r"\bBAR\.", listing)))
