"""A front end as ESPnet and NeMo build it: a network's masks, then a signal for each talker."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_bf import functional
from torch_bf.modules import PMWF, SDWMWF, WPD, WPE, checks
from torch_bf.ops.whole import power
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage


class MaskBeamforming(FilterStage):
    """A filter for each talker, fitted to the whole recording under a network's masks.

    The enhancer returns ``(..., talker, time)``, without the talker's axis if there is one. With
    no reference channel, each talker has a row for every microphone. Long recordings are taken
    whole, since a network may number the talkers of two blocks differently.

    Args:
        network: ``network(x, None)`` takes ``(batch, channel, freq, time)``, and returns a dict and
            a state. ``speech_mask`` is ``(batch, talker, freq, time)`` or, for one talker,
            ``(batch, freq, time)``. ``noise_mask`` is optional, and defaults to its complement.
        beamformer: :class:`PMWF`, which is MVDR by default, :class:`SDWMWF` or :class:`WPD`.
        wpe: Runs before the beamformer, for each talker, from the power under their mask.
        window, hop, root: As for :class:`Stage`.
    """

    causal, separates = False, True

    def __init__(
        self,
        network: nn.Module,
        beamformer: PMWF | SDWMWF | WPD,
        wpe: WPE | None = None,
        window: int = 512,
        hop: int | None = None,
        root: bool = False,
    ) -> None:
        super().__init__(window, hop, root)
        if not isinstance(beamformer, PMWF | SDWMWF | WPD):
            raise TypeError(f"masks steer PMWF, SDWMWF or WPD, found {type(beamformer).__name__}")
        self.network, self.beamformer, self.wpe = network, beamformer, wpe

    def config(self) -> dict[str, Any]:
        parts = {"network": self.network, "beamformer": self.beamformer, "wpe": self.wpe}
        return {**super().config(), **parts}

    def _masks(self, x: Tensor, call: Call) -> list[Tensor]:
        """Of speech and noise, ``(talker, batch, freq, time)``, and zero in padding."""
        found, masks = self.network(x, None)[0], []
        if not isinstance(found, dict) or "speech_mask" not in found:
            raise ValueError(
                f"{type(self.network).__name__} must return a dict with speech_mask, and a state; "
                f"found {checks.describe(found)}"
            )
        for name in ("speech_mask", "noise_mask"):
            mask = found[name] if name in found else 1 - found["speech_mask"]
            if mask.ndim not in (3, 4) or (len(mask), *mask.shape[-2:]) != (len(x), *x.shape[-2:]):
                raise ValueError(
                    f"{name} must be (batch, talker, freq, time) for x of shape {tuple(x.shape)}, "
                    f"found shape {tuple(mask.shape)}"
                )
            masks.append(mask[None] if mask.ndim == 3 else mask.transpose(0, 1))
        if call.lengths is not None and self.stft is not None:
            frames = self.stft.frame_count(call.lengths)[:, None, None]
            masks = [mask * (torch.arange(x.shape[-1], device=x.device) < frames) for mask in masks]
        return masks

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        speech, noise = self._masks(signal.audio, call)
        x = y = signal.audio.expand(len(speech), -1, -1, -1, -1)
        if self.wpe is not None:
            talker_power = speech * power(x).mean(-3)
            y = self.wpe(x, talker_power)
        options: dict[str, Any] = {"speech_mask": speech}
        if not isinstance(self.beamformer, WPD):
            speech_scm, noise_scm = (
                functional.spatial_covariance(y, mask) for mask in (speech, noise)
            )
            options = {"speech_scm": speech_scm, "noise_scm": noise_scm}

        def filtered(other: Signal) -> Signal:
            target = None if other is signal else other.audio.unsqueeze(-5)
            if target is not None and self.wpe is not None:
                target = self.wpe(x, talker_power, apply_to=target)
            found = self.beamformer(y, **options, apply_to=target)
            has_reference = self.beamformer.reference_channel is not None
            found = found.unsqueeze(-3) if has_reference else call.at_reference(found)
            return other.with_audio(found.transpose(-5, -4).flatten(-4, -3))

        return filtered, None
