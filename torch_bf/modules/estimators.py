"""Modules that estimate covariances and speech presence, and filter nothing."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torch_bf.modules import binding, checks
from torch_bf.modules.binding import Arguments, BoundRecursion
from torch_bf.modules.settings import Configurable, Value, per_point
from torch_bf.ops.recursion import Options

ALPHA = 0.98


def _as_matrices(rows: Tensor, call: Arguments) -> Tensor:
    channels = call.options.channels
    return rows.movedim(1, -1).reshape(*call.leading, *rows.shape[2:], channels, channels)


def _flatten_call(
    x: Tensor, settings: dict[str, Tensor], lengths: Any
) -> tuple[Arguments, Tensor, Tensor | None]:
    if lengths is not None:
        lengths = checks.check_frames(lengths, x)
    leading = binding.leading_axes(x, settings, {}, lengths)
    flat_lengths = None if lengths is None else binding.flatten_batch(lengths, leading, 0)
    call = Arguments(x, leading, Options(int(x.shape[-3])), settings)
    return call, binding.flatten_signal(x, leading), flat_lengths


class RecursiveSCM(Configurable):
    """``Φ ← aΦ + (1 − a) xxᴴ`` with ``a = 1 − (1 − β) m``, from zero.

    ``x`` is ``(..., channel, freq, time)``, the optional ``mask`` ``(..., freq, time)``, and the
    result ``(..., freq, time, channel, channel)``.

    Args:
        beta: The forgetting factor β.
        learnable, backend: As for :class:`Beamformer`.
    """

    def __init__(
        self, beta: Value = 0.85, *, learnable: Iterable[str] = (), backend: str = "auto"
    ) -> None:
        super().__init__({"beta": beta}, learnable, backend)

    def forward(
        self, x: Tensor, mask: Tensor | None = None, *, beta: Any = None, lengths: Any = None
    ) -> Tensor:
        return self.stream(x, None, mask, beta=beta, lengths=lengths)[0]

    def stream(
        self,
        x: Tensor,
        state: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        beta: Any = None,
        lengths: Any = None,
    ) -> tuple[Tensor, Tensor]:
        """The SCMs of a chunk, and the state for the next."""
        checks.check_spectrogram("x", x)
        settings = self._resolve(x, {"beta": beta})
        settings["mask"] = per_point("mask", 1.0 if mask is None else mask, x)
        call, flat, lengths = _flatten_call(x, settings, lengths)
        recursion = BoundRecursion("scm", self.backend, call)
        rows, state = recursion([flat], binding.resume([recursion], state, x)[0], lengths)
        return _as_matrices(rows, call), binding.suspend([state], call.leading)


class SpeechPresenceTracker(Configurable):
    """Speech presence probability p, and the noise SCM that follows from it. Blind and causal.

    The noise SCM forgets with ``α' = α + (1 − α) p`` and stands still in digital silence. Calling
    the module on ``(..., channel, freq, time)`` returns p, ``(..., freq, time)``, and the SCM,
    ``(..., freq, time, channel, channel)``. The paper's tracker is ``alpha=0.9998, recovery=0``.

    Args:
        alpha: Forgetting factor of the noise SCM.
        smoothing: Forgetting factor of the input's SCM, which is compared with the noise's.
        absence: Prior probability that speech is absent.
        margin: How far above its recent minimum the level of changed noise is taken to lie.
        loading: Diagonal loading of the noise SCM, relative to its mean power.
        warmup: Frames at the start that are taken as noise.
        recovery: Frames in a window of the minimum search that follows a rise in noise. 0 turns
            off the search, and the faster forgetting that follows a fall of more than 7 dB.
        learnable, backend: As for :class:`Beamformer`.
    """

    _options = ("warmup", "recovery")

    def __init__(
        self,
        alpha: Value = ALPHA,
        *,
        smoothing: Value = 0.85,
        absence: Value = 0.5,
        margin: Value = 1.0,
        loading: Value = 1e-4,
        warmup: int = 40,
        recovery: int = 150,
        learnable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        values = {"alpha": alpha, "smoothing": smoothing, "absence": absence, "margin": margin}
        super().__init__({**values, "loading": loading}, learnable, backend)
        self.warmup = checks.check_count("warmup", warmup, 0)
        self.recovery = checks.check_count("recovery", recovery, 0)

    def _recursion_for(
        self, x: Tensor, leading: tuple[int, ...], backend: str, alpha: Tensor | None = None
    ) -> BoundRecursion:
        settings = self._resolve(x, {})
        settings.update({name: per_point(name, getattr(self, name), x) for name in self._options})
        if alpha is not None:
            settings["alpha"] = alpha
        call = Arguments(x, leading, Options(int(x.shape[-3])), settings)
        return BoundRecursion("presence", backend if self.backend == "auto" else self.backend, call)

    def forward(self, x: Tensor, *, lengths: Any = None) -> tuple[Tensor, Tensor]:
        return self.stream(x, lengths=lengths)[0]

    def stream(
        self, x: Tensor, state: Tensor | None = None, *, lengths: Any = None
    ) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """A chunk's presence and noise SCMs, and the state for the next."""
        checks.check_spectrogram("x", x)
        call, flat, lengths = _flatten_call(x, {"beta": per_point("beta", 0.0, x)}, lengths)
        tracker = self._recursion_for(x, call.leading, self.backend)
        scm = BoundRecursion("normalised_scm", self.backend, call)
        states = binding.resume([tracker, scm], state, x)
        tracked, states[0] = tracker([flat], states[0], lengths)
        rows, states[1] = scm([flat], states[1], lengths, mask=tracked[:, 1:])
        presence = tracked[:, 0].reshape(*call.leading, *x.shape[-2:])
        return (presence, _as_matrices(rows, call)), binding.suspend(states, call.leading)

    def presence(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """A chunk's presence alone, which stores no per-frame SCM, and this method's own state."""
        checks.check_spectrogram("x", x)
        leading = tuple(x.shape[:-3])
        tracker = self._recursion_for(x, leading, self.backend)
        [first] = binding.resume([tracker], state, x)
        tracked, state = tracker([binding.flatten_signal(x, leading)], first, None)
        return tracked[:, 0].reshape(*leading, *x.shape[-2:]), binding.suspend([state], leading)
