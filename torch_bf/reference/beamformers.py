"""The beamformers and the tracker, frame by frame."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Setting = Any

ALPHA = 0.98
LOADING = 1e-6
_TINY = np.finfo(np.float64).tiny ** 0.8
_NEGLIGIBLE = _TINY**0.5


def _vectors(x: Array) -> Array:
    """``(..., freq, time, channel, 1)``, with zeros for points that are not finite."""
    x = np.moveaxis(np.asarray(x, np.complex128), -3, -1)[..., None]
    return np.where(np.isfinite(x).all(-2, keepdims=True), x, 0)


def _h(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def _trace(matrix: Array) -> Array:
    return np.trace(matrix, axis1=-2, axis2=-1).real[..., None, None]


def _scalar(setting: Setting) -> Array:
    return np.asarray(setting, np.float64)[..., None, None]


def _divide(value: Array, divisor: Array) -> Array:
    return np.where(divisor > _TINY, value / np.where(divisor > _TINY, divisor, 1), 0)


def _load(scm: Array, loading: Setting) -> tuple[Array, Array]:
    """The loaded SCM and whether it can be inverted; the identity stands in where it cannot."""
    identity = np.eye(scm.shape[-1])
    level = _trace(scm) / len(identity)
    loaded = scm + _scalar(loading) * level * identity
    smallest = np.linalg.eigvalsh(_divide(loaded, level))[..., :1, None]
    regular = smallest > 4 * np.finfo(np.float64).eps
    return np.where(regular, loaded, identity), regular


def _recurse(x: Array, rate: Array, start: Array | None, normalise: bool = True) -> Array:
    """``Φ ← (1 − r)Φ + r xxᴴ``. From zero, Φ is divided by its accumulated weight."""
    outer = x @ _h(x)
    scm = 0.0 if start is None else start[..., 0, :, :]
    rate = np.broadcast_to(rate, np.broadcast_shapes(rate.shape, (*x.shape[:-2], 1, 1)))
    weight: Setting = 0.0 if start is None and normalise else 1.0
    scms, weights = [], []
    for t in range(x.shape[-3]):
        r = rate[..., t, :, :]
        scm = (1 - r) * scm + r * outer[..., t, :, :]
        weight = (1 - r) * weight + r
        scms.append(scm)
        weights.append(weight)
    return _divide(np.stack(scms, -3), np.stack(weights, -3))


def _has_full_rank(counts: Array, channels: int) -> Array:
    return np.cumsum(counts, axis=-3) >= channels


def _noise(
    x: Array,
    noise_scm: Array | None = None,
    noise_mask: Array | None = None,
    tracked_scm: Array | None = None,
    alpha: Setting = ALPHA,
) -> tuple[Array, Array, bool]:
    """Φv per frame, whether it is ready, and whether it was given in advance."""
    heard = _trace(_h(x) @ x) > _TINY
    if noise_scm is not None:
        return np.asarray(noise_scm, np.complex128)[..., None, :, :], np.array(True), True
    if tracked_scm is not None:
        return tracked_scm, _has_full_rank(heard, x.shape[-2]), False
    if noise_mask is None:
        raise ValueError("give one of noise_scm, noise_mask and tracked_scm")
    rate = (1 - _scalar(alpha)) * _scalar(noise_mask)
    return _recurse(x, rate, None), _has_full_rank(heard & (rate > 0), x.shape[-2]), False


def _speech(x: Array, scm: Array | None, mask: Array | None, beta: Setting) -> Array:
    if scm is not None:
        return np.asarray(scm, np.complex128)[..., None, :, :]
    return _recurse(x, (1 - _scalar(beta)) * _scalar(mask), None)


def _guard(weights: Array, x: Array, ready: Array, guard: bool) -> Array:
    """Pass the input where not ready; turn down an output with over twice the input's power."""
    weights = np.where(ready, weights, np.eye(x.shape[-2]))
    y = _h(weights) @ x
    allowed, power = 2 * _trace(_h(x) @ x), _trace(_h(y) @ y)
    over = (power > allowed) & (power > _TINY) & guard
    return weights * np.where(over, _divide(allowed, power), 1)


