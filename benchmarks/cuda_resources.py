"""Registers, spilled bytes and barriers of the Triton kernels, read from their binaries.

python benchmarks/cuda_resources.py 2,4,8,16 80,90,120
"""

import sys

import torch

from torch_bf.ops import dispatch
from torch_bf.ops.cuda import resources
from torch_bf.ops.recursion import MASKED, Options

KINDS = ("forward", "backward", "checkpoint", "summarise")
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
    "ISCE": ("ice", {}),
}


def main(channel_counts: str, architectures: str) -> None:
    print("| Mics | Kernel | Target |", " | ".join(KINDS), "|\n" + "|---" * 7 + "|")
    for channels in map(int, channel_counts.split(",")):
        for label, (name, choices) in VARIANTS.items():
            options = Options(channels, **choices)
            if dispatch.obstacle("triton", name, options, torch.device("cuda")):
                continue
            for target in map(int, architectures.split(",")):
                found = {
                    k: resources.read_resources(resources.compile_ahead(name, options, k, target))
                    for k in resources.kinds(name, options)
                }
                cells = ["{} / {} / {}".format(*found[k]) if k in found else "–" for k in KINDS]
                print(f"| {channels} | {label} | sm_{target} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
