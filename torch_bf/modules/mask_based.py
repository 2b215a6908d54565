"""The layer between a mask network and a recogniser."""

from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torch_bf.modules import checks, sums
from torch_bf.modules.base import Beamformer
from torch_bf.modules.dereverberation import WPD, WPE, OnlineWPE
from torch_bf.modules.fixed import WMPDR, FixedBeamformer
from torch_bf.modules.noise_based import NoiseBasedBeamformer
from torch_bf.modules.settings import Lengths
from torch_bf.modules.supervised import PMWF
from torch_bf.ops import whole
from torch_bf.ops.prediction import inverse_power
from torch_bf.padding import within

WMPDR_FLOOR = 1e-6  # The least power, as a share of its greatest in that frequency.
Filtering = NoiseBasedBeamformer | FixedBeamformer | WPD


def check_parts(beamformer: Any, wpe: Any) -> None:
    if not isinstance(beamformer, Filtering):
        raise TypeError(f"masks cannot steer {type(beamformer).__name__}")
    if wpe is not None and not isinstance(wpe, WPE | OnlineWPE):
        raise TypeError(f"wpe must be WPE, OnlineWPE or None, found {type(wpe).__name__}")


def _checked_mask(name: str, mask: Any, x: Tensor) -> Tensor:
    (batch, channels), points = x.shape[:2], x.shape[2:]
    fits = isinstance(mask, Tensor) and mask.ndim in (4, 5)
    shapes = [(batch, *own, *points) for own in ((), (1,), (channels,))]
    if not fits or (len(mask), *mask.shape[2:]) not in shapes:
        raise ValueError(
            f"{name} must be (batch, talker, freq, time) or (batch, talker, channel, freq, time) "
            f"for x of shape {tuple(x.shape)}, found {checks.describe(mask)}"
        )
    checks.check_device(name, mask, x)
    if not mask.is_complex() and checks.is_readable(mask) and mask.numel() and mask.amin() < 0:
        raise ValueError(f"a real {name} must be at least 0, found {float(mask.amin()):g}")
    return mask.to(x.dtype if mask.is_complex() else x.real.dtype)


class Mask(NamedTuple):
    """One talker's."""

    weights: Tensor  # (batch, freq, time): each point's say in the SCM.
    ratios: Tensor | None  # (batch, channel, freq, time): complex, and one for each channel.

    @classmethod
    def of(cls, mask: Tensor, inside: Tensor | None) -> "Mask":
        mask = mask if mask.ndim == 4 else mask[:, None]
        mask = mask if inside is None else torch.where(inside[:, None, None], mask, 0)
        weights = whole.power(mask) if mask.is_complex() else mask
        is_shared = mask.shape[1] == 1
        ratios = mask if mask.is_complex() and not is_shared else None
        return cls(weights[:, 0] if is_shared else weights.mean(1), ratios)

    def scm(self, x: Tensor, backend: str) -> Tensor:
        if self.ratios is None:
            return sums.mean_scm(x, self.weights, backend)
        total = self.weights.sum(-1, keepdim=True)
        scale = torch.where(total > 0, total, 1).rsqrt() * x.shape[-1] ** 0.5
        masked = self.ratios * x * scale[:, None]
        return sums.mean_scm(masked, torch.ones_like(self.weights), backend)


def masks_by_talker(
    x: Tensor, speech: Any, noise: Any, lengths: Tensor | None
) -> list[tuple[Mask, Mask]]:
    """Of the speech and the noise."""
    speech = _checked_mask("speech_mask", speech, x)
    if noise is None:
        noise = 1 - speech if speech.is_complex() else (1 - speech).clamp(min=0)
    noise = _checked_mask("noise_mask", noise, x)
    if noise.shape[1] not in (1, speech.shape[1]):
        raise ValueError(
            f"noise_mask must have 1 talker or speech_mask's {speech.shape[1]}, "
            f"found shape {tuple(noise.shape)}"
        )
    inside = None if lengths is None else within(lengths, x)
    noise = noise.expand(-1, speech.shape[1], *noise.shape[2:])
    pairs = zip(speech.unbind(1), noise.unbind(1), strict=True)
    return [(Mask.of(own, inside), Mask.of(other, inside)) for own, other in pairs]


