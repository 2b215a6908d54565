"""The SCM recursion on its own, and a filter that does not change."""

from torch_bf.ops.recursion import Frame, Layout, Options, Quantity, Recursion, Slot
from torch_bf.ops.recursions.common import average, average_slots, guarded


def _scm_recursion(name: str, normalised: bool) -> Recursion:
    def layout(options: Options) -> Layout:
        state = average_slots(options, "scm", normalised)
        return Layout(("beta", "mask"), {}, state, options.channels**2, True, factorises=False)

    def step(f: Frame) -> Quantity:
        return average(f, "scm", (1 - f.fraction("beta")) * f.fraction("mask"), f.x, normalised)

    return Recursion(name, layout, step)


def _fixed_layout(options: Options) -> Layout:
    constants = {"filter": Slot("matrix", options.channels, options.channels), "ready": Slot()}
    return Layout((), constants, {}, options.output_channels, linear=True, factorises=False)


def _fixed_step(f: Frame) -> Quantity:
    return guarded(f, lambda signal: f.constant("filter") @ signal, f.constant("ready") > 0)


SCM = _scm_recursion("scm", normalised=False)
NORMALISED_SCM = _scm_recursion("normalised_scm", normalised=True)
FIXED_FILTER = Recursion("fixed_filter", _fixed_layout, _fixed_step)