def _pmwf(speech: Array, noise: Array, gamma: Setting) -> tuple[Array, Array, Array]:
    """W, whether its denominator is usable, and λ."""
    ratio = np.linalg.inv(noise) @ speech
    total = _scalar(gamma) + _trace(ratio)
    return _divide(ratio, total), total > _NEGLIGIBLE, _trace(ratio)


def _mod_pmwf(
    x: Array, beta: Setting, gamma: Setting, loading: Setting, guard: bool, source: dict[str, Any]
) -> tuple[Array, Array]:
    noise, ready, known = _noise(x, **source)
    noise, regular = _load(noise, loading)
    captured = _recurse(x, 1 - _scalar(beta), noise if known else None)
    weights, usable, snr = _pmwf(captured, noise, gamma)
    return _guard(weights, x, ready & regular & usable, guard), np.where(ready & regular, snr, 0)


def apply_weights(weights: Array, x: Array) -> Array:
    """``y = Wᴴ x`` as a spectrogram."""
    return np.moveaxis((_h(weights) @ _vectors(x))[..., 0], -1, -3)


def recursive_scm(x: Array, beta: Setting = 0.85, mask: Setting = 1.0) -> Array:
    """``Φ ← aΦ + (1 − a) xxᴴ`` with ``a = 1 − (1 − β) m``, from zero."""
    return _recurse(_vectors(x), (1 - _scalar(beta)) * _scalar(mask), None, normalise=False)


def mod_pmwf(
    x: Array,
    *,
    beta: Setting = 0.85,
    gamma: Setting = 0.0,
    loading: Setting = LOADING,
    guard: bool = True,
    **noise_source: Any,
) -> Array:
    """``W = Φv⁻¹Φx / (γ + tr(Φv⁻¹Φx))``."""
    return _mod_pmwf(_vectors(x), beta, gamma, loading, guard, noise_source)[0]


def pmwf(
    x: Array,
    *,
    speech_scm: Array | None = None,
    speech_mask: Array | None = None,
    beta: Setting = 0.85,
    gamma: Setting = 0.0,
    loading: Setting = LOADING,
    guard: bool = True,
    **noise_source: Any,
) -> Array:
    """``W = Φv⁻¹Φd / (γ + tr(Φv⁻¹Φd))``."""
    x = _vectors(x)
    noise, ready, _ = _noise(x, **noise_source)
    noise, regular = _load(noise, loading)
    weights, usable, _ = _pmwf(_speech(x, speech_scm, speech_mask, beta), noise, gamma)
    return _guard(weights, x, ready & regular & usable, guard)


def sdw_mwf(
    x: Array,
    *,
    speech_scm: Array | None = None,
    speech_mask: Array | None = None,
    beta: Setting = 0.85,
    gamma: Setting = 1.0,
    loading: Setting = LOADING,
    guard: bool = True,
    **noise_source: Any,
) -> Array:
    """``W = (Φd + γΦv)⁻¹ Φd``."""
    x = _vectors(x)
    noise, ready, _ = _noise(x, **noise_source)
    speech = _speech(x, speech_scm, speech_mask, beta)
    total, regular = _load(speech + _scalar(gamma) * noise, loading)
    return _guard(np.linalg.inv(total) @ speech, x, ready & regular, guard)


def ur_mwf(
    x: Array,
    *,
    beta: Setting = 0.99,
    loading: Setting = LOADING,
    guard: bool = True,
    **noise_source: Any,
) -> Array:
    """``W = Φx⁻¹ (Φx − Φv)``."""
    x = _vectors(x)
    noise, ready, known = _noise(x, **noise_source)
    captured, regular = _load(_recurse(x, 1 - _scalar(beta), noise if known else None), loading)
    regular = regular & (_trace(captured) > _NEGLIGIBLE * _trace(noise))
    captured = np.where(regular, captured, np.eye(x.shape[-2]))
    return _guard(np.linalg.inv(captured) @ (captured - noise), x, ready & regular, guard)