def _talker_power(x: Tensor, speech: Mask) -> Tensor:
    return speech.weights * whole.power(x).mean(-3)


def _weighted_scm(x: Tensor, speech: Mask, lengths: Tensor | None, backend: str) -> Tensor:
    heard = whole.heard_points(x.transpose(1, 2), lengths)
    power = _talker_power(torch.where(heard[:, None], x, 0), speech)
    return sums.mean_scm(x, inverse_power(power, heard, power.new_full((), WMPDR_FLOOR)), backend)


def beamformed(
    beamformer: Filtering,
    wpe: Any,
    x: Tensor,
    masks: tuple[Mask, Mask],
    lengths: Tensor | None,
    channel: int | None,
    apply_to: Tensor | None = None,
) -> Tensor:
    """One talker over the whole utterance, ``(batch, channel, freq, time)``.

    It has one channel if ``channel`` or the beamformer names one, and else all.
    """
    (speech, noise), backend = masks, beamformer.backend
    if wpe is not None:
        power = _talker_power(x, speech)
        apply_to = None if apply_to is None else wpe(x, power, lengths=lengths, apply_to=apply_to)
        x = wpe(x, power, lengths=lengths)
    if isinstance(beamformer, WPD):
        sources = {"speech_mask": speech.weights.clamp(max=1)}
    elif isinstance(beamformer, WMPDR):
        sources = {"noise_scm": _weighted_scm(x, speech, lengths, backend)}
    else:
        sources = {"noise_scm": noise.scm(x, backend)}
    if "speech_scm" in getattr(beamformer, "_scm_arguments", ()):
        sources["speech_scm"] = speech.scm(x, backend)
    y = beamformer(x, **sources, lengths=lengths, reference_channel=channel, apply_to=apply_to)
    return y if channel is None and beamformer.reference_channel is None else y.unsqueeze(-3)


@torch.no_grad()
def _clearest_channel(x: Tensor, masks: tuple[Mask, Mask]) -> Tensor:
    """``(batch, channel)``: 1 at the microphone where the talker is clearest."""
    power = whole.power(x).nan_to_num(0, 0, 0)
    speech, noise = ((power * mask.weights[:, None]).sum((-2, -1)) for mask in masks)
    best = (speech / noise.clamp(min=1e-12 * noise.amax(1, keepdim=True))).nan_to_num(0).argmax(1)
    return (best[:, None] == torch.arange(x.shape[1], device=x.device)).to(power.dtype)


