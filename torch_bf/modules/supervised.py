"""Beamformers that are told the desired signal's SCM, directly or through a mask."""

from typing import Unpack

from torch import Tensor

from torch_bf.modules.binding import Arguments, BoundRecursion
from torch_bf.modules.calls import spelled_out
from torch_bf.modules.noise_based import (
    NoiseBasedBeamformer,
    NoiseOptions,
    bind_fixed,
    pmwf_filter,
    with_speech_mask,
)
from torch_bf.modules.settings import Value
from torch_bf.ops.recursion import FIXED, Algebra
from torch_bf.ops.recursions.common import factorise


class SupervisedBeamformer(NoiseBasedBeamformer):
    """The call takes ``speech_scm``, fixed over time, or ``speech_mask``, and a noise source.

    With ``speech_mask`` alone, the noise mask is its complement. With ``speech_scm`` alone, the
    noise is tracked.
    """

    _scm_arguments = ("noise_scm", "speech_scm")
    _mask_arguments = ("noise_mask", "speech_mask")

    def _start(self, constants: dict[str, Tensor], x: Tensor) -> dict[str, Tensor]:
        return {}

    def _bind_recursions(self, call: Arguments) -> list[BoundRecursion]:
        scms, settings = call.scms, call.settings
        if ("speech_scm" in scms) == ("speech_mask" in settings):
            found = "both" if "speech_scm" in scms else "neither"
            raise ValueError(
                f"{type(self).__name__} needs speech_scm or speech_mask, found {found}"
            )
        if "speech_mask" in settings:
            return super()._bind_recursions(with_speech_mask(call))
        is_steady = "noise_mask" not in settings and settings["gamma"].shape[-1] == 1
        if "noise_scm" in scms and is_steady:
            return bind_fixed(self, call)
        return super()._bind_recursions(call.with_options(speech=FIXED))


@spelled_out
class PMWF(SupervisedBeamformer):
    """The parametric multichannel Wiener filter: ``W = Φv⁻¹Φd / (γ + tr(Φv⁻¹Φd))``.

    It is MVDR at ``gamma=0``, the MWF at 1, and the exact Mod-PMWF when Φd is a mixture's.

    Args:
        gamma: Trades distortion for less noise.
        beta: Forgetting factor of Φd under ``speech_mask``.
        reference_channel, loading, guard, learnable, backend: As for :class:`Beamformer`.
        alpha, tracker: As for :class:`NoiseBasedBeamformer`.
    """

    _recursion = "pmwf"
    _fixed_filter = staticmethod(pmwf_filter)

    def __init__(
        self, gamma: Value = 0.0, *, beta: Value = 0.85, **options: Unpack[NoiseOptions]
    ) -> None:
        super().__init__({"beta": beta, "gamma": gamma}, **options)


@spelled_out
class SDWMWF(SupervisedBeamformer):
    """The speech-distortion-weighted MWF: ``W = (Φd + γΦv)⁻¹ Φd``. The sum is what is loaded.

    It equals :class:`PMWF` when Φd has rank one.

    Args:
        gamma, beta, alpha, tracker: As for :class:`PMWF`.
        reference_channel, loading, guard, learnable, backend: As for :class:`Beamformer`.
    """

    _recursion = "sdw_mwf"

    def __init__(
        self, gamma: Value = 1.0, *, beta: Value = 0.85, **options: Unpack[NoiseOptions]
    ) -> None:
        super().__init__({"beta": beta, "gamma": gamma}, **options)

    def _fixed_filter(
        self, f: Algebra, speech: Tensor, noise: Tensor, loading: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor]:
        factor = factorise(f, speech + gamma * noise, loading, noise.shape[-1])
        return speech * factor.scale @ f.inverse(factor.lower), factor.ready
