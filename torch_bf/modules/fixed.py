"""Beamformers whose filter is fixed over an utterance, from ``speech_scm`` and ``noise_scm``."""

from typing import Unpack

import torch
from torch import Tensor

from torch_bf.modules.base import Beamformer, CommonOptions
from torch_bf.modules.binding import Arguments, BoundRecursion
from torch_bf.modules.calls import spelled_out
from torch_bf.modules.noise_based import bind_fixed, gev_filter, pmwf_filter
from torch_bf.modules.settings import Value
from torch_bf.ops.recursion import Algebra
from torch_bf.ops.recursions.common import reciprocal


class FixedBeamformer(Beamformer):
    """The call takes both SCMs, each ``(..., freq, channel, channel)``."""

    _scm_arguments = ("noise_scm", "speech_scm")

    def __init__(self, **options: Unpack[CommonOptions]) -> None:
        super().__init__({}, **options)

    def _bind_recursions(self, call: Arguments) -> list[BoundRecursion]:
        return bind_fixed(self, call)


@spelled_out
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


@spelled_out
class Rank1MWF(FixedBeamformer):
    """The rank-1 multichannel Wiener filter (Wang et al., Computer Speech & Language, 2018).

    It is :class:`PMWF` after Φd is replaced by ``tr(Φd) aaᴴ / |a|²``, where a is the steering
    vector from the generalised eigenvector of Φd and Φv.

    Args:
        gamma: Trades distortion for less noise.
        reference_channel, loading, guard, learnable, backend: As for :class:`Beamformer`.
    """

    def __init__(self, gamma: Value = 1.0, **options: Unpack[CommonOptions]) -> None:
        Beamformer.__init__(self, {"gamma": gamma}, **options)

    def _fixed_filter(
        self, f: Algebra, speech: Tensor, noise: Tensor, loading: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor]:
        mvdr, ready = gev_filter(f, speech, noise, loading)
        steering = mvdr @ mvdr.mH
        rank_one = steering * (f.trace(speech) * reciprocal(f, f.trace(steering), ready))
        return pmwf_filter(f, rank_one, noise, loading, gamma)


@spelled_out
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
