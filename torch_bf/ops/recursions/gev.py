"""GEV-MVDR: ``y = Φv u uᴴ x / (uᴴ Φv u)`` with u the principal eigenvector of ``Φv⁻¹ Φx``."""

from torch_bf.ops.recursion import EXACT, Frame, Layout, Options, Quantity, Recursion, Slot
from torch_bf.ops.recursions import common


def _layout(options: Options) -> Layout:
    settings, constants, state = common.source_operands(options, factor=True)
    exact = options.iterations == EXACT
    if not exact:
        state["vector"] = Slot("matrix", options.channels, 1)
    return Layout(settings, constants, state, options.output_channels, exact, options.masked_noise)


def _power_method(f: Frame, multiply: common.Filter, ready: Quantity) -> tuple[Quantity, Quantity]:
    """Iterate from the last frame's unit vector, which is kept where the product vanishes."""
    vector = f.previous("vector")
    for _ in range(f.options.iterations):
        product = multiply(vector)
        power = f.power(product)
        ready = ready & (power > f.negligible)
        vector = f.where(ready, product / f.sqrt(f.where(ready, power, 1.0)), vector)
    f.carry("vector", vector)
    return vector, ready


def _with_fixed_noise(f: Frame) -> Quantity:
    """The state holds the whitened SCM and the whitened vector ``Lᴴu``."""
    whiten, ready = common.whitener(f)
    scm = common.speech_scm(f, whiten(f.x))
    ready = ready & (f.trace(scm) > f.negligible)
    scale = common.unit_scale(f, f.trace(scm))
    if f.options.iterations == EXACT:
        vector = f.principal_eigenvector(scm * scale)
    else:
        vector, ready = _power_method(f, lambda u: (scm @ u) * scale, ready)
    steering = f.constant("factor") @ vector
    return common.guarded(f, lambda d: steering @ (vector.mH @ whiten(d)), ready)


def _with_changing_noise(f: Frame) -> Quantity:
    noise, ready = common.noise_scm(f)
    factor = common.factorise(f, noise, f.amount("loading"), f.options.channels)
    scm = common.speech_scm(f, f.x)
    scale = common.unit_scale(f, f.trace(scm))
    ready = ready & factor.ready & (scale > 0)
    scm, lower = scm * scale, factor.lower
    if f.options.iterations == EXACT:
        white = f.principal_eigenvector(f.solve(lower, f.solve(lower, scm).mH))
        vector = f.solve_adjoint(lower, white)
    else:
        vector, ready = _power_method(f, lambda u: factor.solve(f, scm @ u), ready)
        white = lower.mH @ vector
    steering = (lower @ white) * common.reciprocal(f, f.power(white), ready)
    return common.guarded(f, lambda d: steering @ (vector.mH @ d), ready)


def _step(f: Frame) -> Quantity:
    return _with_changing_noise(f) if f.options.masked_noise else _with_fixed_noise(f)


GEV_MVDR = Recursion("gev_mvdr", _layout, _step)