def hybrid_mwf(
    x: Array,
    *,
    beta: Setting = 0.85,
    gamma: Setting = 2.0,
    ur_beta: Setting = 0.97,
    kappa: Setting = 100.0,
    dereverb: Setting = 0.0,
    dereverb_beta: Setting = 0.95,
    loading: Setting = LOADING,
    guard: bool = True,
    **noise_source: Any,
) -> Array:
    """``W = (1 − a) W_Mod-PMWF + a W_UR-MWF`` with ``a = λ / (λ + κM)``, less the late sound."""
    strong, snr = _mod_pmwf(_vectors(x), beta, gamma, loading, guard, noise_source)
    gentle = ur_mwf(x, beta=ur_beta, loading=loading, guard=guard, **noise_source)
    share = _divide(snr, snr + _scalar(kappa) * strong.shape[-1])
    now, past = (_trace(recursive_scm(x, factor)) for factor in (beta, dereverb_beta))
    late = _scalar(dereverb) * past
    return ((1 - share) * strong + share * gentle) * (1 - _divide(late, now + late))


def guided_weights(
    speech: Array, noise: Array, mu: Setting, loading: Setting
) -> tuple[Array, Array]:
    """``W = (1 + μ/λ) (Φd + μΦv)⁻¹ Φd`` with ``μ = mu · √λ`` for two SCMs, and where it exists."""
    noise, regular = _load(noise, loading)
    root = np.sqrt(np.maximum(1, _trace(np.linalg.inv(noise) @ speech)))
    total, invertible = _load(speech + _scalar(mu) * root * noise, np.asarray(loading) / 16)
    return (1 + _scalar(mu) / root) * np.linalg.inv(total) @ speech, regular & invertible


def guided_mwf(
    x: Array,
    *,
    slow_beta: Setting = 0.99,
    mu: Setting = 6.0,
    least_gain: Setting = 0.3,
    loading: Setting = 1e-4,
    guard: bool = True,
    **guide: Any,
) -> Array:
    """The ``live`` preset's filter: :func:`guided_weights` of two recursive SCMs.

    Its masks and a last gain come from :func:`hybrid_mwf`, which takes the other arguments.
    """
    frames = _vectors(x)
    y = _h(hybrid_mwf(x, loading=loading, **guide)) @ frames
    level, kept = _trace(_h(frames) @ frames), _trace(_h(y) @ y)
    share, rate = np.minimum(1, _divide(kept, level)), (1 - _scalar(slow_beta)) * (level > _TINY)
    speech = _recurse(frames, rate * share, None)
    noise = _recurse(frames, rate * (1 - share) ** 4, None)
    weights, ready = guided_weights(speech, noise, mu, loading)
    z = _h(weights) @ frames
    passed = _trace(_h(z) @ z)
    ratio = np.where(passed > 1e-8 * level, _divide(kept, passed), 0)
    gain = np.clip(np.sqrt(ratio), _scalar(least_gain), 1)
    return _guard(weights * gain, frames, ready, guard)


def gev_mvdr(
    x: Array,
    *,
    beta: Setting = 0.85,
    iterations: int | None = 1,
    loading: Setting = LOADING,
    guard: bool = True,
    speech_mask: Array | None = None,
    **noise_source: Any,
) -> Array:
    """``W = u uᴴΦv / tr(u uᴴΦv)`` with ``u = MaxEig(Φv⁻¹Φx)``, by the power method from ones."""
    x = _vectors(x)
    noise, ready, known = _noise(x, **noise_source)
    noise, regular = _load(noise, loading)
    if speech_mask is None:
        captured = _recurse(x, 1 - _scalar(beta), noise if known else None)
    else:
        captured = _speech(x, None, speech_mask, beta)
    ratio = np.linalg.inv(noise) @ captured
    ready = ready & regular & (_trace(ratio) > _NEGLIGIBLE)
    if iterations is None:
        values, vectors = np.linalg.eig(ratio)
        u = np.take_along_axis(vectors, values.real.argmax(-1)[..., None, None], -1)
    else:
        vector, history = np.ones((x.shape[-2], 1)), []
        for t in range(x.shape[-3]):
            for _ in range(iterations):
                product = ratio[..., t, :, :] @ vector
                unit = _divide(product, np.linalg.norm(product, axis=-2, keepdims=True))
                vector = np.where(ready[..., t, :, :], unit, vector)
            history.append(vector)
        u = np.stack(history, -3)
    projection = u @ _h(u) @ noise
    return _guard(_divide(projection, _trace(projection)), x, ready, guard)


