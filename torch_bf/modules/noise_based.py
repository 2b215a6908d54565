"""Base of the beamformers that need a noise SCM: given, masked or tracked."""

from typing import Any, Unpack

import torch
from torch import Tensor

from torch_bf.modules import checks
from torch_bf.modules.base import Beamformer, CommonOptions
from torch_bf.modules.binding import Arguments, BoundRecursion, flatten_batch
from torch_bf.modules.estimators import ALPHA, SpeechPresenceTracker
from torch_bf.modules.settings import Value
from torch_bf.ops import dispatch
from torch_bf.ops.recursion import CAPTURED, MASKED, Algebra, Operands, Options
from torch_bf.ops.recursions import NOISE_FACTORS, RECURSIONS
from torch_bf.ops.recursions.common import factorise, reciprocal
from torch_bf.ops.tensor_algebra import TensorAlgebra, identity_like

SQUARINGS = 12  # An eigenvalue 0.5% under the largest then leaves 1e-9.
MOST_FUSED_FACTOR = 8  # Channels. More take too long to compile.


def algebra_for(x: Tensor) -> TensorAlgebra:
    return TensorAlgebra(x.real.dtype, x.device)


def clean_scm(scm: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The Hermitian part in double precision, zeroed where not finite, and where it is finite."""
    scm = scm.to(x.dtype if x.device.type == "mps" else torch.complex128)
    size = torch.view_as_real(scm.detach().resolve_conj()).abs().sum((-3, -2, -1))
    finite = size < algebra_for(x).huge
    scm = torch.where(finite[..., None, None], scm, 0)
    return (scm + scm.mH) / 2, finite[..., None, None]


def steady(name: str, setting: Tensor) -> Tensor:
    """A setting that enters a fixed matrix, as ``(..., freq, 1, 1)``."""
    if setting.shape[-1] != 1:
        raise ValueError(
            f"{name} cannot change over time when it applies to a fixed SCM, "
            f"found shape {tuple(setting.shape)}"
        )
    return setting[..., None]


def fixed_factor(noise: Tensor, loading: Tensor, x: Tensor) -> dict[str, Tensor]:
    """The Cholesky factor of the loaded Φv. It is the identity where Φv is singular."""
    factor = factorise(algebra_for(x), noise, steady("loading", loading), x.shape[-3])
    lower = factor.lower * torch.where(factor.ready, factor.scale, 1).rsqrt()
    return {"factor": lower, "factor_ready": factor.ready}


def pmwf_filter(
    f: Algebra, speech: Tensor, noise: Tensor, loading: Tensor, gamma: Tensor
) -> tuple[Tensor, Tensor]:
    """``Wᴴ`` for two fixed SCMs, and where it exists."""
    factor = factorise(f, noise, loading, noise.shape[-1])
    ratio = speech * factor.scale @ f.inverse(factor.lower)
    total = gamma + f.trace(ratio)
    ready = factor.ready & (total > f.negligible)
    return ratio * reciprocal(f, total, ready), ready


def gev_filter(f: Algebra, speech: Tensor, noise: Tensor, loading: Tensor) -> tuple[Tensor, Tensor]:
    """Likewise, ``Φv uuᴴ / (uᴴΦv u)`` for the principal eigenvector u of ``Φv⁻¹Φd``.

    Squaring finds its projector with a bounded gradient, and without waiting for a GPU.
    """
    factor = factorise(f, noise, loading, noise.shape[-1])
    white = f.solve(factor.lower, f.solve(factor.lower, speech * factor.scale).mH)
    ready = factor.ready & (f.trace(white) > f.negligible)
    projector = white * reciprocal(f, f.trace(white), ready)
    for _ in range(SQUARINGS):
        projector = projector @ projector
        projector = projector * reciprocal(f, f.trace(projector), ready)
    return f.solve_adjoint(factor.lower, projector @ factor.lower.mH).mH, ready


def bind_fixed(beamformer: Any, call: Arguments) -> list[BoundRecursion]:
    """The filter that the beamformer's ``_fixed_filter`` makes of two fixed SCMs."""
    x, _, _, settings, scms = call
    if len(scms) < 2:
        raise ValueError(
            f"this {type(beamformer).__name__} needs speech_scm and noise_scm, "
            f"found {', '.join(scms) or 'neither'}"
        )
    speech, noise = (clean_scm(scms[name], x)[0] for name in ("speech_scm", "noise_scm"))
    own = [steady(name, settings[name]) for name in ("loading", "gamma") if name in settings]
    matrix, ready = beamformer._fixed_filter(algebra_for(x), speech, noise, *own)
    constants = {"filter": matrix, "ready": ready}
    return [BoundRecursion("fixed_filter", beamformer.backend, call, constants)]


def with_speech_mask(call: Arguments) -> Arguments:
    """The noise's mask is its complement, unless the noise has another source."""
    if "noise_scm" not in call.scms and "noise_mask" not in call.settings:
        call = call.with_settings(noise_mask=1 - call.settings["speech_mask"])
    return call.with_options(speech=MASKED)


def _fused_factor(scm: Tensor, loading: Tensor, x: Tensor, backend: str) -> list[Tensor]:
    """Mod-PMWF's packed constants and first state, from one kernel in place of fifty operations."""
    (channels, bins), dtype = x.shape[-3:-1], x.real.dtype
    loading = steady("loading", loading)
    leading = checks.broadcast_leading({"noise_scm": scm.shape[:-3], "loading": loading.shape[:-3]})
    scm = flatten_batch(scm.expand(*scm.shape[:-3], bins, -1, -1), leading, 3)
    scm = scm.to(torch.complex128).resolve_conj()
    unused = scm.detach()[..., :1].transpose(1, 2)  # A recursion takes its sizes from a signal.
    inputs = [unused, flatten_batch(loading[..., 0], leading, 2)[:, None].double()]
    state = inputs[1].new_zeros(len(scm), 2 * channels**2 + 1, bins)
    constants = torch.view_as_real(scm).flatten(2).mT
    call = (NOISE_FACTORS[dtype].name, Options(int(channels)), backend)
    packed = dispatch.run(*call, Operands(inputs, constants, state))[1].to(dtype)
    return list(packed.unflatten(0, (*leading, -1)).squeeze(-3).split(channels**2 + 1, -2))


class NoiseOptions(CommonOptions, total=False):
    alpha: Value
    tracker: SpeechPresenceTracker | None


class NoiseBasedBeamformer(Beamformer):
    """The call takes one noise source, or none to track the noise blindly.

    Arguments of the constructor:
        alpha: Forgetting factor of the noise SCM, for ``noise_mask`` and the default tracker.
        tracker: The :class:`SpeechPresenceTracker` to use when blind, with its own ``alpha``.

    Arguments of the call:
        noise_scm: ``(..., freq, channel, channel)``, fixed over time.
        noise_mask: ``(..., freq, time)``, one minus the probability of speech.
    """

    _recursion: str
    _scm_arguments: tuple[str, ...] = ("noise_scm",)
    _mask_arguments: tuple[str, ...] = ("noise_mask",)
    _options: tuple[str, ...] = (*Beamformer._options, "tracker")

    def __init__(
        self,
        values: dict[str, Value],
        *,
        alpha: Value = ALPHA,
        tracker: SpeechPresenceTracker | None = None,
        **options: Unpack[CommonOptions],
    ) -> None:
        super().__init__({**values, "alpha": alpha}, **options)
        if tracker is not None and not isinstance(tracker, SpeechPresenceTracker):
            raise TypeError(
                f"tracker must be a SpeechPresenceTracker, found {type(tracker).__name__}"
            )
        self._shares_alpha = tracker is None
        self.tracker = SpeechPresenceTracker() if tracker is None else tracker

    def config(self) -> dict[str, Any]:
        return super().config() | {"tracker": None if self._shares_alpha else self.tracker.config()}

    def _start(self, constants: dict[str, Tensor], x: Tensor) -> dict[str, Tensor]:
        """The state's first values that are not zero. Each Φx starts at a given Φv."""
        start = dict.fromkeys(("speech", "captured"), constants["noise"]) if constants else {}
        if "factor" in constants:  # The one that is filtered with is then kept whitened.
            start["speech"] = identity_like(constants["factor"])
        return start

    def _bind_recursions(self, call: Arguments) -> list[BoundRecursion]:
        call = call.with_options(masked_noise="noise_scm" not in call.scms)
        x, leading, options, settings, scms = call
        if "noise_scm" in scms and "noise_mask" in settings:
            raise ValueError("give noise_scm or noise_mask, found both")
        plain = self._recursion == "pmwf" and options.speech == CAPTURED and "noise_scm" in scms
        is_small = options.channels <= MOST_FUSED_FACTOR
        if plain and is_small and x.numel() and scms["noise_scm"].numel():
            backend = dispatch.backend_for(self.backend, "pmwf", options, x)
            if backend != "torch":
                packed = _fused_factor(scms["noise_scm"], settings["loading"], x, backend)
                return [BoundRecursion("pmwf", backend, call, *packed)]
        constants, recursions = {}, []
        if "noise_scm" in scms:
            constants["noise"], constants["noise_ready"] = clean_scm(scms["noise_scm"], x)
            if "factor" in RECURSIONS[self._recursion].layout(options).constants:
                constants.update(fixed_factor(constants["noise"], settings["loading"], x))
        elif "noise_mask" not in settings:
            alpha = settings["alpha"] if self._shares_alpha else None
            recursions.append(self.tracker._recursion_for(x, leading, self.backend, alpha))
            call = call.with_settings(alpha=x.real.new_zeros(1, 1))
        start = self._start(constants, x)
        if "speech_mask" in settings:  # A masked SCM has nothing to start from.
            start.pop("speech", None)
        if "speech_scm" in scms:
            speech = clean_scm(scms["speech_scm"], x)[0]
            if (lower := constants.get("factor")) is not None:  # The recursion takes it whitened.
                for _ in range(2):
                    speech = torch.linalg.solve_triangular(lower, speech, upper=False).mH
            constants["speech"] = speech
        return [*recursions, BoundRecursion(self._recursion, self.backend, call, constants, start)]
