"""The causal spatial filter of the ``live`` preset."""

from typing import Unpack

from torch_bf.modules.noise_based import NoiseBasedBeamformer, NoiseOptions
from torch_bf.modules.settings import Value
from torch_bf.modules.signatures import spelled_out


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
        **options: Unpack[NoiseOptions],
    ) -> None:
        values = {"slow_beta": slow_beta, "mu": mu, "least_gain": least_gain, "beta": beta}
        values |= {"gamma": gamma, "ur_beta": ur_beta, "kappa": kappa, "dereverb": dereverb}
        values["dereverb_beta"] = dereverb_beta
        options.setdefault("loading", 1e-4)
        super().__init__(values, **options)
