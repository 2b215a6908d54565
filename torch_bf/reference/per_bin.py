"""Dereverberation and clustering, one frequency bin at a time.

These take one item, ``(channel, freq, time)``, and return outputs and not filters. ``loading`` is
all that is added: the modules add 16 times their precision's epsilon to theirs.
"""

import numpy as np

from torch_bf.reference.beamformers import Array


def _bins(x: Array) -> Array:
    """``(freq, channel, time)``, with zeros for points that are not finite."""
    x = np.asarray(x, np.complex128).swapaxes(0, 1)
    return np.where(np.isfinite(x).all(1, keepdims=True), x, 0)


def _past(x: Array, taps: int, delay: int) -> Array:
    """``(taps · channel, time)``: each column holds the frames that predict that frame."""
    lags = range(delay, delay + taps)
    return np.vstack([np.pad(x, ((0, 0), (lag, 0)))[:, : x.shape[1]] for lag in lags])


def _solve(matrix: Array, right: Array, loading: float) -> Array:
    level = np.trace(matrix).real / len(matrix)
    if level == 0:
        return np.zeros_like(right)
    return np.linalg.solve(matrix + loading * level * np.eye(len(matrix)), right)


def _weights(power: Array, heard: Array, floor: float) -> Array:
    peak = (power * heard).max() or 1.0
    return heard / np.maximum(power / peak, floor)


def _power(x: Array) -> Array:
    return (np.abs(x) ** 2).sum(0)


def wpe(
    x: Array,
    power: Array | None = None,
    *,
    taps: int = 10,
    delay: int = 3,
    iterations: int = 3,
    loading: float = 0.0,
    floor: float = 1e-10,
) -> Array:
    """``y = x − Gᴴx̃`` with ``G = (Σ x̃x̃ᴴ / λ)⁻¹ Σ x̃xᴴ / λ``; ``power`` is the first λ."""
    outputs = []
    for index, now in enumerate(_bins(x)):
        past, heard = _past(now, taps, delay), _power(now) > 0
        level = _power(now) if power is None else power[index]
        for _ in range(iterations):
            weighted = past * _weights(level, heard, floor)
            filters = _solve(weighted @ past.conj().T, weighted @ now.conj().T, loading)
            y = (now - filters.conj().T @ past) * heard
            level = _power(y)
        outputs.append(y)
    return np.stack(outputs, 1)


def wpd(
    x: Array,
    speech_mask: Array,
    *,
    taps: int = 5,
    delay: int = 3,
    loading: float = 1e-5,
    floor: float = 1e-6,
) -> Array:
    """One :func:`wpe` iteration gives d; then ``W = R⁻¹Φ / tr(R⁻¹Φ)`` with ``R = Σ ddᴴ / λ``."""
    power = np.stack([_power(now) for now in _bins(x)]) * speech_mask
    dry = wpe(x, power, taps=taps, delay=delay, iterations=1, loading=loading, floor=floor)
    outputs = []
    for now, d, level, mask in zip(_bins(x), _bins(dry), power, speech_mask, strict=True):
        weighted = d * _weights(level, _power(now) > 0, floor)
        ratio = _solve(weighted @ d.conj().T, (d * mask) @ d.conj().T, loading)
        total = np.trace(ratio).real
        outputs.append(ratio.conj().T @ d / total if total > 0 else d)
    return np.stack(outputs, 1)


