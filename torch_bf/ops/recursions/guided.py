"""A slow filter under a fast guide. The guide finds the speech; the filter keeps it undistorted.

With ``λ = tr(Φv⁻¹Φd)`` and ``μ = mu · √λ``, ``W = (1 + μ/λ) (Φd + μΦv)⁻¹ Φd``. For one source
that is MVDR whatever μ is. As the SNR rises, μ falls behind λ, so weaker sources pass too.
"""

from torch_bf.ops.recursion import Frame, Layout, Options, Quantity, Recursion
from torch_bf.ops.recursions import common, hybrid


def _distortionless(
    f: Frame, speech: Quantity, noise: Quantity
) -> tuple[common.Factor, Quantity, Quantity]:
    """The factor of ``Φd + μΦv``, Φd scaled so that W is the one's inverse times the other, and
    where W exists."""
    channels, loading = f.options.channels, f.amount("loading")
    first = common.factorise(f, noise, loading, channels)
    speech, in_range = common.rescale(f, speech, first.scale)
    noise = noise * first.scale
    noise = f.add_diagonal(noise, loading * f.trace(noise) / channels)
    root = f.sqrt(f.clamp(f.inner(f.inverse(first.lower), speech), 1.0, f.huge))
    factor = common.factorise(f, speech + noise * (f.amount("mu") * root), loading / 16, channels)
    speech = speech * (factor.scale * (1 + f.amount("mu") / root))
    return factor, speech, first.ready & in_range & factor.ready


def _layout(options: Options) -> Layout:
    guide = hybrid.HYBRID_MWF.layout(options)
    state = dict(guide.state)
    for name in ("slow_speech", "slow_noise"):
        state.update(common.average_slots(options, name, from_zero=True))
    settings = (*guide.settings, "slow_beta", "mu", "least_gain")
    return guide._replace(settings=settings, state=state, linear=False)


def _guide(f: Frame) -> Quantity:
    """The hybrid's output for the input itself, also when the filter is applied to another."""
    target, options = f.target, f.options
    f.target, f.options = f.x, options._replace(apply_to=False, guard=True)
    y = hybrid.HYBRID_MWF.step(f)
    f.target, f.options = target, options
    return y


def _step(f: Frame) -> Quantity:
    level = f.power(f.x)
    scale = common.unit_scale(f, level)
    kept = f.power(_guide(f)) * scale
    share = f.clamp(kept * common.reciprocal(f, level * scale, scale > 0), 0.0, 1.0)
    rate, rest = f.where(scale > 0, 1 - f.fraction("slow_beta"), 0.0), (1 - share) * (1 - share)
    speech = common.average(f, "slow_speech", rate * share, f.x, from_zero=True)
    noise = common.average(f, "slow_noise", rate * (rest * rest), f.x, from_zero=True)
    factor, speech, ready = _distortionless(f, speech, noise)

    def apply(signal: Quantity) -> Quantity:
        return speech @ factor.solve(f, signal)

    passed = f.power(f.where(ready, apply(f.x), f.x)) * scale
    least = f.clamp(f.setting("least_gain"), 1e-4, 1.0)
    ratio = kept * common.reciprocal(f, passed, passed > 1e-8)
    gain = f.sqrt(f.clamp(ratio, least * least, 1.0))
    return common.guarded(f, lambda signal: apply(signal) * gain, ready)


def _weights_layout(options: Options) -> Layout:
    constants = dict.fromkeys(("speech", "noise"), common.hermitian(options))
    return Layout(("loading", "mu"), constants, {}, options.channels, True, factorises=True)


def _weights_step(f: Frame) -> Quantity:
    """``W x`` for two fixed SCMs: a column of W, when x is a unit vector."""
    factor, speech, ready = _distortionless(f, f.constant("speech"), f.constant("noise"))
    return f.where(ready & (f.trace(speech) > 0), factor.solve(f, speech @ f.x), f.x)


GUIDED_MWF = Recursion("guided_mwf", _layout, _step)
GUIDED_WEIGHTS = Recursion("guided_weights", _weights_layout, _weights_step)