class MaskBasedBeamformer(nn.Module):
    """A beamformer for each talker, from a network's masks. It stores no outer product per frame.

    The call fits each filter to the whole utterance, with ``Φ = Σ m xxᴴ / Σ m``. A real mask for
    each channel is averaged over the channels. A complex mask is a ratio, and gives
    ``Φ = Σ (mx)(mx)ᴴ / Σ |m|²``.

    Args:
        beamformer: :class:`PMWF`, which is MVDR and the default, :class:`SDWMWF`, :class:`GEVMVDR`,
            :class:`GEVBAN`, :class:`Rank1MWF`, :class:`WMPDR` or :class:`WPD`. Of
            :class:`ModPMWF`, :class:`URMWF` and :class:`HybridMWF`, only the noise's SCM is fixed.
        wpe: Runs first, for each talker, from the power under their mask. A stream needs an
            :class:`OnlineWPE`.
        reference_channel: An index, or ``"auto"`` for each talker's clearest microphone. By
            default it is the beamformer's own, or else 0.

    >>> x, masks = torch.randn(3, 4, 65, 50, dtype=torch.complex64), torch.rand(3, 2, 65, 50)
    >>> MaskBasedBeamformer()(x, masks, lengths=[50, 40, 30]).shape
    torch.Size([3, 2, 65, 50])
    """

    def __init__(
        self,
        beamformer: Filtering | None = None,
        wpe: WPE | OnlineWPE | None = None,
        reference_channel: int | Literal["auto"] | None = None,
    ) -> None:
        super().__init__()
        self.beamformer, self.wpe = PMWF() if beamformer is None else beamformer, wpe
        check_parts(self.beamformer, wpe)
        own = self.beamformer.reference_channel
        if own is not None and reference_channel not in (None, own):
            raise ValueError(
                f"reference_channel is {reference_channel!r}, and the beamformer's own is {own}"
            )
        if reference_channel != "auto":
            checks.check_reference(reference_channel)
        self.reference_channel = (own or 0) if reference_channel is None else reference_channel

    def _check(self, x: Tensor) -> None:
        checks.check_spectrogram("x", x)
        if x.ndim != 4:
            raise ValueError(f"x must be (batch, channel, freq, time), found {checks.describe(x)}")

    def _soft_reference(self, reference: Any, x: Tensor, talkers: int) -> Tensor:
        """``(batch, talker, channel)``."""
        batch, channels = x.shape[:2]
        shapes = ((batch, channels), (batch, talkers, channels))
        if not isinstance(reference, Tensor) or reference.shape not in shapes:
            raise ValueError(
                f"reference must be weights of shape {shapes[0]} or {shapes[1]}, "
                f"found {checks.describe(reference)}"
            )
        if self.beamformer.reference_channel is not None:
            raise ValueError("reference needs a beamformer with no reference_channel of its own")
        return (reference if reference.ndim == 3 else reference[:, None]).expand(-1, talkers, -1)

    def forward(
        self,
        x: Tensor,
        speech_mask: Tensor,
        noise_mask: Tensor | None = None,
        lengths: Lengths = None,
        reference: Tensor | None = None,
    ) -> Tensor:
        """From ``x``, ``(batch, channel, freq, time)``, to ``(batch, talker, freq, time)``.

        Args:
            speech_mask: ``(batch, talker, freq, time)``, or with a channel axis after the talker.
            noise_mask: Likewise, or one for all talkers. It defaults to the complement.
            lengths: ``(batch,)``, in frames. The output is zero in the padding.
            reference: Weights over the microphones in place of ``reference_channel``,
                ``(batch, channel)`` or ``(batch, talker, channel)``. Gradients reach them.
        """
        self._check(x)
        frames = None if lengths is None else checks.check_frames(lengths, x).expand(len(x))
        talkers = masks_by_talker(x, speech_mask, noise_mask, frames)
        if reference is not None:
            reference = self._soft_reference(reference, x, len(talkers))
        elif self.reference_channel == "auto":
            reference = torch.stack([_clearest_channel(x, masks) for masks in talkers], 1)
        channel: Any = self.reference_channel if reference is None else None
        outputs = [beamformed(self.beamformer, self.wpe, x, m, frames, channel) for m in talkers]
        if reference is not None:
            pairs = zip(outputs, reference.unbind(1), strict=True)
            outputs = [(y * weights[..., None, None]).sum(1, keepdim=True) for y, weights in pairs]
        return torch.cat([y.mT for y in outputs], 1).mT

    def stream(
        self,
        x: Tensor,
        speech_mask: Tensor,
        noise_mask: Tensor | None = None,
        state: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """A chunk's output and the state for the next. Any chunking equals one call of this.

        It is causal: the SCMs follow the masks with the beamformer's ``beta`` and ``alpha``, and of
        a complex mask only the power counts. Train through this what will run as a stream.
        """
        self._check(x)
        parts = self.beamformer, self.wpe
        whole_only = [part for part in parts if isinstance(part, WPD | WPE | FixedBeamformer)]
        if whole_only or self.reference_channel == "auto":
            found = type(whole_only[0]).__name__ if whole_only else "reference_channel='auto'"
            raise ValueError(f"{found} needs the whole utterance, so it cannot stream")
        assert isinstance(self.beamformer, Beamformer)
        talkers = masks_by_talker(x, speech_mask, noise_mask, None)
        speech = torch.stack([own.weights for own, _ in talkers], 1).clamp(max=1)
        noise = torch.stack([other.weights for _, other in talkers], 1).clamp(max=1)
        x, states = x[:, None], []
        if self.wpe is not None:
            rows = self.wpe.state_rows(x.shape[-3])
            own, state = (None, None) if state is None else state.tensor_split([rows], -2)
            x, own = self.wpe.stream(x, own, speech * whole.power(x).mean(-3))
            states.append(own)
        masks = {"speech_mask": speech, "noise_mask": noise}
        masks = {name: masks[name] for name in self.beamformer._mask_arguments}
        reference = self.reference_channel
        y, state = self.beamformer.stream(x, state, **masks, reference_channel=reference)
        return y, torch.cat([*states, state], -2)
