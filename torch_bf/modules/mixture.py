"""Beamformers that enhance a mixture of talkers from the captured signal and the noise alone.

:class:`~torch_bf.modules.base.Beamformer` and
:class:`~torch_bf.modules.noise_based.NoiseBasedBeamformer` describe the arguments they share.
"""

from typing import Any, Unpack

from torch import Tensor

from torch_bf.modules import checks
from torch_bf.modules.binding import Arguments, BoundRecursion
from torch_bf.modules.calls import spelled_out
from torch_bf.modules.noise_based import (
    NoiseBasedBeamformer,
    NoiseOptions,
    algebra_for,
    bind_fixed,
    gev_filter,
    with_speech_mask,
)
from torch_bf.modules.settings import Value
from torch_bf.ops.recursion import EXACT


@spelled_out
class ModPMWF(NoiseBasedBeamformer):
    """The Mod-PMWF: ``W = Φv⁻¹Φx / (γ + tr(Φv⁻¹Φx))`` with ``Φx ← βΦx + (1 − β) xxᴴ``.

    Args:
        beta: Forgetting factor of Φx. Smaller follows the active talker faster.
        gamma: 0 is a weighted mean of MVDR beamformers; more removes more noise and distorts more.
        reference_channel, loading, guard, learnable, backend: As for :class:`Beamformer`.
        alpha, tracker: As for :class:`NoiseBasedBeamformer`.

    >>> import torch
    >>> x = torch.randn(4, 161, 50, dtype=torch.complex64)  # (channel, freq, time)
    >>> ModPMWF(reference_channel=0)(x).shape
    torch.Size([161, 50])
    """

    _recursion = "pmwf"

    def __init__(
        self, beta: Value = 0.85, gamma: Value = 0.0, **options: Unpack[NoiseOptions]
    ) -> None:
        super().__init__({"beta": beta, "gamma": gamma}, **options)


@spelled_out
class GEVMVDR(NoiseBasedBeamformer):
    """GEV-MVDR, which is MaxSNR: ``W = u uᴴΦv / tr(u uᴴΦv)`` with ``u = MaxEig(Φv⁻¹Φx)``.

    With ``speech_scm`` and ``noise_scm`` on the call, the filter is fixed, and u exact.
    With ``speech_mask`` on the call, Φx follows only the masked input, and the noise mask defaults
    to its complement.

    Args:
        beta: Forgetting factor of Φx.
        iterations: Steps of the power method per frame, from the last frame's vector. None takes
            the exact eigenvector, on the portable backend.
        reference_channel, loading, guard, learnable, backend: As for :class:`Beamformer`.
        alpha, tracker: As for :class:`NoiseBasedBeamformer`.
    """

    _recursion = "gev_mvdr"
    _scm_arguments = ("noise_scm", "speech_scm")
    _mask_arguments = ("noise_mask", "speech_mask")
    _options = (*NoiseBasedBeamformer._options, "iterations")
    _fixed_filter = staticmethod(gev_filter)

    def __init__(
        self, beta: Value = 0.85, iterations: int | None = 1, **options: Unpack[NoiseOptions]
    ) -> None:
        super().__init__({"beta": beta}, **options)
        is_exact = iterations is None
        self.iterations = None if is_exact else checks.check_count("iterations", iterations, 1)

    def _start(self, constants: dict[str, Tensor], x: Tensor) -> dict[str, Tensor]:
        vector = x.new_ones(x.shape[-3], 1)
        if "factor" in constants:
            vector = constants["factor"].mH.sum(-1, keepdim=True)
        unit = vector / algebra_for(x).power(vector).sqrt()
        return {**super()._start(constants, x), "vector": unit}

    def _bind_recursions(self, call: Arguments) -> list[BoundRecursion]:
        if "speech_scm" in call.scms:
            return bind_fixed(self, call)
        if "speech_mask" in call.settings:
            call = with_speech_mask(call)
        return super()._bind_recursions(call.with_options(iterations=self.iterations or EXACT))


@spelled_out
class URMWF(NoiseBasedBeamformer):
    """The unknown-reference multichannel Wiener filter: ``W = Φx⁻¹ (Φx − Φv)``.

    Args:
        beta: Forgetting factor of Φx, which is the SCM that is loaded.
        reference_channel, loading, guard, learnable, backend: As for :class:`Beamformer`.
        alpha, tracker: As for :class:`NoiseBasedBeamformer`.
    """

    _recursion = "ur_mwf"

    def __init__(self, beta: Value = 0.99, **options: Unpack[NoiseOptions]) -> None:
        super().__init__({"beta": beta}, **options)


@spelled_out
class HybridMWF(NoiseBasedBeamformer):
    """``W = (1 − a) W_Mod-PMWF + a W_UR-MWF`` with ``a = λ / (λ + κM)``. Ours, not the paper's.

    Mod-PMWF removes more noise but distorts overlapping talkers however clean they are, so it
    gives way to UR-MWF as the local SNR, ``λ = tr(Φv⁻¹Φx)``, rises.

    Args:
        beta, gamma: The Mod-PMWF's settings.
        ur_beta: The UR-MWF's forgetting factor.
        kappa: The ratio of input to noise power at which the two weigh the same.
        dereverb, dereverb_beta: W is multiplied by ``P / (P + dereverb · Q)``, where P and Q follow
            the input's power with ``beta`` and ``dereverb_beta``. This shortens decays, which
            UR-MWF passes untouched.
        reference_channel, loading, guard, learnable, backend: As for :class:`Beamformer`.
        alpha, tracker: As for :class:`NoiseBasedBeamformer`.
    """

    _recursion = "hybrid_mwf"

    def __init__(
        self,
        beta: Value = 0.85,
        gamma: Value = 2.0,
        ur_beta: Value = 0.97,
        kappa: Value = 100.0,
        *,
        dereverb: Value = 0.0,
        dereverb_beta: Value = 0.95,
        **options: Unpack[NoiseOptions],
    ) -> None:
        values = {"beta": beta, "gamma": gamma, "ur_beta": ur_beta, "kappa": kappa}
        values.update(dereverb=dereverb, dereverb_beta=dereverb_beta)
        super().__init__(values, **options)


@spelled_out
class GuidedMWF(NoiseBasedBeamformer):
    """A slow, nearly distortionless filter that a :class:`HybridMWF` steers.

    With Y the hybrid's output, ``m = min(1, |Y|² / |x|²)`` is the speech mask and ``(1 − m)⁴`` the
    noise mask of the filter in :mod:`torch_bf.ops.recursions.guided`. Its output Z is multiplied
    by ``|Y| / |Z|``, held between ``least_gain`` and 1.

    Args:
        slow_beta: Forgetting factor of the slow filter's SCMs.
        mu: More removes more noise and more of the weaker talkers.
        least_gain: The least value of the last gain.
        The others are the hybrid's.
    """

    _recursion = "guided_mwf"

    def __init__(
        self,
        slow_beta: Value = 0.99,
        mu: Value = 6.0,
        least_gain: Value = 0.3,
        *,
        beta: Value = 0.85,
        gamma: Value = 2.0,
        ur_beta: Value = 0.97,
        kappa: Value = 100.0,
        dereverb: Value = 0.0,
        dereverb_beta: Value = 0.95,
        loading: Value = 1e-4,
        **options: Any,
    ) -> None:
        values = {"slow_beta": slow_beta, "mu": mu, "least_gain": least_gain, "beta": beta}
        values |= {"gamma": gamma, "ur_beta": ur_beta, "kappa": kappa, "dereverb": dereverb}
        values["dereverb_beta"] = dereverb_beta
        super().__init__(values, loading=loading, **options)
