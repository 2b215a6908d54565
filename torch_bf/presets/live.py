"""``live``: for streams, with 20 ms of latency or less."""

import math
from dataclasses import dataclass
from typing import Any

from torch import nn

from torch_bf.pipeline.stage import Stage
from torch_bf.presets import parts
from torch_bf.spatial.levels import NETWORK_FRAME_RATE
from torch_bf.stages.beamforming import Beamforming
from torch_bf.stages.dry_mix import CausalDryMix
from torch_bf.stages.post_filter import PostFilter
from torch_bf.stages.stand_in import StandIn
from torch_bf.storage import build_beamformer


@dataclass(frozen=True)
class Live(parts.Checked):
    """Stand-ins for dead microphones → guide and slow filter → network → dry mix.

    Attributes:
        microphone_check: Let a working microphone stand in for a dead one, which may be the
            reference.
        warmup_seconds: The guide takes this for noise. It is short, since speech may start at once.
        recovery_seconds: The guide follows a rise in noise after one or two of these.
        slow_seconds: The slow filter's time constant: shorter follows talkers, and distorts more.
        strength: The share of the shipped network's suppression that is applied.
        voice_guard: Overrule the shipped network where it takes a loud sound from a talker's place.
        most_dry_share: How much of the input a clean recording gets back.
        own_error_db: Between these levels over the output, what was removed turns from noise
            into the filters' own error.
    """

    microphone_check: bool = True
    warmup_seconds: float = 0.1
    recovery_seconds: float = 0.75
    slow_seconds: float = 1.0
    strength: float = 0.8
    voice_guard: bool = True
    most_dry_share: float = 0.75
    own_error_db: tuple[float, float] = (-10.0, -14.0)

    def stages(
        self,
        rate: int,
        network: nn.Module | bool,
        strength: float | None,
        options: dict[str, Any],
        latency: int | None = None,
    ) -> list[Stage]:
        """@private ``options`` go to the beamformer."""
        own, strength = parts.chosen_network("live", network, strength, self.strength)
        guards = self.voice_guard and network is True
        stft = parts.short_stft(rate, latency)
        frame_rate = rate / stft.hop if stft.is_asymmetric else NETWORK_FRAME_RATE
        settings = parts.guide_settings(stft, rate, self.warmup_seconds, self.recovery_seconds)
        settings["slow_beta"] = math.exp(-stft.hop / rate / self.slow_seconds)
        beamformer = build_beamformer("GuidedMWF", settings | options)
        return parts.present(
            self.microphone_check and StandIn(stft, frame_rate),
            Beamforming(stft, beamformer, tracks=True),
            own is not None and PostFilter(stft, own, strength, guards, frame_rate),
            CausalDryMix(stft, self.most_dry_share, self.own_error_db, frame_rate),
        )