def online_wpe(
    x: Array,
    *,
    taps: int = 10,
    delay: int = 3,
    alpha: float = 0.999,
    interval: int = 8,
    loading: float = 1e-4,
) -> Array:
    """Causal :func:`wpe`: its sums forget with α, and G is solved every ``interval`` frames."""
    outputs = np.zeros_like(_bins(x))
    for now, y in zip(_bins(x), outputs, strict=True):
        past = _past(now, taps, delay)
        covariance, cross = np.eye(len(past)), np.zeros((len(past), len(now)))
        filters = cross
        for t in range(now.shape[1]):
            if _power(now[:, t]) > 0:
                y[:, t] = now[:, t] - filters.conj().T @ past[:, t]
                recent = now[:, max(0, t + 1 - taps - delay) : t + 1]
                level = _power(recent).sum() / len(now) / (taps + delay)
                covariance = alpha * covariance + np.outer(past[:, t], past[:, t].conj()) / level
                cross = alpha * cross + np.outer(past[:, t], now[:, t].conj()) / level
                frames_per_unknown = np.trace(covariance).real / len(past) ** 2
                excess = 1 - np.sqrt(np.minimum(1, _power(now[:, t]) / _power(y[:, t])))
                y[:, t] *= 1 - np.interp(frames_per_unknown, [1.5, 3], [1, 0]) * excess
            if (t + 1) % interval == 0:
                filters = _solve(covariance, cross, loading)
    return outputs.swapaxes(0, 1)


def cacgmm(
    x: Array,
    activity: Array,
    *,
    iterations: int = 20,
    last_unguided: bool = False,
    loading: float = 0.0,
) -> tuple[Array, Array]:
    """Masks ``(class, freq, time)`` and the log-likelihood ``(freq,)``, guided by ``activity``.

    ``activity`` is ``(class, time)``. Every mask is raised by 1e-8 in each maximisation.
    """
    bins, activity = _bins(x), np.asarray(activity, np.float64)
    results, likelihoods = np.zeros((len(activity), len(bins), bins.shape[2])), []
    for index, now in enumerate(bins):
        heard, channels = _power(now) > 0, len(now)
        z, allowed = now[:, heard] / np.sqrt(_power(now)[heard]), activity[:, heard]
        masks, forms = allowed / allowed.sum(0), np.ones_like(allowed)
        for iteration in range(iterations):
            masks, densities = masks + 1e-8, np.empty_like(masks)
            for k, mask in enumerate(masks):
                shape = (z * mask / forms[k]) @ z.conj().T
                shape = channels * shape / np.trace(shape).real + loading * np.eye(channels)
                forms[k] = (z.conj() * np.linalg.solve(shape, z)).sum(0).real
                prior = mask.sum() / masks.sum()
                densities[k] = prior / np.linalg.det(shape).real / forms[k] ** channels
            if not (last_unguided and iteration == iterations - 1):
                densities *= allowed
            masks = densities / densities.sum(0)
        results[:, index, heard] = masks
        likelihoods.append(np.log(densities.sum(0)).sum())
    return results, np.array(likelihoods)


def shared_cacgmm(
    x: Array, activity: Array, *, iterations: int = 20, loading: float = 0.0
) -> Array:
    """:func:`cacgmm`'s masks with a prior for each frame, the mean of its masks over frequency.

    1e-3 is added to each sum over frequency. No point may be silent.
    """
    bins, activity = _bins(x), np.asarray(activity, np.float64)
    units, channels = [now / np.sqrt(_power(now)) for now in bins], bins.shape[1]
    masks = np.array([activity / activity.sum(0)] * len(bins))
    forms = np.ones_like(masks)
    for _ in range(iterations):
        masks += 1e-8
        priors = masks.sum(0) + 1e-3
        for z, own, form in zip(units, masks, forms, strict=True):
            for k in range(len(activity)):
                shape = (z * own[k] / form[k]) @ z.conj().T
                shape = channels * shape / np.trace(shape).real + loading * np.eye(channels)
                form[k] = (z.conj() * np.linalg.solve(shape, z)).sum(0).real
                own[k] = activity[k] * priors[k] / np.linalg.det(shape).real / form[k] ** channels
            own /= own.sum(0)
    return masks.swapaxes(0, 1)


def _strongest(z: Array, weights: Array) -> Array:
    return np.linalg.eigh((z * weights) @ z.conj().T)[1][:, -1]


