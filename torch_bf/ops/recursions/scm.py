"""The recursions that estimate no filter: SCMs, and what applies a fixed filter or factor."""

from torch_bf.ops.recursion import Frame, Layout, Options, Quantity, Recursion, Slot
from torch_bf.ops.recursions.common import average, average_slots, guarded, hermitian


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


def _sum_layout(options: Options) -> Layout:
    return Layout(("mask",), {}, {"scm": hermitian(options)}, 1, True, False, False)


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
SCM = _scm_recursion("scm", normalised=False)
NORMALISED_SCM = _scm_recursion("normalised_scm", normalised=True)
FIXED_FILTER = Recursion("fixed_filter", _fixed_layout, _fixed_step)
