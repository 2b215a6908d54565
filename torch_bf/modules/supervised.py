"""Beamformers that are told the desired signal's SCM, directly or through a mask."""

from collections.abc import Iterable

from torch import Tensor

from torch_bf.modules.base import LOADING, Beamformer
from torch_bf.modules.binding import BoundRecursion
from torch_bf.modules.calls import checked, given, like, streaming_like
from torch_bf.modules.estimators import ALPHA, SpeechPresenceTracker
from torch_bf.modules.noise_based import NoiseBasedBeamformer, bind_fixed, pmwf_filter
from torch_bf.modules.settings import Lengths, PerPoint, Value
from torch_bf.ops.recursion import FIXED, MASKED, Algebra, Options
from torch_bf.ops.recursions.common import factorise


class SupervisedBeamformer(NoiseBasedBeamformer):
    """The call takes ``speech_scm``, fixed over time, or ``speech_mask``, and a noise source.

    With ``speech_mask`` alone, the noise mask is its complement. With ``speech_scm`` alone, the
    noise is tracked.
    """

    _scm_arguments = ("noise_scm", "speech_scm")
    _mask_arguments = ("noise_mask", "speech_mask")

    @checked
    def forward(
        self,
        x: Tensor,
        noise_scm: Tensor | None = None,
        *,
        noise_mask: Tensor | None = None,
        speech_scm: Tensor | None = None,
        speech_mask: Tensor | None = None,
        apply_to: Tensor | None = None,
        lengths: Lengths = None,
        reference_channel: int | Tensor | None = None,
        gamma: PerPoint = None,
        beta: PerPoint = None,
        alpha: PerPoint = None,
        loading: PerPoint = None,
    ) -> Tensor:
        """Filter ``x``, ``(..., channel, freq, time)``; :class:`Beamformer` has the options."""
        return self.stream(x, None, **given(locals(), "x"))[0]

    stream = streaming_like(forward, Beamformer.stream)
    weights = like(forward, Beamformer.weights)

    def _start(self, constants: dict[str, Tensor], x: Tensor) -> dict[str, Tensor]:
        return {}

    def _bind_recursions(
        self,
        x: Tensor,
        leading: tuple[int, ...],
        options: Options,
        settings: dict[str, Tensor],
        scms: dict[str, Tensor],
    ) -> list[BoundRecursion]:
        if ("speech_scm" in scms) == ("speech_mask" in settings):
            found = "both" if "speech_scm" in scms else "neither"
            raise ValueError(
                f"{type(self).__name__} needs speech_scm or speech_mask, found {found}"
            )
        fixed = "speech_scm" in scms and "noise_scm" in scms and "noise_mask" not in settings
        if fixed and settings["gamma"].shape[-1] == 1:
            return bind_fixed(self, x, leading, options, settings, scms)
        if "speech_mask" in settings and "noise_scm" not in scms:
            settings = {"noise_mask": 1 - settings["speech_mask"], **settings}
        options = options._replace(speech=FIXED if "speech_scm" in scms else MASKED)
        return super()._bind_recursions(x, leading, options, settings, scms)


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

    def __init__(
        self,
        gamma: Value = 0.0,
        *,
        beta: Value = 0.85,
        reference_channel: int | None = None,
        loading: Value = LOADING,
        guard: bool = True,
        alpha: Value = ALPHA,
        tracker: SpeechPresenceTracker | None = None,
        learnable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        super().__init__(
            {"beta": beta, "gamma": gamma},
            reference_channel,
            loading,
            guard,
            alpha,
            tracker,
            learnable,
            backend,
        )

    _fixed_filter = staticmethod(pmwf_filter)


class SDWMWF(SupervisedBeamformer):
    """The speech-distortion-weighted MWF: ``W = (Φd + γΦv)⁻¹ Φd``. The sum is what is loaded.

    It equals :class:`PMWF` when Φd has rank one.

    Args:
        gamma, beta, alpha, tracker: As for :class:`PMWF`.
        reference_channel, loading, guard, learnable, backend: As for :class:`Beamformer`.
    """

    _recursion = "sdw_mwf"

    def __init__(
        self,
        gamma: Value = 1.0,
        *,
        beta: Value = 0.85,
        reference_channel: int | None = None,
        loading: Value = LOADING,
        guard: bool = True,
        alpha: Value = ALPHA,
        tracker: SpeechPresenceTracker | None = None,
        learnable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        super().__init__(
            {"beta": beta, "gamma": gamma},
            reference_channel,
            loading,
            guard,
            alpha,
            tracker,
            learnable,
            backend,
        )

    def _fixed_filter(
        self, f: Algebra, speech: Tensor, noise: Tensor, loading: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor]:
        factor = factorise(f, speech + gamma * noise, loading, noise.shape[-1])
        return speech * factor.scale @ f.inverse(factor.lower), factor.ready
