"""Covariances and noise estimates of whole recordings, on the fused kernels where they serve.

Spectrograms here are ``(batch, channel, freq, time)``, and SCMs packed as
:mod:`torch_bf.ops.packing` packs them, ``(batch, M², freq)``.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_bf import functional
from torch_bf.modules import checks
from torch_bf.modules.binding import flatten_signal
from torch_bf.ops import dispatch, whole
from torch_bf.ops.packing import pack, unpack
from torch_bf.ops.recursion import Operands, Options, Slot
from torch_bf.ops.transforms import is_recorded
from torch_bf.precision import product, weighted_outer_sum

# Beyond this, matrix products are as fast as the unrolled kernels, and need no compiling.
MOST_FUSED_CHANNELS = 16
GUIDED_LOADING = 1e-6


def backend_for(name: str, x: Tensor, backend: str) -> str:
    if x.shape[1] > MOST_FUSED_CHANNELS:
        return "torch"
    return dispatch.backend_for(backend, name, Options(int(x.shape[1])), x)


def run(
    name: str, backend: str, inputs: list[Tensor], constants: Tensor | None = None, rows: int = 0
) -> tuple[Tensor, Tensor]:
    """A recursion from a state of ``rows`` zeros."""
    x = inputs[0]
    state = x.real.new_zeros(len(x), rows, x.shape[2])
    constants = state[:1, :0] if constants is None else constants
    return dispatch.run(name, Options(int(x.shape[1])), backend, Operands(inputs, constants, state))


def _slots(channels: int, kind: str = "hermitian") -> dict[str, Slot]:
    return {"matrix": Slot(kind, channels, channels)}  # type: ignore[arg-type]


def scm_sum(x: Tensor, mask: Tensor, backend: str) -> Tensor:
    """``Σ m xxᴴ`` over time, for a mask ``(batch, freq, time)``."""
    backend, channels = backend_for("scm_sum", x, backend), x.shape[1]
    if backend != "torch":
        return run("scm_sum", backend, [x, mask[:, None]], rows=channels**2)[1]
    sums = weighted_outer_sum(whole.audible(x.transpose(1, 2), None)[0], mask)
    return pack(_slots(channels), {"matrix": sums}, mask[..., 0])


def mean_scm(x: Tensor, mask: Tensor, backend: str) -> Tensor:
    """``Σ m xxᴴ / Σ m`` as matrices, ``(batch, freq, channel, channel)``."""
    total = mask.sum(-1, keepdim=True)
    weights = mask / torch.where(total > 0, total, 1)
    return unpack(_slots(x.shape[1]), scm_sum(x, weights, backend))["matrix"]


def white_power(x: Tensor, lower: Tensor, backend: str) -> Tensor:
    """``|L⁻¹x|²``, ``(batch, freq, time)``, for factors ``(batch, freq, channel, channel)``."""
    factor = pack(_slots(x.shape[1], "lower"), {"matrix": lower}, lower.real[..., 0, 0])
    return run("white_power", backend_for("white_power", x, backend), [x], factor)[0][:, 0]


def guided_weights(
    scms: Tensor, columns: Tensor, loading: Tensor, mu: Tensor, backend: str
) -> Tensor:
    """Columns of :mod:`torch_bf.ops.recursions.guided`'s W, ``(batch, channel, freq, column)``.

    ``scms`` are the speech's and then the noise's, ``columns`` is ``(batch, column)``, and the
    settings are ``(batch or 1, freq, 1)``.
    """
    channels = torch.arange(math.isqrt(scms.shape[1] // 2), device=scms.device)
    unit = (columns[:, None, None] == channels[:, None, None]).to(scms.dtype.to_complex())
    inputs = [unit.expand(-1, -1, scms.shape[-1], -1), loading[:, None], mu[:, None]]
    is_large = scms.is_cuda and len(channels) > dispatch.MOST_CHANNELS["cuda", True]
    if is_large and is_recorded(scms, loading, mu):
        backend = "torch"  # Its backward kernel would take minutes to compile.
    return run("guided_weights", backend_for("guided_weights", unit, backend), inputs, scms)[0]


def guided_filter(
    x: Tensor, mask: Tensor, columns: Tensor, mu: float
) -> Callable[[Tensor], Tensor]:
    """``y = Wᴴx`` with :func:`guided_weights` for the SCMs under a mask and its complement."""
    scms = torch.cat([scm_sum(x, own, "auto") for own in (mask, 1 - mask)], 1)
    loading, weight = (mask.new_full((1, x.shape[2], 1), value) for value in (GUIDED_LOADING, mu))
    adjoint = guided_weights(scms, columns, loading, weight, "auto").permute(0, 2, 3, 1).conj()
    return lambda signal: product(adjoint, signal.transpose(-3, -2)).transpose(-3, -2)


def _ranked_at(rows: Tensor, ranks: Tensor) -> Tensor:
    """NumPy selects and sorts with vector instructions, about ten times faster."""
    if not checks.is_readable(rows):
        return rows.sort()[0].gather(-1, ranks)
    if (rank := int(ranks.min())) == ranks.max():
        return torch.from_numpy(np.partition(rows.numpy(), rank)[..., rank, None])
    return torch.from_numpy(np.sort(rows.numpy())).gather(-1, ranks)


def estimate_noise_scm(x: Tensor, backend: str = "auto") -> Tensor:
    """:func:`torch_bf.functional.estimate_noise_scm`, several times faster."""
    leading, channels = tuple(x.shape[:-3]), x.shape[-3]
    flat = flatten_signal(x, leading)
    backend = backend_for("white_power", flat, backend)
    if backend == "torch" or x.numel() == 0:
        return functional.estimate_noise_scm(x)
    no_mask = flat.real.new_zeros(1, 1, x.shape[-2], 1)
    power = run("scm_sum", backend, [flat.detach(), no_mask], rows=channels**2)[0][:, 0]
    scm_of, whitened = (partial(sum_, flat, backend=backend) for sum_ in (mean_scm, white_power))
    heard = power > 1 / whole.huge(x.dtype)
    mask = functional.quiet_points(power, heard, scm_of, whitened, _ranked_at)
    return scm_of(mask).reshape(*leading, x.shape[-2], channels, channels)
