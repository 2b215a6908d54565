"""Dereverberation by weighted prediction error (WPE), and the beamformer that includes it."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_bf.modules import checks
from torch_bf.modules.binding import at_channels, flatten_batch
from torch_bf.modules.per_bin import Batch
from torch_bf.modules.settings import Configurable, Lengths, PerPoint, Value, per_point
from torch_bf.ops import dispatch, online_prediction, prediction, whole
from torch_bf.ops.cuda import prediction as on_cuda
from torch_bf.ops.prediction_adjoint import dereverberate
from torch_bf.ops.transforms import is_transformed, recomputed
from torch_bf.precision import product


class Predictor(Configurable):
    """Base of the modules that predict a frame from ``taps`` frames, ``delay`` or more before."""

    def __init__(
        self,
        taps: int,
        delay: int,
        values: dict[str, Value],
        learnable: Iterable[str],
        backend: str,
    ) -> None:
        super().__init__(values, learnable, backend)
        self.taps = checks.check_count("taps", taps, 1)
        self.delay = checks.check_count("delay", delay, 1)

    def _planes(self, x: Tensor, settings: dict[str, Any], **others: Any) -> dict[str, Tensor]:
        checks.check_spectrogram("x", x)
        given = {n: per_point(n, plane, x) for n, plane in others.items() if plane is not None}
        return {**self._resolve(x, settings), **given}

    def _dereverberate(
        self,
        batch: Batch,
        power: Tensor | None,
        target: Tensor | None,
        iterations: int,
        later: Tensor | None = None,
    ) -> Tensor:
        loading, floor = batch.steady("loading"), batch.steady("floor")
        taps = prediction.Taps(self.taps, self.delay)
        problem = prediction.Problem(batch.lengths, later, taps, iterations)
        too_large = partial(on_cuda.too_large, batch.x.shape[-2], self.taps)
        is_fused = dispatch.backend_per_bin(self.backend, "WPE", batch.x, too_large) != "torch"
        backend = "fused" if is_fused else "products"
        if self.backend == "torch" or is_transformed() or torch.compiler.is_compiling():
            backend = "torch"
        return dereverberate(problem, (batch.x, power, loading, floor), target, backend)


class WPE(Predictor):
    """Weighted prediction error: ``y = x − Gᴴx̃``, where x̃ stacks earlier frames of all channels.

    Per frequency, ``G = (Σ x̃x̃ᴴ / λ)⁻¹ Σ x̃xᴴ / λ``, and λ is the last estimate's power. It needs
    the whole recording. Digital silence and points that are not finite are left out, and give zero.

    Args:
        taps: Earlier frames in the prediction.
        delay: How many frames back they start. Sound younger than this is kept.
        iterations: How often λ and G are estimated.
        loading: Adds this share of the mean diagonal entry to the matrix that is inverted, beyond
            16 times the precision's epsilon, which is always added.
        floor: The least λ, as a share of its greatest value in that frequency.
        learnable: Any of ``"loading"`` and ``"floor"``.
        backend: ``"auto"``, ``"numba"``, ``"cuda"`` or ``"torch"``, which alone leaves gradients
            to autograd.

    >>> WPE()(torch.randn(4, 257, 100, dtype=torch.complex64)).shape
    torch.Size([4, 257, 100])
    """

    _options = ("taps", "delay", "iterations")

    def __init__(
        self,
        taps: int = 10,
        delay: int = 3,
        iterations: int = 3,
        *,
        loading: Value = 0.0,
        floor: Value = 1e-10,
        learnable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        super().__init__(taps, delay, {"loading": loading, "floor": floor}, learnable, backend)
        self.iterations = checks.check_count("iterations", iterations, 1)

    def forward(
        self,
        x: Tensor,
        power: Tensor | None = None,
        *,
        apply_to: Tensor | None = None,
        lengths: Lengths = None,
        loading: PerPoint = None,
        floor: PerPoint = None,
    ) -> Tensor:
        """Dereverberate ``x``, ``(..., channel, freq, time)``, to the same shape.

        Args:
            power: ``(..., freq, time)``, the desired signal's power, as the first iteration's λ.
            apply_to: A spectrogram to filter in place of ``x``, with the filters from ``x``.
            lengths: Frames per item of a padded batch. The output is zero in the padding.
            loading, floor: In place of the module's, as a number or ``(..., freq, 1)``.
        """
        planes = self._planes(x, {"loading": loading, "floor": floor}, power=power)
        batch = Batch(x, planes, lengths, apply_to)
        power = None if power is None else batch.plane("power")
        return batch.restore(self._dereverberate(batch, power, batch.target, self.iterations))

    def delayed(self, x: Tensor, later: Tensor | None, apply_to: Tensor | None) -> Tensor:
        """@private With each item's delay longer by ``later`` frames, which broadcasts."""
        batch = Batch(x, self._planes(x, {}), None, apply_to)
        later = None if later is None else flatten_batch(later, batch.leading, 0)
        return batch.restore(self._dereverberate(batch, None, batch.target, self.iterations, later))


