"""The cACGMM on the CPU: every iteration of one bin while its outer products are in cache.

zzᴴ is kept as M² reals, its real plus its imaginary part, so both steps are real matrix products.
"""

import numpy as np

from torch_bf.ops.cpu.caching import compiled
from torch_bf.ops.cpu.per_bin import (
    OPTIONS,
    Array,
    aligned,
    cholesky,
    filter_rows,
    leaf,
    tile,
    vectorised,
)

# Frames that go through an expectation and the next maximisation together.
RUN = 256


@vectorised
def _outer_products(x: Array, huge: float, outer: Array, heard: Array) -> None:
    """``outer`` is ``(run, M², time)``."""
    channels, frames = x.shape
    a, b = np.zeros((channels, RUN), outer.dtype), np.zeros((channels, RUN), outer.dtype)
    for run in range(-(-frames // RUN)):
        a[:], b[:], heard[run] = 0, 0, 0
        for t in range(min(RUN, frames - run * RUN)):
            power = 0.0
            for m in range(channels):
                value = x[m, run * RUN + t]
                power += value.real * value.real + value.imag * value.imag
            if 1 / huge < power < huge:
                heard[run, t], scale = 1, 1 / np.sqrt(power)
                for m in range(channels):
                    value = x[m, run * RUN + t]
                    a[m, t], b[m, t] = value.real * scale, value.imag * scale
        for m in range(channels):
            for n in range(channels):
                row, p, q, r, s = outer[run, m * channels + n], a[m], b[m], a[n], b[n]
                for t in range(RUN):
                    row[t] = (p[t] + q[t]) * r[t] + (q[t] - p[t]) * s[t]


@leaf
def _invert(sums: Array, loading: float, work: Array, inverse: Array) -> float:
    """Pack the inverse of a class's loaded shape, and return the log of its determinant."""
    real, imaginary, size = work[0], work[1], work.shape[2]
    total = 0.0
    for m in range(size):
        total += sums[m * size + m]
    scale = size / (2 * total) if total > 0 else 0.0
    for attempt in range(2):
        for m in range(size):
            for n in range(size):
                real[m, n] = (sums[m * size + n] + sums[n * size + m]) * scale
                imaginary[m, n] = (sums[m * size + n] - sums[n * size + m]) * scale
                real[size + m, n], imaginary[size + m, n] = m == n, 0
            real[m, m] += loading if total > 0 and attempt == 0 else 1
        if cholesky(real, imaginary, 2 * size, size):  # The lower half becomes L⁻ᴴ.
            break
        scale = 0.0
    determinant = 0.0
    for m in range(size):
        determinant += 2 * np.log(real[m, m])
        for n in range(m + 1):
            re, im = 0.0, 0.0
            for k in range(m, size):
                p, q = real[size + m, k], imaginary[size + m, k]
                r, s = real[size + n, k], imaginary[size + n, k]
                re, im = re + p * r + q * s, im + q * r - p * s
            inverse[m * size + n], inverse[n * size + m] = re + im, re - im
    return determinant


@leaf
def _posteriors(forms: Array, scales: Array, allowed: Array, size: int, out: Array) -> None:
    """Rows of ``out``: the masks, then each frame's best score and its sum of densities over it.

    A score is the M-th root of a density, which stays in range and needs no logarithm.
    """
    classes, zero, one = len(scales), forms.dtype.type(0), forms.dtype.type(1)
    best, total, base, least = out[classes], out[classes + 1], out[classes + 2], one / (size + size)
    best[:], total[:] = 0, 0
    for k in range(classes):
        form, score, gate, scale = forms[k], out[k], allowed[k], scales[k]
        for t in range(RUN):
            form[t] = max(form[t], forms.dtype.type(least))
            score[t] = scale / form[t] if gate[t] > zero else zero
            best[t] = max(best[t], score[t])
    for k in range(classes):
        score, gate, exponent = out[k], allowed[k], size
        for t in range(RUN):
            base[t], score[t] = score[t] / best[t], gate[t]
        while exponent:
            if exponent & 1:
                for t in range(RUN):
                    score[t] *= base[t]
            exponent >>= 1
            for t in range(RUN):  # Denormal numbers are slow.
                base[t] = base[t] * base[t] if base[t] > forms.dtype.type(1e-9) else zero
        for t in range(RUN):
            total[t] += score[t]
    for k in range(classes):
        score = out[k]
        for t in range(RUN):
            score[t] /= total[t]


@leaf
def _accumulate(
    masks: Array,
    forms: Array,
    heard: Array,
    outer: Array,
    least: float,
    weights: Array,
    sums: Array,
) -> None:
    """The last column of ``sums`` counts each class's frames."""
    entries, floor = len(outer) - 4, forms.dtype.type(least)
    for k in range(len(masks)):
        mask, form, weight, count = masks[k], forms[k], weights[k], forms.dtype.type(0)
        for t in range(RUN):
            count += (mask[t] + floor) * heard[t]
            weight[t] = (mask[t] + floor) / form[t]
        sums[k, -1] += count
    for k in range(0, len(masks), 4):
        for j in range(0, entries, 3):
            tile(weights[k:], outer[j], outer[j + 1], outer[j + 2], sums, k, j)


@vectorised
def _in_runs(rows: Array, frames: int, out: Array) -> None:
    out[:] = 1
    for k in range(len(rows)):
        for t in range(frames):
            out[t // RUN, k, t % RUN] = rows[k, t]


@compiled("the cACGMM kernel", **OPTIONS)
def fit_masks(
    first: int,
    last: int,
    x: Array,
    start: Array,
    allowed: Array,
    loading: Array,
    lengths: Array,
    iterations: int,
    last_unguided: bool,
    least: float,
    huge: float,
    rows: Array,
) -> None:
    """Fill ``rows``, ``(batch, freq, class + 1, time)``: the masks, then the log-likelihood."""
    (_, bins, size, longest), classes = x.shape, start.shape[2]
    entries, runs, padded = size * size, -(-longest // RUN), -(-classes // 4) * 4
    outer = aligned(runs * (entries + 4), RUN, rows).reshape(runs, entries + 4, RUN)
    heard, out = aligned(runs, RUN, rows), aligned(classes + 3, RUN, rows)
    forms, weights = aligned(padded, RUN, rows), aligned(padded, RUN, rows)
    gates = np.empty((runs, classes, RUN), rows.dtype)
    masks = np.empty_like(gates)
    everyone, starts = np.ones_like(gates[0]), np.arange(entries + 4) * RUN
    inverses = np.zeros((classes + classes % 2, -(-entries // 5) * 5), rows.dtype)
    sums, work = np.empty((padded, entries + 4)), np.zeros((2, 2 * size + 3, size))
    logs, scales = np.empty(classes), np.empty(classes, rows.dtype)
    for task in range(first, last):
        item, bin_ = divmod(task, bins)
        frames, result = lengths[item], rows[item, bin_]
        _outer_products(x[item, bin_, :, :frames], huge, outer, heard)
        _in_runs(allowed[item, bin_ % allowed.shape[1]], frames, gates)
        _in_runs(start[item, bin_ % start.shape[1]], frames, masks)
        sums[:], forms[:] = 0, 1
        for run in range(-(-frames // RUN)):
            _accumulate(masks[run], forms, heard[run], outer[run], least, weights, sums)
        for iteration in range(iterations):
            counts, final = sums[:classes, -1] + least, iteration == iterations - 1
            for k in range(classes):
                determinant = _invert(sums[k], loading[item, bin_], work, inverses[k])
                logs[k] = (np.log(counts[k] / counts.sum()) - determinant) / size
            scales[:], sums[:] = np.exp(logs), 0
            for run in range(-(-frames // RUN)):
                filter_rows(outer[run].ravel(), starts, inverses, forms, RUN)
                gate = everyone if final and last_unguided else gates[run]
                _posteriors(forms, scales, gate, size, out)
                if not final:
                    _accumulate(out[:classes], forms, heard[run], outer[run], least, weights, sums)
                    continue
                for t in range(min(RUN, frames - run * RUN)):
                    if heard[run, t]:
                        for k in range(classes):
                            result[k, run * RUN + t] = out[k, t]
                        best, total = out[classes, t], out[classes + 1, t]
                        result[classes, run * RUN + t] = size * np.log(best) + np.log(total)
