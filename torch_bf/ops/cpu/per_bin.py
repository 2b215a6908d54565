"""What the kernels that take one frequency bin through all of time have in common."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torch_bf.ops.cpu.caching import compiled
from torch_bf.ops.recycling import contiguous

Array = NDArray[Any]
# Sums may be reordered, which lets them be vectorised. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
}
vectorised = compiled(**OPTIONS)
# For inner functions that allocate nothing: counting references to their views would cost a fifth.
leaf = compiled(**OPTIONS, _nrt=False)
TASK_BINS = 4


def over_bins(kernel: Callable[..., None], count: int, *arguments: Any) -> None:
    """Run ``kernel(first, last, *arguments)`` over ``count`` bins on torch's number of threads.

    Tensors arrive as contiguous arrays, so one that is written to must be contiguous already.
    """
    arrays = [contiguous(one).numpy() if torch.is_tensor(one) else one for one in arguments]
    spans = [(first, min(count, first + TASK_BINS)) for first in range(0, count, TASK_BINS)]
    threads = min(torch.get_num_threads(), len(spans))
    if threads <= 1:
        kernel(0, count, *arrays)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda span: kernel(*span, *arrays), spans))


@vectorised
def aligned(rows: int, columns: int, like: Array) -> Array:
    """Zeros whose rows start on cache lines, if ``columns`` is a multiple of 16."""
    memory = np.zeros(rows * columns + 16, like.dtype)
    skip = -np.int64(memory.ctypes.data) % 64 // memory.itemsize
    return memory[skip : skip + rows * columns].reshape(rows, columns)


@leaf
def cholesky(real: Array, imaginary: Array, rows: int, columns: int) -> bool:
    """Factorise in place, from the lower triangle. Rows past ``columns`` are solved along.

    Rows go in fours, so the arrays need three rows to spare. The upper triangle is overwritten.
    """
    for j in range(columns):
        a, b = real[j], imaginary[j]
        # Zeros pad the products to whole vectors: the loops are too short to afford a remainder.
        pivot, count = a[j], min(len(a), -(-j // 8) * 8)
        a[j:count], b[j:count] = 0, 0
        for k in range(count):
            pivot -= a[k] * a[k] + b[k] * b[k]
        if not pivot > 0:
            return False
        scale = 1 / np.sqrt(pivot)
        for i in range(j + 1, rows, 4):
            c0, c1, c2, c3 = real[i], real[i + 1], real[i + 2], real[i + 3]
            d0, d1, d2, d3 = imaginary[i], imaginary[i + 1], imaginary[i + 2], imaginary[i + 3]
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = 0.0
            for k in range(count):
                u, v = a[k], b[k]
                p0, q0 = p0 + c0[k] * u + d0[k] * v, q0 + d0[k] * u - c0[k] * v
                p1, q1 = p1 + c1[k] * u + d1[k] * v, q1 + d1[k] * u - c1[k] * v
                p2, q2 = p2 + c2[k] * u + d2[k] * v, q2 + d2[k] * u - c2[k] * v
                p3, q3 = p3 + c3[k] * u + d3[k] * v, q3 + d3[k] * u - c3[k] * v
            c0[j], d0[j] = (c0[j] - p0) * scale, (d0[j] - q0) * scale
            c1[j], d1[j] = (c1[j] - p1) * scale, (d1[j] - q1) * scale
            c2[j], d2[j] = (c2[j] - p2) * scale, (d2[j] - q2) * scale
            c3[j], d3[j] = (c3[j] - p3) * scale, (d3[j] - q3) * scale
        a[j], b[j] = np.sqrt(pivot), 0
    return True


@leaf
def tile(left: Array, r0: Array, r1: Array, r2: Array, out: Array, row: int, column: int) -> None:
    """Add 4 × 3 dot products to ``out``: twelve sums from seven loads fill sixteen registers."""
    l0, l1, l2, l3 = left[0], left[1], left[2], left[3]
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = s30 = s31 = s32 = left.dtype.type(0)
    for t in range(len(r0)):
        x, y, z = r0[t], r1[t], r2[t]
        s00, s01, s02 = s00 + l0[t] * x, s01 + l0[t] * y, s02 + l0[t] * z
        s10, s11, s12 = s10 + l1[t] * x, s11 + l1[t] * y, s12 + l1[t] * z
        s20, s21, s22 = s20 + l2[t] * x, s21 + l2[t] * y, s22 + l2[t] * z
        s30, s31, s32 = s30 + l3[t] * x, s31 + l3[t] * y, s32 + l3[t] * z
    for n, value in enumerate((s00, s01, s02, s10, s11, s12, s20, s21, s22, s30, s31, s32)):
        out[row + n // 3, column + n % 3] += value


@leaf
def filter_rows(rows: Array, starts: Array, g: Array, out: Array, count: int) -> None:
    """``out[c, t] = Σ g[c, j] · rows[starts[j] + t]``, for two channels and five j at a time."""
    for c in range(0, len(g), 2):
        first, second, p, q = out[c], out[c + 1], g[c], g[c + 1]
        first[:count], second[:count] = 0, 0
        for j in range(0, len(p), 5):
            r0, r1, r2 = rows[starts[j] :], rows[starts[j + 1] :], rows[starts[j + 2] :]
            r3, r4 = rows[starts[j + 3] :], rows[starts[j + 4] :]
            p0, p1, p2, p3, p4 = p[j], p[j + 1], p[j + 2], p[j + 3], p[j + 4]
            q0, q1, q2, q3, q4 = q[j], q[j + 1], q[j + 2], q[j + 3], q[j + 4]
            for t in range(count):
                x0, x1, x2, x3, x4 = r0[t], r1[t], r2[t], r3[t], r4[t]
                first[t] += p0 * x0 + p1 * x1 + p2 * x2 + p3 * x3 + p4 * x4
                second[t] += q0 * x0 + q1 * x1 + q2 * x2 + q3 * x3 + q4 * x4
