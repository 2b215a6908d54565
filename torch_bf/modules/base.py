"""What every beamformer shares: the call, its checks, streaming and the filter matrices."""

from collections.abc import Iterable
from typing import Any, TypedDict

import torch
from torch import Tensor

from torch_bf.modules import binding, checks
from torch_bf.modules.binding import Arguments, BoundRecursion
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
    ) -> list[BoundRecursion]:
        """@private The call's checks and fixed work, done once for all chunks of x's form.

        The last recursion filters. One before it is the tracker, whose update rate is its mask.
        """
        scms = {n: arguments.pop(n) for n in self._scm_arguments if arguments.get(n) is not None}
        masks = {n: arguments.pop(n) for n in self._mask_arguments if arguments.get(n) is not None}
        for name, scm in scms.items():
            checks.check_scm(name, scm, x)
        settings = self._resolve(x, arguments)
        settings.update({name: per_point(name, mask, x) for name, mask in masks.items()})
        leading = binding.leading_axes(x, settings, {**scms, "apply_to": apply_to}, lengths)
        channels = int(x.shape[-3])
        reference = self.reference_channel if reference_channel is None else reference_channel
        # The kernel computes one channel for all items, or else all, from which each item picks.
        reference = reference if isinstance(reference, int) else None
        checks.check_reference(reference, channels)
        column = ALL_CHANNELS if reference is None else reference
        has_target = apply_to is not None or unit_vectors
        options = Options(channels, column, self.guard, apply_to=has_target, separate=separate)
        leading = (channels, *leading) if unit_vectors else leading
        return self._bind_recursions(Arguments(x, leading, options, settings, scms))

    def _run(self, x: Tensor, state: Tensor | None, **arguments: Any) -> tuple[Tensor, Tensor]:
        """The arguments are :meth:`bind`'s."""
        apply_to, lengths = arguments.get("apply_to"), arguments.get("lengths")
        reference = arguments.get("reference_channel")
        checks.check_spectrogram("x", x)
        checks.check_apply_to(apply_to, x)
        if lengths is not None:
            lengths = arguments["lengths"] = checks.check_frames(lengths, x)
        recursions = self.bind(x, **arguments)
        leading = recursions[0].leading
        if arguments.get("unit_vectors"):
            identity = torch.eye(x.shape[-3], dtype=x.dtype, device=x.device)
            apply_to = identity.reshape(-1, *[1] * (len(leading) - 1), x.shape[-3], 1, 1)
            apply_to = apply_to.expand(*leading, *x.shape[-3:])
        given = [x] if apply_to is None else [x, apply_to.to(x.dtype)]
        signals = [binding.flatten_signal(signal, leading) for signal in given]
        lengths = None if lengths is None else binding.flatten_batch(lengths, leading, 0)
        states, late = binding.resume(recursions, state, x), {}
        if len(recursions) > 1:
            tracked, states[0] = recursions[0](signals[:1], states[0], lengths)
            late["noise_mask"] = tracked[:, 1:]
        y, states[-1] = recursions[-1](signals, states[-1], lengths, **late)
        y = y.reshape(*leading, *y.shape[1:])
        if reference is not None and not isinstance(reference, int):
            y = binding.at_channels(y, reference)
        return y, binding.suspend(states, leading)
