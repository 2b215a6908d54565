"""The causal spatial filter of the ``live`` preset."""

from collections.abc import Iterable

from torch import Tensor

from torch_bf.modules.base import Beamformer
from torch_bf.modules.calls import checked, given, like, streaming_like
from torch_bf.modules.estimators import ALPHA, SpeechPresenceTracker
from torch_bf.modules.noise_based import NoiseBasedBeamformer
from torch_bf.modules.settings import Lengths, Value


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
        reference_channel: int | None = None,
        loading: Value = 1e-4,
        guard: bool = True,
        alpha: Value = ALPHA,
        tracker: SpeechPresenceTracker | None = None,
        learnable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        values = {"slow_beta": slow_beta, "mu": mu, "least_gain": least_gain, "beta": beta}
        values |= {"gamma": gamma, "ur_beta": ur_beta, "kappa": kappa, "dereverb": dereverb}
        values["dereverb_beta"] = dereverb_beta
        super().__init__(
            values, reference_channel, loading, guard, alpha, tracker, learnable, backend
        )

    @checked
    def forward(
        self,
        x: Tensor,
        noise_scm: Tensor | None = None,
        *,
        noise_mask: Tensor | None = None,
        apply_to: Tensor | None = None,
        lengths: Lengths = None,
        reference_channel: int | Tensor | None = None,
    ) -> Tensor:
        """Filter ``x``, ``(..., channel, freq, time)``; :class:`Beamformer` has the options."""
        return self.stream(x, None, **given(locals(), "x"))[0]

    stream = streaming_like(forward, Beamformer.stream)
    weights = like(forward, Beamformer.weights)

    def _start(self, constants: dict[str, Tensor], x: Tensor) -> dict[str, Tensor]:
        return {**super()._start(constants, x), "captured": constants["noise"]} if constants else {}
