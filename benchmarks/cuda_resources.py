"""Registers, instructions and spills of the Triton kernels, read from their binaries.

python benchmarks/cuda_resources.py 2,4,8,16 80,90,120 [KERNEL ...]
"""

import sys

import torch

from torch_bf.ops import dispatch
from torch_bf.ops.cuda import resources
from torch_bf.ops.recursion import MASKED, Options

COLUMNS = ("Mics", "Kernel", "Target", "Pass", "Registers", "Stack bytes", "Barriers")
COLUMNS += ("Instructions", "Spill instructions", "Spilled bytes", "Other loads and stores")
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
    "ISCE": ("ice", {}),
}


def main(channel_counts: str, architectures: str, *labels: str) -> None:
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    for channels in map(int, channel_counts.split(",")):
        for label in labels or VARIANTS:
            name, options = VARIANTS[label][0], Options(channels, **VARIANTS[label][1])
            if dispatch.obstacle("triton", name, options, torch.device("cuda")):
                continue
            for target in map(int, architectures.split(",")):
                for kind in resources.kinds(name, options):
                    binary = resources.compile_ahead(name, options, kind, target)
                    cells = [
                        channels,
                        label,
                        f"sm_{target}",
                        kind,
                        *resources.read_resources(binary),
                    ]
                    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
