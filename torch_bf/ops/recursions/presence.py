"""Multichannel speech presence (Souden et al. 2010), fed back into the noise SCM.

The step returns the probability and the rate at which the frame entered the noise SCM, so that a
beamformer can follow the same SCM as if from a mask.
"""

from torch_bf.ops.recursion import Frame, Layout, Options, Quantity, Recursion, Slot
from torch_bf.ops.recursions import common

# Under this fraction of the noise estimate's level, the input proves the estimate too loud.
TOO_LOUD = 0.2
FAST_RATE = 0.05
LARGEST_EXPONENT = 30.0


def _layout(options: Options) -> Layout:
    settings = ("alpha", "smoothing", "absence", "margin", "loading", "warmup", "recovery")
    state = {**common.average_slots(options, "noise", True), "captured": common.hermitian(options)}
    state.update({name: Slot() for name in ("frames", "clock", "least", "earlier_least")})
    return Layout(settings, {}, state, 2, linear=False, factorises=True, complex_output=False)


def _recent_minimum(f: Frame, level: Quantity, heard: Quantity) -> Quantity:
    """The least level in this window of ``recovery`` frames and the one before it."""
    clock, least = f.previous("clock"), f.previous("least")
    restart = heard & (clock >= f.amount("recovery"))
    earlier = f.where(restart, least, f.previous("earlier_least"))
    least = f.where(restart | (heard & (level < least)), level, least)
    f.carry("clock", f.where(restart, 0.0, clock) + f.where(heard, 1.0, 0.0))
    f.carry("least", least)
    f.carry("earlier_least", earlier)
    return f.where(least < earlier, least, earlier)


def _step(f: Frame) -> Quantity:
    channels = f.options.channels
    heard = f.power(f.x) > f.tiny
    frames = f.accumulate("frames", 1.0, f.where(heard, 1.0, 0.0))
    smoothing_rate = f.where(heard, 1 - f.fraction("smoothing"), 0.0)
    captured = common.average(f, "captured", smoothing_rate, f.x, from_zero=False)

    weight = f.previous("noise_weight")
    noise = f.previous("noise") * common.reciprocal(f, weight, weight > f.negligible)
    factor = common.factorise(f, noise, f.amount("loading"), channels)
    captured, in_range = common.rescale(f, captured, factor.scale)
    in_range = in_range & (f.power(f.x) * factor.scale < 1 / f.negligible)
    judged = heard & factor.ready & in_range & (frames > f.amount("warmup")) & (frames > channels)
    level = f.where(judged, f.inner(f.inverse(factor.lower), captured) / channels, 0.0)

    # When even the quietest recent moment is above the estimate, the noise has changed: judge
    # presence against an estimate raised to that moment.
    recovers = f.amount("recovery") > 0
    rise = f.where(recovers, _recent_minimum(f, level, heard) * f.amount("margin"), 0.0)
    shrink = 1 / f.clamp(rise, 1.0, f.huge)

    x = f.x * f.where(judged, f.sqrt(factor.scale), 0.0)
    z = factor.solve(f, x) * shrink
    spread = 1 + f.clamp((level * shrink - 1) * channels, 0.0, f.huge)  # 1 + ξ
    evidence = f.inner(z, captured @ (z / spread)) - f.inner(x, z) / spread  # ψ / (1 + ξ)
    absence = f.clamp(f.setting("absence"), 1e-6, 1 - 1e-6)
    absent = absence * spread * f.exp(-f.clamp(evidence, 0.0, LARGEST_EXPONENT))
    presence = f.where(judged, (1 - absence) / (1 - absence + absent), 0.0)

    excess = f.where(judged & recovers, f.clamp(1 - level / TOO_LOUD, 0.0, 1.0), 0.0)
    rate = (1 - f.fraction("alpha")) * (1 - presence)
    rate = f.where(heard, rate + (1 - rate) * excess * FAST_RATE, 0.0)
    common.average(f, "noise", rate, f.x, from_zero=True)
    return [presence, rate]


PRESENCE = Recursion("presence", _layout, _step)