class WPD(Predictor):
    """The convolutional beamformer: weighted power minimisation, distortionless response.

    It is computed in its factorised form. With λ the input's power times the speech mask, one
    :class:`WPE` iteration gives d, and ``y = Wᴴd`` with ``W = R⁻¹Φ / tr(R⁻¹Φ)``, where
    ``R = Σ ddᴴ / λ`` and ``Φ = Σ m ddᴴ``. d passes through where the mask is empty.

    Args:
        taps, delay, loading, floor, learnable, backend: As for :class:`WPE`. R is loaded too.
        reference_channel: The one channel to return, as ``(..., freq, time)``; None returns all.
    """

    _options = ("taps", "delay", "reference_channel")

    def __init__(
        self,
        taps: int = 5,
        delay: int = 3,
        *,
        reference_channel: int | None = None,
        loading: Value = 1e-5,
        floor: Value = 1e-6,
        learnable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        super().__init__(taps, delay, {"loading": loading, "floor": floor}, learnable, backend)
        self.reference_channel = checks.check_reference(reference_channel)

    def forward(
        self,
        x: Tensor,
        speech_mask: Tensor,
        *,
        apply_to: Tensor | None = None,
        lengths: Lengths = None,
        reference_channel: int | Tensor | None = None,
        loading: PerPoint = None,
        floor: PerPoint = None,
    ) -> Tensor:
        """Filter ``x``, ``(..., channel, freq, time)``, under a mask ``(..., freq, time)``.

        ``reference_channel`` replaces the module's: an index, or integers over the leading axes.
        """
        if speech_mask is None:
            raise ValueError("WPD needs speech_mask, found None")
        planes = self._planes(x, {"loading": loading, "floor": floor}, speech_mask=speech_mask)
        batch = Batch(x, planes, lengths, apply_to)
        reference = checks.check_reference(self.reference_channel, x.shape[-3])
        y = batch.x if x.numel() == 0 else self._filter(batch)
        if reference_channel is not None:
            return at_channels(batch.restore(y), reference_channel).squeeze(-3)
        return batch.restore(y) if reference is None else batch.restore(y)[..., reference, :, :]

    def _filter(self, batch: Batch) -> Tensor:
        x, heard = whole.audible(batch.x, batch.lengths)
        scale, mask = whole.peak_scale(x), batch.plane("speech_mask").nan_to_num(0).clamp(0, 1)
        power = whole.power(x / scale).sum(-2) * mask
        d = self._dereverberate(batch, power, None, 1)
        floor = batch.steady("floor").clamp(min=prediction.LEAST_FLOOR)
        planes = scale, prediction.inverse_power(power, heard, floor), mask, batch.steady("loading")
        other = None if batch.target is None else self._dereverberate(batch, power, batch.target, 1)
        entries = x[:, 0].numel()
        return whole.in_blocks_of_bins(partial(recomputed, _beamformed), entries, d, other, *planes)


def _beamformed(d: Tensor, target: Tensor | None, scale: Tensor, *planes: Tensor) -> Tensor:
    """WPD's weighted MPDR filter, fitted to the dereverberated d."""
    unit, (*masks, loading), target = d / scale, planes, d if target is None else target
    weighted, speech = (whole.weighted_covariance(unit, mask) for mask in masks)
    ratio = whole.loaded_solve(weighted, speech, loading[..., None] + whole.least_loading(d.dtype))
    ready = whole.trace(ratio) > prediction.LEAST_FLOOR**2
    weights = (ratio / torch.where(ready, whole.trace(ratio), 1)).to(d.dtype)
    return torch.where(ready, product(weights.mH, target), target)


class OnlineWPE(Predictor):
    """Causal :class:`WPE`, whose sums forget and whose filter is solved anew every few frames.

    λ is the mean power of the last ``taps + delay`` frames. The sums start at the identity, and
    stand still in digital silence. While they hold few frames, no point is made louder.

    Args:
        taps, delay, loading, learnable: As for :class:`WPE`.
        alpha: Forgetting factor of the sums, per frame.
        interval: Frames between solutions.
        floor: The least value of a given ``power``, as a share of the λ that it replaces.
        backend: ``"auto"`` or ``"torch"``, which are the same: it has no kernel of its own.
    """

    _options = ("taps", "delay", "interval")

    def __init__(
        self,
        taps: int = 10,
        delay: int = 3,
        alpha: Value = 0.999,
        *,
        interval: int = 8,
        loading: Value = 1e-4,
        floor: Value = 1e-3,
        learnable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        values = {"alpha": alpha, "loading": loading, "floor": floor}
        super().__init__(taps, delay, values, learnable, backend)
        if backend in ("numba", "cuda"):
            raise ValueError(f"OnlineWPE has no {backend} kernel. Use backend='auto' or 'torch'.")
        self.interval = checks.check_count("interval", interval, 1)

    def state_rows(self, channels: int) -> int:
        """@private The size of the state's axis before frequency."""
        unknowns, reach = self.taps * channels, self.taps + self.delay - 1
        return 2 * (channels * reach + unknowns * (unknowns + 2 * channels)) + 1

    def forward(
        self,
        x: Tensor,
        power: Tensor | None = None,
        *,
        lengths: Lengths = None,
        alpha: PerPoint = None,
        loading: PerPoint = None,
    ) -> Tensor:
        """Dereverberate ``x``, ``(..., channel, freq, time)``. ``power`` is as for :class:`WPE`."""
        return self.stream(x, None, power, lengths=lengths, alpha=alpha, loading=loading)[0]

    def stream(
        self,
        x: Tensor,
        state: Tensor | None = None,
        power: Tensor | None = None,
        *,
        lengths: Lengths = None,
        alpha: PerPoint = None,
        loading: PerPoint = None,
    ) -> tuple[Tensor, Tensor]:
        """A chunk's output and the state for the next, one real tensor. Any chunking is equal.

        The count of frames to the next solution is shared by the batch.
        """
        planes = self._planes(x, {"alpha": alpha, "loading": loading}, power=power)
        batch, taps = Batch(x, planes, lengths), prediction.Taps(self.taps, self.delay)
        parts = online_prediction.first_state(batch.x, taps)
        phase: int | Tensor = 0
        if state is not None:
            parts, phase = _unpack(state, parts, batch.leading, x)
        y = batch.x
        if x.numel():
            settings = {name: batch.steady(name) for name in ("loading", "floor")}
            settings["alpha"] = batch.plane("alpha")
            power = None if power is None else batch.plane("power")
            y, parts = online_prediction.advance(
                y, power, settings, batch.lengths, taps, self.interval, phase, parts
            )
        numbers = [torch.view_as_real(part.resolve_conj()).flatten(2) for part in parts]
        clock = torch.zeros_like(numbers[0][..., :1]) + (phase + x.shape[-1]) % self.interval
        packed = torch.cat([*numbers, clock], -1).mT
        return batch.restore(y), packed.reshape(*batch.leading, *packed.shape[1:])


def _unpack(
    state: Any, like: online_prediction.OnlineState, leading: tuple[int, ...], x: Tensor
) -> tuple[online_prediction.OnlineState, int | Tensor]:
    sizes = [2 * part.shape[2] * part.shape[3] for part in like]
    checks.check_state(state, (*leading, sum(sizes) + 1, x.shape[-2]), x)
    *numbers, clock = flatten_batch(state, leading, 2).mT.split([*sizes, 1], -1)
    values = (torch.complex(flat[..., 0::2], flat[..., 1::2]) for flat in numbers)
    parts = map(Tensor.reshape_as, values, like)
    phase = clock.detach().flatten()[:1].sum().long()
    return online_prediction.OnlineState(*parts), int(phase) if checks.is_readable(phase) else phase
