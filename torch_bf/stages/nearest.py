"""Talkers who have microphones of their own: lapels, desk microphones, or the sides of a call.

In a compact array every microphone hears a talker about equally loudly. Here each talker is much
louder at one, so no one microphone can be the reference. Levels are in dB, and have the shape
``(batch, channel, time)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

SPEECH_BANDS = slice(1, 14)  # 300 to 3550 Hz, above wind and handling noise.
LEAD_DB = 6.0
# A channel is active this far over its own mean level.
ACTIVE_DB = 3.0
# A channel is closed up to this far over the spill that it is known to get.
SPILL_MARGIN_DB, GATE_WIDTH_DB = 5.0, 2.0


class Leads(NamedTuple):
    """Counts of frames, ``(batch, channel, channel, time)``, or sums of those over time."""

    frames: Tensor  # In which the first channel is active, and leads the second and most others.
    decibels: Tensor  # The sum of those leads.
    led: Tensor  # (batch, 1, 1, time): in which any channel leads.
    active: Tensor  # Likewise, in which any is active.

    @classmethod
    def of(cls, levels: Tensor, active: Tensor) -> "Leads":
        gaps = (levels[:, :, None] - levels[:, None]).clamp(max=60)
        ahead = gaps > LEAD_DB
        leader = active & (2 * ahead.sum(2) >= max(1, levels.shape[1] - 1))
        frames = (ahead & leader[:, :, None]).to(levels.dtype)
        led, active = (one.any(1)[:, None, None].to(levels.dtype) for one in (leader, active))
        return cls(frames, frames * gaps, led, active)

    def total(self) -> "Leads":
        return Leads(*(part.sum(-1, keepdim=True) for part in self))

    def pooled(self, other: "Leads | None") -> "Leads":
        return self if other is None else Leads(*map(torch.add, self, other))

    def apart(self, least_frames: float) -> Tensor:
        """Pairs of which each leads the other at times. A gain or a fault gives a lead one way,
        and bumps or gusts give leads in few of the active frames."""
        enough = (self.frames >= least_frames) & (2 * self.led > self.active)
        return enough & enough.transpose(1, 2)

    def mixing_gains(self, levels: Tensor, apart: Tensor) -> Tensor:
        """A microphone is open unless another's spill explains its level. Of those that are not
        apart, and so hear the same talker, the first is taken."""
        owners, index = apart.any(2), torch.arange(levels.shape[1], device=levels.device)
        is_second = (owners[:, None] & ~apart & (index[:, None] > index)[..., None]).any(2)
        spill = (self.decibels / self.frames.clamp(min=1e-3)).transpose(1, 2)
        over_spill = levels[:, :, None] - levels[:, None] + spill - SPILL_MARGIN_DB
        gates = torch.where(apart, (over_spill / GATE_WIDTH_DB).sigmoid(), 1)
        return gates.amin(2) * (owners & ~is_second)
