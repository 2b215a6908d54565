"""Passes over a whole recording, for estimates that need all of it."""

from torch_bf.ops.recursion import Frame, Layout, Options, Quantity, Recursion, Slot
from torch_bf.ops.recursions import common


def _sum_layout(options: Options) -> Layout:
    return Layout(("mask",), {}, {"scm": common.hermitian(options)}, 1, True, False, False)


def _sum_step(f: Frame) -> Quantity:
    """The last state is ``Σ m xxᴴ``. The output is each point's power."""
    f.accumulate_outer("scm", 1.0, f.fraction("mask"), f.x)
    return [f.power(f.x)]


def _white_layout(options: Options) -> Layout:
    factor = Slot("lower", options.channels, options.channels)
    return Layout((), {"factor": factor}, {}, 1, True, factorises=False, complex_output=False)


def _white_step(f: Frame) -> Quantity:
    """``xᴴΦ⁻¹x`` from the factor of Φ."""
    return [f.power(f.solve(f.constant("factor"), f.x))]


SCM_SUM = Recursion("scm_sum", _sum_layout, _sum_step)
WHITE_POWER = Recursion("white_power", _white_layout, _white_step)
