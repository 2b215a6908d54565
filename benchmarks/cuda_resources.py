"""Registers, spills and compile times of the CUDA kernels in float32. It needs no GPU.

python -m benchmarks.cuda_resources 2,4,8,16 80,90 [KERNEL ...]
"""

import collections
import re
import sys
import time

import torch

from torch_bf.ops.cuda import clustering, compiler, prediction
from torch_bf.ops.cuda.codegen import recursion_source
from torch_bf.ops.fused.program import Kernel
from torch_bf.ops.recursion import MASKED, Options
from torch_bf.ops.recursions import RECURSIONS

COLUMNS = (
    "Mics",
    "Kernel",
    "Target",
    "Pass",
    "Registers",
    "Spilled bytes",
    "Shared bytes",
    "Seconds",
)
# Of one thread. The stack holds spilled registers, and arrays that could not be kept in registers.
Resources = collections.namedtuple("Resources", "registers stack_bytes")
VARIANTS = {
    "SCM": ("scm", {}),
    "Mod-PMWF": ("pmwf", {}),
    "GEV-MVDR": ("gev_mvdr", {}),
    "UR-MWF": ("ur_mwf", {}),
    "Mod-PMWF, mask": ("pmwf", {"masked_noise": True}),
    "GEV-MVDR, mask": ("gev_mvdr", {"masked_noise": True}),
    "UR-MWF, mask": ("ur_mwf", {"masked_noise": True}),
    "SDW-MWF, masks": ("sdw_mwf", {"masked_noise": True, "speech": MASKED}),
    "Hybrid": ("hybrid_mwf", {}),
    "Tracker": ("presence", {}),
    "Live filter": ("guided_mwf", {"masked_noise": True}),
    "Segment filter": ("guided_weights", {}),
    "ISCE": ("ice", {}),
}


def resources(source, architecture):
    """As the assembler reports them."""
    log = compiler.compiled(source, architecture, "--ptxas-options=--verbose", "--no-cache")[1]
    (registers,), stacks = re.findall(r"Used (\d+) reg", log), re.findall(r"(\d+) bytes stack", log)
    return Resources(int(registers), max(map(int, stacks)))


def recursion_sources(name, options):
    """By pass. The backward one has every gradient."""
    kernel, layout = (
        Kernel(RECURSIONS[name], options, torch.float32),
        RECURSIONS[name].layout(options),
    )
    kinds = ("forward", "checkpoint", *["summarise"] * layout.linear)
    wanted = (True,) * (2 + options.apply_to + len(layout.settings))
    backward = recursion_source(kernel._replace(wanted=wanted), "backward")
    return {**{kind: recursion_source(kernel, kind) for kind in kinds}, "backward": backward}


def sources(label, channels):
    if label == "WPE":
        return {"10 taps": prediction.plan(channels, 10, torch.complex64, 163 * 1024).source}
    if label == "cACGMM":
        return {"4 classes": clustering.source(channels, 4, torch.complex64)}
    name, options = VARIANTS[label]
    return recursion_sources(name, Options(channels, **options))


def main(channel_counts, architectures, *labels):
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    for channels in map(int, channel_counts.split(",")):
        for label in labels or (*VARIANTS, "WPE", "cACGMM"):
            for target in map(int, architectures.split(",")):
                for kind, source in sources(label, channels).items():
                    start = time.perf_counter()
                    cells = [*resources(source, target), source.shared_bytes]
                    cells.append(f"{time.perf_counter() - start:.1f}")
                    row = [channels, label, f"sm_{target}", kind, *cells]
                    print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
