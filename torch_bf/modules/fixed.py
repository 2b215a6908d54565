"""Beamformers whose filter is fixed over an utterance, from ``speech_scm`` and ``noise_scm``."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_bf.modules.base import LOADING, Beamformer
from torch_bf.modules.binding import BoundRecursion
from torch_bf.modules.calls import checked, given, like, streaming_like
from torch_bf.modules.noise_based import bind_fixed, gev_filter, pmwf_filter
from torch_bf.modules.settings import Lengths, PerPoint, Value
from torch_bf.ops.recursion import Algebra, Options
from torch_bf.ops.recursions.common import reciprocal


class FixedBeamformer(Beamformer):
    """The call takes both SCMs, each ``(..., freq, channel, channel)``."""

    _scm_arguments = ("noise_scm", "speech_scm")

    def __init__(
        self,
        *,
        reference_channel: int | None = None,
        loading: Value = LOADING,
        guard: bool = True,
        learnable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        super().__init__({}, reference_channel, loading, guard, learnable, backend)

    @checked
    def forward(
        self,
        x: Tensor,
        noise_scm: Tensor | None = None,
        *,
        speech_scm: Tensor | None = None,
        apply_to: Tensor | None = None,
        lengths: Lengths = None,
        reference_channel: int | Tensor | None = None,
        loading: PerPoint = None,
    ) -> Tensor:
        """Filter ``x``, ``(..., channel, freq, time)``; :class:`Beamformer` has the options."""
        return self.stream(x, None, **given(locals(), "x"))[0]

    stream = streaming_like(forward, Beamformer.stream)
    weights = like(forward, Beamformer.weights)

    def _bind_recursions(
        self,
        x: Tensor,
        leading: tuple[int, ...],
        options: Options,
        settings: dict[str, Tensor],
        scms: dict[str, Tensor],
    ) -> list[BoundRecursion]:
        return bind_fixed(self, x, leading, options, settings, scms)


class GEVBAN(FixedBeamformer):
    """The max-SNR beamformer with blind analytic normalisation (Warsitz and Haeb-Umbach, 2007).

    With u the principal eigenvector of ``Φv⁻¹Φd``, ``w = u √(uᴴΦvΦv u / M) / (uᴴΦv u)``. Each
    output channel takes its phase from that microphone.

    Args:
        reference_channel, loading, guard, learnable, backend: As for :class:`Beamformer`.
    """

    def _fixed_filter(
        self, f: Algebra, speech: Tensor, noise: Tensor, loading: Tensor
    ) -> tuple[Tensor, Tensor]:
        # A row of the MVDR filter is uᴴ times that microphone's entry of the steering vector.
        mvdr, ready = gev_filter(f, speech, noise, loading)
        rows = (mvdr * mvdr.conj()).real.sum(-1, keepdim=True)
        mean = rows.mean(-2, keepdim=True)
        is_heard = rows > 1e-12 * mean
        gains = torch.where(is_heard, mean * reciprocal(f, rows, is_heard), 1).sqrt()
        return mvdr * gains, ready


class Rank1MWF(FixedBeamformer):
    """The rank-1 multichannel Wiener filter (Wang et al., Computer Speech & Language, 2018).

    It is :class:`PMWF` after Φd is replaced by ``tr(Φd) aaᴴ / |a|²``, where a is the steering
    vector from the generalised eigenvector of Φd and Φv.

    Args:
        gamma: Trades distortion for less noise.
        reference_channel, loading, guard, learnable, backend: As for :class:`Beamformer`.
    """

    def __init__(
        self,
        gamma: Value = 1.0,
        *,
        reference_channel: int | None = None,
        loading: Value = LOADING,
        guard: bool = True,
        learnable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        values = {"gamma": gamma}
        Beamformer.__init__(self, values, reference_channel, loading, guard, learnable, backend)

    def _fixed_filter(
        self, f: Algebra, speech: Tensor, noise: Tensor, loading: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor]:
        mvdr, ready = gev_filter(f, speech, noise, loading)
        steering = mvdr @ mvdr.mH
        rank_one = steering * (f.trace(speech) * reciprocal(f, f.trace(steering), ready))
        return pmwf_filter(f, rank_one, noise, loading, gamma)


class WMPDR(FixedBeamformer):
    """The weighted minimum-power distortionless beamformer: ``W = R⁻¹Φd / tr(R⁻¹Φd)``.

    ``R = Σ xxᴴ / λ``, for the talker's power λ, is given as ``noise_scm``.
    :class:`MaskBasedBeamformer` makes it from the speech mask. It is :class:`WPD` without taps.

    Args:
        reference_channel, loading, guard, learnable, backend: As for :class:`Beamformer`.
    """

    def _fixed_filter(
        self, f: Algebra, speech: Tensor, noise: Tensor, loading: Tensor
    ) -> tuple[Tensor, Tensor]:
        return pmwf_filter(f, speech, noise, loading, torch.zeros_like(loading))
