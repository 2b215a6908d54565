"""Weighted prediction error (WPE) on the CPU: every iteration of one bin while it is in cache.

With x = a + ib, the weighted covariance follows from C = Σ w abᵀ and S = Σ w (a + b)(a + b)ᵀ as
(S − C − Cᵀ) + i(Cᵀ − C), which is 3/8 of a complex product's work. The delayed copies of a channel
are never stored: each is a shifted view of one row.
"""

import numpy as np

from torch_bf.ops.cpu.caching import compiled
from torch_bf.ops.cpu.per_bin import (
    OPTIONS,
    Array,
    aligned,
    cholesky,
    filter_rows,
    tile,
    vectorised,
)

# Frames that are summed in the input's precision. Their sums add up in double precision.
RUN = 1280


@vectorised
def _products(
    lefts: Array, rights: Array, weights: Array, starts: Array, size: int, half: bool, out: Array
) -> None:
    """``out[i, j] = Σ w · lefts[starts[i] + t] · rights[starts[j] + t]``, or its lower half."""
    out[:] = 0
    left = aligned(4, RUN, weights)
    for first in range(0, len(weights), RUN):
        count = min(RUN, len(weights) - first)
        run, at = weights[first : first + count], starts + first
        for row in range(0, size, 4):
            for i in range(4):
                source, target = lefts[at[row + i] :], left[i]
                for t in range(count):
                    target[t] = run[t] * source[t]
            for j in range(0, min(size, row + 4) if half else size, 3):
                r0, r1, r2 = rights[at[j] : at[j] + count], rights[at[j + 1] :], rights[at[j + 2] :]
                tile(left, r0, r1, r2, out, row, j)


@vectorised
def _solve(
    cross: Array, sums: Array, size: int, unknowns: int, loading: float, g: Array, kept: Array
) -> bool:
    """Fill ``g``, ``(part, channel, unknown)``: the filter's two parts, and their sum.

    ``kept`` is empty, or receives the Cholesky factor above the filter.
    """
    real, imaginary, trace = np.zeros((size + 3, size)), np.zeros((size + 3, size)), 0.0
    for i in range(size):
        for j in range(i + 1):
            real[i, j] = sums[i, j] - cross[i, j] - cross[j, i]
            imaginary[i, j] = cross[j, i] - cross[i, j]
    for i in range(unknowns):
        trace += real[i, i]
    for i in range(unknowns):
        real[i, i] += loading * trace / unknowns
    if not cholesky(real, imaginary, size, unknowns):
        return False
    for channel in range(size - unknowns):
        a, b = real[unknowns + channel], imaginary[unknowns + channel]
        for j in range(unknowns - 1, -1, -1):
            c, d = real[j], imaginary[j]
            re, im = a[j] / c[j], b[j] / c[j]
            g[0, channel, j], g[1, channel, j], g[2, channel, j] = re, im, re + im
            for k in range(j):
                a[k] -= re * c[k] - im * d[k]
                b[k] -= re * d[k] + im * c[k]
    for i in range(len(kept)):
        for j in range(min(i + 1, unknowns)):
            if i < unknowns:
                kept[i, j] = complex(real[i, j], imaginary[i, j])
            else:
                kept[i, j] = complex(g[0, i - unknowns, j], g[1, i - unknowns, j])
    return True


@vectorised
def _load(x: Array, huge: float, a: Array, b: Array, lead: int, heard: Array) -> float:
    """Split a bin, ``(channel, time)``, scaled to a peak power of 1, and return the scale."""
    channels, frames = x.shape
    a[:], b[:], heard[:] = 0, 0, 0
    for channel in range(channels):
        source, re, im = x[channel], a[channel, lead:], b[channel, lead:]
        for t in range(frames):
            re[t], im[t] = source[t].real, source[t].imag
        for t in range(frames):
            heard[t] += re[t] * re[t] + im[t] * im[t]
    peak = 0.0
    for t in range(frames):
        if not 1 / huge < heard[t] < huge:
            a[:, lead + t], b[:, lead + t], heard[t] = 0, 0, 0
        peak = max(peak, heard[t])
    scale = np.sqrt(peak) if peak > 0 else 1.0
    inverse = a.dtype.type(1 / scale)
    for part in (a.ravel(), b.ravel()):
        for t in range(len(part)):
            part[t] *= inverse
    return scale


@compiled("the WPE kernel", **OPTIONS)
def dereverberate(
    first: int,
    last: int,
    x: Array,
    given: Array,
    loading: Array,
    floor: Array,
    lengths: Array,
    delays: Array,
    sizes: tuple[int, int],
    huge: float,
    y: Array,
    kept: Array,
) -> None:
    """``x`` and ``y`` are ``(batch, freq, channel, time)``, and ``given`` a power or empty.

    ``kept`` is zeros for each iteration's solution, or has no rows.
    """
    (taps, iterations), (_, bins, channels, longest) = sizes, x.shape
    unknowns, lead = taps * channels, -(-(taps + delays.max()) // 16) * 16
    size, padded = unknowns + channels, -(-longest // 16) * 16
    a, b = aligned(channels, lead + padded, given), aligned(channels, lead + padded, given)
    both, planes = aligned(channels, lead + padded, given), aligned(3, padded, given)
    weights, power, heard = planes[0], planes[1], planes[2]
    starts = np.full(size + 4, lead)
    cross, sums = np.empty((size + 4, size + 4)), np.empty((size + 4, size + 4))
    g = np.zeros((3, channels + channels % 2, -(-unknowns // 5) * 5), given.dtype)
    predicted = aligned(3 * g.shape[1], padded, given).reshape(3, g.shape[1], padded)
    for task in range(first, last):
        item, bin_ = divmod(task, bins)
        frames = lengths[item]
        for channel in range(channels):
            now = starts[unknowns + channel] = lead + channel * (lead + padded)
            for tap in range(taps):
                starts[channel * taps + tap] = now - delays[item] - tap
        count = -(-frames // 16) * 16
        scale = a.dtype.type(_load(x[item, bin_, :, :frames], huge, a, b, lead, heard))
        np.add(a, b, both)
        power[:] = heard
        if given.size:
            power[:frames] = given[item, bin_, :frames]
        for iteration in range(iterations):
            peak = 0.0
            for t in range(frames):
                peak = max(peak, power[t] if heard[t] > 0 else 0.0)
            least, unit = a.dtype.type(floor[item, bin_]), a.dtype.type(1 / max(peak, 1 / huge))
            for t in range(count):
                weights[t] = (heard[t] > 0) / max(power[t] * unit, least)
            _products(a.ravel(), b.ravel(), weights[:count], starts, size, False, cross)
            _products(both.ravel(), both.ravel(), weights[:count], starts, size, True, sums)
            solution = kept[item, bin_, iteration]
            if not _solve(cross, sums, size, unknowns, loading[item, bin_], g, solution):
                g[:] = 0
            for part, rows in enumerate((a, b, both)):
                filter_rows(rows.ravel(), starts, g[part], predicted[part], count)
            power[:] = 0
            for channel in range(channels):
                re, im, mixed = predicted[0, channel], predicted[1, channel], predicted[2, channel]
                u, v = a[channel, lead:], b[channel, lead:]
                for t in range(count):
                    re[t], im[t] = u[t] - re[t] + im[t], v[t] - mixed[t] + re[t] + im[t]
                    power[t] += re[t] * re[t] + im[t] * im[t]
                if iteration == iterations - 1:
                    out = y[item, bin_, channel]
                    for t in range(frames):
                        out[t] = complex(re[t] * scale, im[t] * scale) if heard[t] > 0 else 0
                    out[frames:] = 0
