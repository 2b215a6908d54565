"""Mod-PMWF's constants and first state from a fixed noise SCM, as one frame of a recursion.

It always runs in double precision, with the limits of the precision that will use the factor.
"""

import torch

from torch_bf.ops.recursion import Frame, Layout, Options, Quantity, Recursion, Slot
from torch_bf.ops.recursions import common


def _layout(options: Options) -> Layout:
    size = options.channels
    state = {"factor": Slot("lower", size, size), "ready": Slot()}
    state["white"] = common.hermitian(options)
    return Layout(("loading",), {"noise": Slot("matrix", size, size)}, state, 1, False, True, False)


def _recursion(name: str, dtype: torch.dtype) -> Recursion:
    def step(f: Frame) -> Quantity:
        f.use_limits_of(dtype)
        noise = f.constant("noise")
        noise = f.where(f.power(noise * f.tiny) < 1.0, noise, 0.0)
        noise = (noise + noise.mH) * 0.5
        factor = common.factorise(f, noise, f.setting("loading"), f.options.channels)
        ready = f.where(factor.ready, 1.0, 0.0)
        f.carry("factor", factor.lower / f.sqrt(f.where(factor.ready, factor.scale, 1.0)))
        f.carry("ready", ready)
        f.carry("white", f.add_diagonal(noise * 0.0, 1.0))
        return [ready]

    return Recursion(name, _layout, step)


NOISE_FACTORS = {
    torch.float32: _recursion("noise_factor", torch.float32),
    torch.float64: _recursion("wide_noise_factor", torch.float64),
}