def place_similarity(z: Array, masks: Array) -> Array:
    """``(class, class)``, for whitened frames of unit norm and masks ``(class, freq, time)``.

    It is the mean of ``(M |aᴴb|² − 1) / (M − 1)`` for the classes' strongest directions a and b. A
    class with n frames in a frequency weighs ``n / (n + 5)`` there.
    """
    total, weight, channels = 0.0, 0.0, len(z)
    for now, own in zip(_bins(z), masks.swapaxes(0, 1), strict=True):
        directions = np.array([_strongest(now, m) for m in own])
        trust = own.sum(1) / (own.sum(1) + 5)
        alike = (channels * np.abs(directions.conj() @ directions.T) ** 2 - 1) / (channels - 1)
        total, weight = total + alike * np.outer(trust, trust), weight + np.outer(trust, trust)
    return np.asarray(total / weight)


def direct_paths(directions: Array, counts: Array, hertz: Array) -> tuple[Array, Array]:
    """From directions ``(freq, class, channel)`` that were fitted to ``(freq, class)`` frames.

    Each pair of microphones has a delay that agrees best with its phases. This gives each class's
    mean agreement, and the delays, ``(class, pair)``.
    """
    bins, classes, channels = directions.shape
    trust, tried = counts / (counts + 5), np.arange(-16 * bins, 16 * bins) / (32 * bins)
    tried = tried / (hertz[1] - hertz[0])
    pairs = [(m, n) for m in range(channels) for n in range(m + 1, channels)]
    agreements, delays = np.zeros((2, classes, len(pairs)))
    for k, pair in np.ndindex(delays.shape):
        first, second = np.angle(directions[:, k, pairs[pair]]).T
        found = np.cos(first - second - 2 * np.pi * np.outer(tried, hertz)) @ trust[:, k]
        agreements[k, pair], delays[k, pair] = found.max(), tried[found.argmax()]
    return agreements.mean(1) / trust.sum(0), delays


def held_out_fits(z: Array, masks: Array, weights: Array, fold: int) -> Array:
    """``(class, time)``: that measure between each frame and a direction from the other folds."""
    fits, channels = np.zeros(masks[:, 0].shape), len(z)
    side = np.arange(z.shape[-1]) // fold % 2
    for now, own, weight in zip(_bins(z), masks.swapaxes(0, 1), weights, strict=True):
        for k, t in np.ndindex(fits.shape):
            cosine = np.abs(_strongest(now, own[k] * (side != side[t])).conj() @ now[:, t])
            fits[k, t] += weight[t] * (channels * cosine**2 - 1) / (channels - 1) / len(weights)
    return fits


def mask_based(x: Array, speech_mask: Array, noise_mask: Array, rule: str) -> Array:
    """Every channel of one talker, under a filter that is fixed over time.

    ``rule`` is mvdr, gev, ban, rank-1 (with γ = 1) or wmpdr. No point may be silent.
    """
    outputs = []
    for now, speech_weights, noise_weights in zip(_bins(x), speech_mask, noise_mask, strict=True):
        if rule == "wmpdr":
            power = speech_weights * _power(now)
            noise_weights = 1 / np.maximum(power / power.max(), 1e-6)
        speech, noise = (now * w @ now.conj().T / w.sum() for w in (speech_weights, noise_weights))
        values, vectors = np.linalg.eig(np.linalg.solve(noise, speech))
        vector = vectors[:, values.real.argmax()]
        steering = noise @ vector / (vector.conj() @ noise @ vector)
        if rule == "ban":
            steering = steering / abs(steering) * np.sqrt(np.mean(abs(steering) ** 2))
        if rule == "rank-1":
            outer = np.outer(steering, steering.conj())
            speech = outer * np.trace(speech) / sum(abs(steering) ** 2)
        ratio = np.linalg.solve(noise, speech)
        weights = ratio / ((rule == "rank-1") + np.trace(ratio))
        weights = np.outer(vector, steering.conj()) if rule in ("gev", "ban") else weights
        outputs.append(weights.conj().T @ now)
    return np.stack(outputs, 1)
