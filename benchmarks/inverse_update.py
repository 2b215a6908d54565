"""Mask-driven Mod-PMWF with Φv factorised each frame, as shipped, against an O(M²) inverse update.

The rivals use Sherman-Morrison, kept exactly Hermitian and compiled by the same generator. One has
no loading; the other loads one diagonal entry per frame in turn, by a second update. Neither pays
for the scaling and the checks for singularity that the shipped kernel makes.
"""

import functools
import os
import tempfile

import torch

from torch_bf import ModPMWF
from torch_bf.benchmarking import timing
from torch_bf.modules.base import LOADING
from torch_bf.ops import library
from torch_bf.ops.fused.matrix import Matrix
from torch_bf.ops.packing import pack
from torch_bf.ops.recursion import Layout, Options, Recursion, Slot
from torch_bf.ops.recursions import common

BETA, ALPHA = 0.85, 0.98


def layout(options):
    state = dict.fromkeys(("inverse", "speech"), common.hermitian(options))
    state |= {"trace": Slot(), "turn": Slot("matrix", options.channels)}
    return Layout(("mask",), {}, state, options.channels, linear=False, factorises=False)


def add_rank_one(f, inverse, keep, gain, vector):
    """The inverse of ``keep · Φ + gain · v vᴴ``, from that of Φ, and its product with v."""
    product = inverse @ vector
    shrink = 1 / (keep + gain * f.inner(vector, product))
    outer = (product * (gain * shrink / keep)) @ product.mH
    rows = (inverse * (1 / keep) - outer).rows
    return Matrix.hermitian(len(rows), lambda i, j: rows[i][j]), product * shrink


def step(f, loaded):
    rate, inverse, turn = (1 - ALPHA) * f.setting("mask"), f.previous("inverse"), f.previous("turn")
    trace = f.accumulate("trace", 1 - rate, rate * f.power(f.x))
    if loaded:
        inverse = add_rank_one(f, inverse, 1.0, rate * LOADING * trace, turn)[0]
    inverse, whitened = add_rank_one(f, inverse, 1 - rate, rate, f.x)
    f.carry("turn", Matrix(turn.rows[1:] + turn.rows[:1]))
    f.carry("inverse", inverse)
    speech = f.accumulate_outer("speech", BETA, 1 - BETA, f.x)
    y = speech @ (whitened * (1 / f.inner(inverse, speech)))
    return y * common.limiter(f, y)


def updated(recursion, x, mask):
    options, zero = Options(x.shape[1]), x.real.new_zeros(len(x), x.shape[2])
    identity = torch.eye(x.shape[1], dtype=x.dtype)
    state = pack(layout(options).state, {"inverse": identity, "turn": identity[:, :1]}, zero)
    inputs = [x, mask[:, None]]
    return library.forward(recursion, inputs, pack({}, {}, zero), state, None, options, "numba")[0]


def rival(name, loaded):
    recursion = Recursion(name, layout, functools.partial(step, loaded=loaded))
    return functools.partial(updated, recursion)


def rounding_error(run, x):
    """Of the last 50 s in complex64, against the shipped kernel in complex128."""
    mask = torch.ones_like(x[:, 0].real)
    expected = ModPMWF()(x.to(torch.complex128), noise_mask=mask)[..., 2000:]
    return float((run(x, mask)[..., 2000:] - expected).norm() / expected.norm())


def main():
    runs = {
        "factorising": lambda x, mask: ModPMWF()(x, noise_mask=mask),
        "updating": rival("bare", loaded=False),
        "updating, loaded": rival("loaded", loaded=True),
    }
    print("| Mics | Way | Time | Error: a dead microphone | Two identical | A 60 dB step |")
    print("|---" * 6 + "|")
    for channels in (2, 4, 8, 16):
        x = torch.randn(4, channels, 2000, 161, dtype=torch.complex64).mT
        mask = torch.rand(4, 2000, 161).mT
        entries = {
            name: timing.Contestant(functools.partial(run, x, mask), 40, slice(1800, None))
            for name, run in runs.items()
        }
        dead, same, stepped = hard = torch.randn(3, 1, channels, 16, 12000, dtype=torch.complex64)
        dead[:, 0, :, 100:], same[:, 0] = 0, same[:, 1]
        stepped[..., 6000:] *= 1000
        for row, run in zip(timing.race(entries, x.device, 9), runs.values(), strict=True):
            errors = [f"{rounding_error(run, signal):.0e} |" for signal in hard]
            print(f"| {channels} | {row['contestant']} | {row['ratio']:.2f} |", *errors, flush=True)


if __name__ == "__main__":
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as os.environ["TORCH_BF_CACHE"]:
        main()
