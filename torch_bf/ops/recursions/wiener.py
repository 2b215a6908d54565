"""The Wiener filters, which invert an SCM that changes with every frame."""

from torch_bf.ops.recursion import Frame, Layout, Options, Quantity, Recursion
from torch_bf.ops.recursions import common


def _ur_layout(options: Options) -> Layout:
    settings, constants, state = common.source_operands(options, matrix=True)
    return Layout(settings, constants, state, options.output_channels, True, factorises=True)


def _sdw_layout(options: Options) -> Layout:
    layout = _ur_layout(options)
    return layout._replace(settings=(*layout.settings, "gamma"))


def unknown_reference(f: Frame, captured: Quantity, noise: Quantity, ready: Quantity) -> Quantity:
    """``y = x − Φv Φx⁻¹ x``."""
    factor = common.factorise(f, captured, f.amount("loading"), f.options.channels)
    noise, in_range = common.rescale(f, noise, factor.scale)
    ready = ready & factor.ready & in_range
    return common.guarded(f, lambda d: d - noise @ factor.solve(f, d), ready)


def _ur_step(f: Frame) -> Quantity:
    return unknown_reference(f, common.speech_scm(f, f.x), *common.noise_scm(f))


def _sdw_step(f: Frame) -> Quantity:
    """``y = Φd (Φd + γ Φv)⁻¹ x``."""
    noise, ready = common.noise_scm(f)
    speech = common.speech_scm(f, f.x)
    total = speech + noise * f.amount("gamma")
    factor = common.factorise(f, total, f.amount("loading"), f.options.channels)
    speech = speech * factor.scale
    return common.guarded(f, lambda d: speech @ factor.solve(f, d), ready & factor.ready)


UR_MWF = Recursion("ur_mwf", _ur_layout, _ur_step)
SDW_MWF = Recursion("sdw_mwf", _sdw_layout, _sdw_step)
