"""Mod-PMWF where the local SNR is low and UR-MWF where it is high, on one noise SCM."""

from torch_bf.ops.recursion import Frame, Layout, Options, Quantity, Recursion, Slot
from torch_bf.ops.recursions import common, pmwf, wiener


def _layout(options: Options) -> Layout:
    settings, constants, state = common.source_operands(options, factor=True, matrix=True)
    state.update(common.average_slots(options, "captured", options.masked_noise))
    state.update(power_now=Slot(), power_past=Slot())
    settings = (*settings, "gamma", "ur_beta", "kappa", "dereverb", "dereverb_beta")
    return Layout(settings, constants, state, options.output_channels, True, factorises=True)


def _dereverberation(f: Frame) -> Quantity:
    """A Wiener gain that takes a share of the recent power for late reverberation."""
    now, past = (
        f.accumulate(name, f.fraction(beta), (1 - f.fraction(beta)) * f.power(f.x))
        for name, beta in (("power_now", "beta"), ("power_past", "dereverb_beta"))
    )
    scale = common.unit_scale(f, now + past)
    late = f.amount("dereverb") * (past * scale)
    total = now * scale + late
    return 1 - late * common.reciprocal(f, total, total > f.negligible)


def _step(f: Frame) -> Quantity:
    noise, ready = common.noise_scm(f)
    if f.options.masked_noise:
        strong, snr = pmwf.with_changing_noise(f, noise, ready)
    else:
        strong, snr = pmwf.with_fixed_noise(f)
    rate = 1 - f.fraction("ur_beta")
    captured = common.average(f, "captured", rate, f.x, f.options.masked_noise)
    gentle = wiener.unknown_reference(f, captured, noise, ready)
    snr = f.clamp(snr, 0.0, f.huge)
    total = snr + f.amount("kappa") * f.options.channels
    share = snr * common.reciprocal(f, total, total > f.negligible)
    return (strong + (gentle - strong) * share) * _dereverberation(f)


HYBRID_MWF = Recursion("hybrid_mwf", _layout, _step)
