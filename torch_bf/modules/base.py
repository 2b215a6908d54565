"""What every beamformer shares: the call, its checks, streaming and the filter matrices."""

from collections.abc import Iterable
from typing import Any, TypedDict

import torch
from torch import Tensor

from torch_bf.modules import checks
from torch_bf.modules.binding import (
    Arguments,
    BoundRecursion,
    at_channels,
    flatten_batch,
    flatten_signal,
    leading_axes,
    resume,
    suspend,
)
from torch_bf.modules.calls import from_logits
from torch_bf.modules.settings import Configurable, Value, per_point
from torch_bf.ops.recursion import ALL_CHANNELS, Options

LOADING = 1e-6


class CommonOptions(TypedDict, total=False):
    reference_channel: int | None
    loading: Value
    guard: bool
    learnable: Iterable[str]
    backend: str


class BoundBeamformer:
    """A checked call with its noise SCM factorised, to run on chunk after chunk.

    The last recursion filters. One before it is the tracker, whose update rate is its mask.
    """

    def __init__(self, recursions: list[BoundRecursion]) -> None:
        self.recursions, self.leading = recursions, recursions[0].leading

    def __call__(
        self, signals: list[Tensor], states: list[Tensor], lengths: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        """Signals and the output are ``(batch, channel, freq, time)``."""
        if len(self.recursions) == 1:
            y, state = self.recursions[0](signals, states[0], lengths)
            return y, [state]
        tracked, tracker_state = self.recursions[0](signals[:1], states[0], lengths)
        y, state = self.recursions[1](signals, states[1], lengths, noise_mask=tracked[:, 1:])
        return y, [tracker_state, state]


class Beamformer(Configurable):
    """Base of the beamformers. ``x`` is a complex spectrogram ``(..., channel, freq, time)``.

    Arguments of the constructor:
        reference_channel: The one channel to return, as ``(..., freq, time)``; None returns all.
        loading: Adds ``loading · trace / M`` to the diagonal of the SCM that is inverted.
        guard: Turn down a point whose output has more than twice the input's power.
        learnable: Names of the settings that are parameters.
        backend: ``"auto"``, or ``"numba"``, ``"cuda"`` or ``"torch"``, which run or raise.

    Arguments of the call:
        apply_to: A spectrogram to filter in place of ``x``, with the filters estimated from ``x``.
        lengths: Frames per item of a padded batch. The output is zero in the padding.
        reference_channel: In place of the module's: an index, or integers over the leading axes.
        any setting: A scalar, or a tensor that broadcasts to ``(..., freq, time)``.
        beta_logit, alpha_logit and so on: A forgetting factor's logit, which suits bfloat16.

    The input passes through where an SCM is singular. A point that is not finite counts as silence.
    """

    _scm_arguments: tuple[str, ...] = ()
    _mask_arguments: tuple[str, ...] = ()
    _options: tuple[str, ...] = ("reference_channel", "guard")

    def __init__(
        self,
        values: dict[str, Value],
        *,
        reference_channel: int | None = None,
        loading: Value = LOADING,
        guard: bool = True,
        learnable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        super().__init__({**values, "loading": loading}, learnable, backend)
        self.reference_channel, self.guard = checks.check_reference(reference_channel), bool(guard)

    def forward(self, x: Tensor, noise_scm: Tensor | None = None, **arguments: Any) -> Tensor:
        """Filter ``x``, ``(..., channel, freq, time)``; :class:`Beamformer` has the options."""
        return self.stream(x, None, noise_scm=noise_scm, **arguments)[0]

    def stream(
        self, x: Tensor, state: Tensor | None = None, **arguments: Any
    ) -> tuple[Tensor, Tensor]:
        """A chunk's output and the state for the next. Any chunking equals one call.

        The state is one real tensor; ``state.detach()`` truncates backpropagation.
        """
        y, state = self._run(x, state, **from_logits(arguments))
        return y.squeeze(-3) if self._selects(arguments) else y, state

    def weights(self, x: Tensor, noise_scm: Tensor | None = None, **arguments: Any) -> Tensor:
        """W of ``y = Wᴴ x``: ``(..., freq, time, channel, channel)``, or its reference column."""
        responses = self._run(x, None, noise_scm=noise_scm, unit_vectors=True, **arguments)[0]
        weights = responses.movedim((0, -3), (-2, -1)).conj().resolve_conj()
        return weights.squeeze(-1) if self._selects(arguments) else weights

    def _selects(self, arguments: dict[str, Any]) -> bool:
        return self.reference_channel is not None or arguments.get("reference_channel") is not None

    def _bind_recursions(self, call: Arguments) -> list[BoundRecursion]:
        raise NotImplementedError

    def bind(
        self,
        x: Tensor,
        apply_to: Tensor | None = None,
        lengths: Tensor | None = None,
        unit_vectors: bool = False,
        separate: bool = False,
        reference_channel: int | Tensor | None = None,
        **arguments: Any,
    ) -> BoundBeamformer:
        """@private The call's checks and fixed work, done once for all chunks of x's form."""
        scms = {n: arguments.pop(n) for n in self._scm_arguments if arguments.get(n) is not None}
        masks = {n: arguments.pop(n) for n in self._mask_arguments if arguments.get(n) is not None}
        for name, scm in scms.items():
            checks.check_scm(name, scm, x)
        settings = self._resolve(x, arguments)
        settings.update({name: per_point(name, mask, x) for name, mask in masks.items()})
        leading = leading_axes(x, settings, {**scms, "apply_to": apply_to}, lengths)
        channels = int(x.shape[-3])
        reference = self.reference_channel if reference_channel is None else reference_channel
        # The kernel computes one channel for all items, or else all, from which each item picks.
        reference = reference if isinstance(reference, int) else None
        checks.check_reference(reference, channels)
        options = Options(
            channels,
            ALL_CHANNELS if reference is None else reference,
            self.guard,
            apply_to=apply_to is not None or unit_vectors,
            separate=separate,
        )
        leading = (channels, *leading) if unit_vectors else leading
        call = Arguments(x, leading, options, settings, scms)
        return BoundBeamformer(self._bind_recursions(call))

    def _run(
        self,
        x: Tensor,
        state: Tensor | None,
        apply_to: Tensor | None = None,
        lengths: Any = None,
        unit_vectors: bool = False,
        reference_channel: int | Tensor | None = None,
        **arguments: Any,
    ) -> tuple[Tensor, Tensor]:
        checks.check_spectrogram("x", x)
        checks.check_apply_to(apply_to, x)
        if lengths is not None:
            lengths = checks.check_frames(lengths, x)
        arguments["reference_channel"] = reference_channel
        bound = self.bind(x, apply_to, lengths, unit_vectors, **arguments)
        leading = bound.leading
        if unit_vectors:
            identity = torch.eye(x.shape[-3], dtype=x.dtype, device=x.device)
            apply_to = identity.reshape(-1, *[1] * (len(leading) - 1), x.shape[-3], 1, 1)
            apply_to = apply_to.expand(*leading, *x.shape[-3:])
        signals = [flatten_signal(s.to(x.dtype), leading) for s in (x, apply_to) if s is not None]
        lengths = None if lengths is None else flatten_batch(lengths, leading, 0)
        y, states = bound(signals, resume(bound.recursions, state, x), lengths)
        y = y.reshape(*leading, *y.shape[1:])
        if reference_channel is not None and not isinstance(reference_channel, int):
            y = at_channels(y, reference_channel)
        return y, suspend(states, leading)
