"""A front end as ESPnet and NeMo build it: a network's masks, then a signal for each talker."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_bf.modules import WPE, checks
from torch_bf.modules.calls import takes_lengths
from torch_bf.modules.mask_based import Filtering, Mask, beamformed, check_parts, masks_by_talker
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage
from torch_bf.pipeline.stft import STFT


class MaskBeamforming(FilterStage):
    """A filter for each talker, fitted to the whole recording under a network's masks.

    The enhancer returns ``(..., talker, time)``, without the talker's axis if there is one. With
    no reference channel, each talker has a row for every microphone. Long recordings are taken
    whole, since a network may number the talkers of two blocks differently.

    Args:
        network: ``network(x, None)`` takes ``(batch, channel, freq, time)``, and returns a dict and
            a state. ``speech_mask`` is ``(batch, talker, freq, time)`` or, for one talker,
            ``(batch, freq, time)``. ``noise_mask`` is optional, and defaults to its complement.
            A network whose ``forward`` names ``lengths`` receives each item's, in frames.
        beamformer, wpe: As for :class:`MaskBasedBeamformer`, whose other masks also serve.
        window, hop, root: As for :class:`Stage`.
    """

    causal, separates = False, True

    def __init__(
        self,
        network: nn.Module,
        beamformer: Filtering,
        wpe: WPE | None = None,
        window: int = 512,
        hop: int | None = None,
        root: bool = False,
    ) -> None:
        super().__init__(STFT(1, window, hop, root))
        check_parts(beamformer, wpe)
        self.network, self.beamformer, self.wpe = network, beamformer, wpe
        self._takes_lengths = takes_lengths(network)

    def _masks(self, x: Tensor, frames: Tensor | None) -> list[tuple[Mask, Mask]]:
        if self._takes_lengths:
            full = torch.full((len(x),), x.shape[-1], device=x.device)
            found = self.network(x, None, lengths=full if frames is None else frames)[0]
        else:
            found = self.network(x, None)[0]
        if not isinstance(found, dict) or "speech_mask" not in found:
            raise ValueError(
                f"{type(self.network).__name__} must return a dict with speech_mask, and a state; "
                f"found {checks.describe(found)}"
            )
        masks = found["speech_mask"], found.get("noise_mask")
        speech, noise = (m[:, None] if m is not None and m.ndim == 3 else m for m in masks)
        return masks_by_talker(x, speech, noise, frames)

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        assert self.stft is not None
        frames = None if call.lengths is None else self.stft.frame_count(call.lengths)
        x, channel = signal.audio, call.reference if isinstance(call.reference, int) else None
        talkers = self._masks(x, frames)

        def filtered(other: Signal) -> Signal:
            target = None if other is signal else other.audio
            outputs = [
                beamformed(self.beamformer, self.wpe, x, masks, frames, channel, target)
                for masks in talkers
            ]
            return other.with_audio(torch.cat([*map(call.at_reference, outputs)], -3))

        return filtered, None
