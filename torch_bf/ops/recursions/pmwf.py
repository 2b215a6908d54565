"""The PMWF, ``y = Φd Φv⁻¹ x / (γ + λ)``. With Φx for Φd it is the Mod-PMWF."""

from torch_bf.ops.recursion import Frame, Layout, Options, Quantity, Recursion
from torch_bf.ops.recursions import common


def layout(options: Options) -> Layout:
    settings, constants, state = common.source_operands(options, factor=True)
    rows = options.output_channels
    return Layout((*settings, "gamma"), constants, state, rows, True, options.masked_noise)


def with_fixed_noise(f: Frame) -> tuple[Quantity, Quantity]:
    """The output and λ. The state is the whitened SCM, whose trace is λ and cannot go negative."""
    whiten, ready = common.whitener(f)
    white_scm = common.speech_scm(f, whiten(f.x))
    snr = f.trace(white_scm)
    total = f.amount("gamma") + snr
    ready = ready & (total > f.negligible)
    gain = common.reciprocal(f, total, ready)
    lower = f.constant("factor")
    return common.guarded(f, lambda d: lower @ ((white_scm @ whiten(d)) * gain), ready), snr


def with_changing_noise(f: Frame, noise: Quantity, ready: Quantity) -> tuple[Quantity, Quantity]:
    """The output and λ, factorising Φv anew."""
    factor = common.factorise(f, noise, f.amount("loading"), f.options.channels)
    speech, in_range = common.rescale(f, common.speech_scm(f, f.x), factor.scale)
    snr = f.inner(f.inverse(factor.lower), speech)
    total = f.amount("gamma") + snr
    ready = ready & factor.ready & in_range & (total > f.negligible)
    gain = common.reciprocal(f, total, ready)
    output = common.guarded(f, lambda d: speech @ (factor.solve(f, d) * gain), ready)
    return output, f.where(ready, snr, 0.0)


def step(f: Frame) -> Quantity:
    if f.options.masked_noise:
        return with_changing_noise(f, *common.noise_scm(f))[0]
    return with_fixed_noise(f)[0]


PMWF = Recursion("pmwf", layout, step)
