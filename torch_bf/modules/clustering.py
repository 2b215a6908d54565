"""Masks from the directions that sounds come from."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_bf.modules import checks
from torch_bf.modules.binding import flatten_batch
from torch_bf.modules.per_bin import Batch
from torch_bf.modules.settings import Configurable, Lengths, Value
from torch_bf.ops import clustering, whole


class CACGMM(Configurable):
    """The complex angular central Gaussian mixture model, fitted in each frequency.

    With z a frame of unit norm, class k has the density ``π_k / det B_k · (zᴴB_k⁻¹z)^−M``. The
    masks are the classes' posterior probabilities, and are zero in digital silence and padding. It
    is deterministic, and needs the whole recording.

    Args:
        classes: How many classes to find blindly, in an order that is the same in every frequency.
            With ``activity``, that decides.
        iterations: Rounds of expectation and maximisation.
        last_unguided: Make the last expectation without ``activity``, which forgives its errors.
        shared_priors: Let π vary with time and be shared by all frequencies (Ito et al., ICASSP
            2013), which ties their classes together. On a CPU it runs in plain PyTorch.
        loading: Adds this share of its mean diagonal entry to each B.
        learnable: ``("loading",)`` or nothing.
        backend: ``"auto"``, ``"numba"``, ``"cuda"`` or ``"torch"``. Gradients always come from
            plain PyTorch.

    >>> CACGMM(classes=2)(torch.randn(4, 65, 100, dtype=torch.complex64)).shape
    torch.Size([2, 65, 100])
    """

    _options = ("classes", "iterations", "last_unguided", "shared_priors")

    def __init__(
        self,
        classes: int | None = None,
        iterations: int = 20,
        *,
        last_unguided: bool = False,
        shared_priors: bool = False,
        loading: Value = 0.0,
        learnable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        super().__init__({"loading": loading}, learnable, backend)
        self.classes = None if classes is None else checks.check_count("classes", classes, 1)
        self.iterations = checks.check_count("iterations", iterations, 1)
        self.last_unguided, self.shared_priors = bool(last_unguided), bool(shared_priors)

    def forward(
        self, x: Tensor, activity: Tensor | None = None, *, lengths: Lengths = None
    ) -> Tensor:
        """Masks ``(..., class, freq, time)`` for ``x``, ``(..., channel, freq, time)``.

        Args:
            activity: ``(..., class, time)``, true or 1 where a class may be heard. Give the noise a
                class that is always active. A frame in which no class is active allows all.
            lengths: Frames per item of a padded batch.
        """
        return self._fit(x, activity, lengths)[0]

    def log_likelihood(
        self, x: Tensor, activity: Tensor | None = None, *, lengths: Lengths = None
    ) -> Tensor:
        """Of the fitted mixture, summed over time and up to a constant: ``(..., freq)``."""
        return self._fit(x, activity, lengths)[1]

    def _check_activity(self, activity: Any, x: Tensor) -> Tensor:
        usable = isinstance(activity, Tensor) and activity.ndim >= 2 and not activity.is_complex()
        classes, frames = activity.shape[-2:] if usable else (0, 0)
        if not classes or frames != x.shape[-1] or self.classes not in (None, classes):
            raise ValueError(
                f"activity must be (..., class, time) = (..., {self.classes or 'class'}, "
                f"{x.shape[-1]}), found {checks.describe(activity)}"
            )
        checks.check_device("activity", activity, x)
        activity = activity.to(x.real.dtype).nan_to_num(0)
        if checks.is_readable(activity) and ((activity < 0) | (activity > 1)).any():
            low, high = activity.detach().aminmax()
            raise ValueError(f"activity must lie in [0, 1], found {low:g} to {high:g}")
        return torch.where((activity > 0).any(-2, keepdim=True), activity.clamp(0, 1), 1)

    def _fit(self, x: Tensor, activity: Tensor | None, lengths: Lengths) -> tuple[Tensor, Tensor]:
        checks.check_spectrogram("x", x)
        planes, classes = self._resolve(x, {}), self.classes
        if activity is not None:
            planes["activity"] = activity = self._check_activity(activity, x)
            classes = activity.shape[-2]
        if classes is None:
            raise ValueError("CACGMM needs classes or activity, found neither")
        batch = Batch(x, planes, lengths)
        if x.numel() == 0:
            masks = x.real.new_zeros(*batch.leading, classes, *x.shape[-2:])
            return masks, masks.sum((-3, -1))
        if activity is None:
            start = clustering.first_masks(batch.x, classes, batch.lengths)
        else:
            activity = flatten_batch(activity, batch.leading, 2)[:, None]
            start = activity / activity.sum(-2, keepdim=True)
        fit = clustering.Fit(
            self.iterations,
            batch.steady("loading") + whole.least_loading(x.dtype),
            activity,
            last_unguided=self.last_unguided,
            shared_priors=self.shared_priors,
            lengths=batch.lengths,
        )
        masks, likelihood = clustering.fit_masks(batch.x, start, fit, self.backend)
        if activity is None and not self.shared_priors:
            masks = clustering.aligned(masks)
        return batch.restore(masks), likelihood.sum(-1).reshape(*batch.leading, -1)
