"""Mask-driven Mod-PMWF with Φv factorised each frame, as shipped, against an O(M²) inverse update.

The rival is Sherman-Morrison, kept exactly Hermitian and compiled by the same generator. It is
given every advantage: no loading, which would need a second update, and no checks for singularity.
"""

import functools
import os
import tempfile

import torch

from torch_bf import ModPMWF
from torch_bf.lightning import timing
from torch_bf.ops import library
from torch_bf.ops.packing import pack
from torch_bf.ops.recursion import Layout, Options, Recursion
from torch_bf.ops.recursions import common

BETA, ALPHA = 0.85, 0.98


def layout(options):
    state = dict.fromkeys(("inverse", "speech"), common.hermitian(options))
    return Layout(("mask",), {}, state, options.channels, linear=False, factorises=False)


def step(f):
    rate = (1 - ALPHA) * f.setting("mask")
    product = f.previous("inverse") @ f.x
    shrink = 1 / (1 - rate + rate * f.inner(f.x, product))
    inverse = f.accumulate_outer("inverse", 1 / (1 - rate), -rate * shrink / (1 - rate), product)
    speech = f.accumulate_outer("speech", BETA, 1 - BETA, f.x)
    y = speech @ (product * (shrink / f.inner(inverse, speech)))
    return y * common.limiter(f, y)


RIVAL = Recursion("sherman_morrison", layout, step)


def updated(x, mask):
    options, zero = Options(x.shape[1]), x.real.new_zeros(len(x), x.shape[2])
    state = pack(layout(options).state, {"inverse": torch.eye(x.shape[1], dtype=x.dtype)}, zero)
    return library.forward(
        RIVAL, [x, mask[:, None]], pack({}, {}, zero), state, None, options, "numba"
    )[0]


def main():
    print(
        "| Mics | Factorising / updating, time | Share of output not finite after a "
        "microphone dies |\n|---|---|---|"
    )
    for channels in (2, 4, 8, 16):
        x, mask = (
            torch.randn(4, channels, 2000, 161, dtype=torch.complex64).mT,
            torch.rand(4, 2000, 161).mT,
        )
        runs = {"updating": updated, "factorising": lambda x, m: ModPMWF()(x, noise_mask=m)}
        entries = {
            n: timing.Contestant(functools.partial(r, x, mask), 40, slice(1800, None))
            for n, r in runs.items()
        }
        ratio = timing.race(entries, x.device, 5)[1]["ratio"]
        dead = torch.randn(1, channels, 16, 12000, dtype=torch.complex64)
        dead[:, 0, :, 100:] = 0
        lost = [
            f"{n} {1 - r(dead, torch.ones(1, 16, 12000)).isfinite().float().mean():.0%}"
            for n, r in runs.items()
        ]
        print(f"| {channels} | {ratio:.2f} | {', '.join(lost)} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["TORCH_BF_CACHE"]:
        main()