def online_ice(
    x: Array,
    *,
    beta: float = 0.96,
    sources: int = 1,
    floor: float = 1e-3,
    loading: float = LOADING,
    guard: bool = True,
) -> Array:
    """``Vₙ ← βVₙ + (1−β) xxᴴ / rₙ``, ``wₙ ← Vₙ⁻¹hₙ``, remixed with ``H = CW(WᴴCW)⁻¹``."""
    x = _vectors(x)
    channels = x.shape[-2]
    scms, regular = _load(_recurse(x, 1 - _scalar(beta), None), loading)
    ready = regular & _has_full_rank(_trace(_h(x) @ x) > _TINY, channels)
    demixing = np.tile(np.eye(channels, sources, dtype=np.complex128), (*x.shape[:-3], 1, 1))
    weighted: list[Setting] = [0.0] * sources
    weights = []

    def mixing(scm: Array) -> Array:
        return scm @ demixing @ np.linalg.inv(_h(demixing) @ scm @ demixing)

    for t in range(x.shape[-3]):
        frame, scm = x[..., t, :, :], scms[..., t, :, :]
        for n in range(sources):
            w = demixing[..., n : n + 1]
            variance = np.maximum(np.abs(_h(w) @ frame) ** 2 / _trace(_h(w) @ scm @ w), floor)
            weighted[n] = beta * weighted[n] + (1 - beta) * frame @ _h(frame) / variance
            loaded, invertible = _load(weighted[n], loading)
            new = np.linalg.solve(_divide(loaded, _trace(loaded)), mixing(scm)[..., n : n + 1])
            new /= np.linalg.norm(new, axis=-2, keepdims=True)
            demixing[..., n : n + 1] = np.where(ready[..., t, :, :] & invertible, new, w)
        weights.append(demixing @ _h(mixing(scm)))
    return _guard(np.stack(weights, -3), x, ready, guard)


def track_presence(
    x: Array,
    *,
    alpha: float = ALPHA,
    smoothing: float = 0.85,
    absence: float = 0.5,
    margin: float = 1.0,
    loading: float = 1e-4,
    warmup: int = 40,
    recovery: int = 150,
) -> tuple[Array, Array]:
    """Speech presence, ``(..., freq, time)``, and the noise SCM after each frame."""
    x = _vectors(x)
    channels = x.shape[-2]
    total, captured, weight, frames, clock, least, earlier = np.zeros((7, *x.shape[:-3], 1, 1))
    presences, scms = [], []
    for t in range(x.shape[-3]):
        frame = x[..., t, :, :]
        outer = frame @ _h(frame)
        heard = _trace(outer) > _TINY
        frames = frames + heard
        captured = np.where(heard, smoothing * captured + (1 - smoothing) * outer, captured)
        noise, regular = _load(_divide(total, weight) + 0 * outer, loading)
        judged = heard & regular & (frames > max(warmup, channels))
        inverse = np.linalg.inv(noise)
        level = np.where(judged, _trace(inverse @ captured) / channels, 0)

        restart = heard & (clock >= recovery)
        earlier = np.where(restart, least, earlier)
        least = np.where(restart | (heard & (level < least)), level, least)
        clock = np.where(restart, 0, clock) + heard
        rise = np.maximum(1, margin * np.minimum(least, earlier) * (recovery > 0))

        z = inverse @ frame / rise
        xi = np.maximum(0, channels * level / rise - channels)
        psi = np.maximum(0, _trace(_h(z) @ (captured - rise * noise) @ z))
        odds = absence / (1 - absence) * (1 + xi) * np.exp(-np.minimum(psi / (1 + xi), 30))
        presence = np.where(judged, 1 / (1 + odds), 0)

        keep = alpha + (1 - alpha) * presence
        too_loud = np.clip(1 - level / 0.2, 0, 1) * judged * (recovery > 0)
        keep = np.where(heard, keep * (1 - 0.05 * too_loud), 1)
        total, weight = keep * total + (1 - keep) * outer, keep * weight + (1 - keep)
        presences.append(presence[..., 0, 0])
        scms.append(_divide(total, weight))
    return np.stack(presences, -1), np.stack(scms, -3)
