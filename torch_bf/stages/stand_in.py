"""Channel substitution in a stream: for microphones that fail, and for the automatic reference."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bf.modules import checks
from torch_bf.ops.dispatch import scan
from torch_bf.ops.whole import power
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage
from torch_bf.pipeline.stft import STFT
from torch_bf.spatial.levels import LOW_BINS, NETWORK_FRAME_RATE, TINY, band_levels
from torch_bf.stages import nearest
from torch_bf.stages.microphones import DEAD_DB, FLAT_SHARE

CLICK_SPREAD_DB = 1.5
# Per 10 ms: of a channel's level, of its mean level, and of what is known about the channels.
FAST, SLOW, LASTING = 0.6, 0.99, 0.9997
LEAST_LEADING_FRAMES = 6
# Speech has been heard once the squared swings of the level add up to this, in dB².
LEAST_SWINGS = 300.0


def _levels(power: Tensor) -> Tensor:
    """In dB, ``(batch, channel, time)``, and far below any sound for a corrupt frame."""
    levels = (power[..., :LOW_BINS] + TINY).log10()
    level = levels.mean(-1, keepdim=True)
    # One corrupt sample has a flat spectrum. That of any sound varies by several dB.
    least_spread = CLICK_SPREAD_DB / 10 * (levels.shape[-1] - 1) ** 0.5
    return (10 * level[..., 0]).masked_fill((levels - level).norm(dim=-1) < least_spread, -300)


def stand_ins(power: Tensor, flat: Tensor | None = None) -> Tensor | None:
    """For powers ``(batch, channel, time, freq)``, the channel to use in place of each, if any.

    A frame's spectrum tells a dead, humming or corrupt microphone, so this needs no memory.
    ``flat`` marks more of them.
    """
    level, channels = _levels(power), power.shape[1]
    level = level if flat is None else level.masked_fill(flat, -200)
    if checks.is_readable(level) and np.ptp(level.numpy(), 1).max(initial=0) < DEAD_DB:
        return None
    ranked = level.topk((channels + 1) // 2, 1)[0]
    dead = level < torch.maximum(ranked[:, -1:] - DEAD_DB, ranked[:, :1] - 1.5 * DEAD_DB)
    index = torch.arange(channels, device=power.device)[:, None]
    return torch.where(dead, torch.where(dead, channels, index).amin(1, keepdim=True), index)


def _running_sums(values: Tensor, keep: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
    """Of ``(batch, row, time)``, with ``keep`` ``(batch, 1, time)``. And the next state."""
    rows = values.mT[:, None]
    sums = scan(keep[..., None], rows, 0 * rows[:, :, :1] if state is None else state)
    return sums[:, 0].mT, sums[:, :, -1:]


def _followed(power: Tensor, state: Any, step: float) -> tuple[Tensor, Tensor, nearest.Leads, Any]:
    """Each channel's level, whether it stands still while the others follow speech, and the leads.

    ``step`` is the time between frames, in units of 10 ms.
    """
    levels = band_levels(power)[..., nearest.SPEECH_BANDS].mean(-1)
    states = list(state or [None] * 3)
    loudest, channels = levels.amax(1, keepdim=True), levels.shape[1]
    heard, means = (loudest > -250).to(levels.dtype), []
    counted = torch.cat([torch.maximum(levels, loudest - 60) * heard, heard], 1)
    for index, keep in enumerate((FAST, SLOW)):
        sums, states[index] = _running_sums(counted, 1 - (1 - keep**step) * heard, states[index])
        means.append(sums[:, :-1] / sums[:, -1:].clamp(min=1e-3))
    rise = (means[0] - means[1]) * heard
    leads = nearest.Leads.of(means[0], rise > nearest.ACTIVE_DB)
    rows = torch.cat([rise.clamp(-10, 10).square(), *(part.flatten(1, 2) for part in leads)], 1)
    sums, states[2] = _running_sums(rows * step, torch.full_like(heard, LASTING**step), states[2])
    swings, *totals = sums.split([channels, channels**2, channels**2, 1, 1], 1)
    leads = nearest.Leads(*map(Tensor.reshape_as, totals, leads))
    typical = swings.topk((channels + 1) // 2, 1)[0][:, -1:]
    flat = (typical > LEAST_SWINGS) & (swings < FLAT_SHARE * typical)
    return means[0], flat, leads, tuple(states)


def _with_loudest_as_reference(index: Tensor, leads: nearest.Leads, reference: Any) -> Tensor:
    """A channel that has led the reference in most of the speech changes places with it."""
    channels = torch.arange(index.shape[1], device=index.device)[:, None]
    slot = reference.view(-1, 1, 1) if isinstance(reference, Tensor) else reference
    most, leader = (leads.frames * (channels == slot).unsqueeze(-3)).sum(2).max(1, keepdim=True)
    changes = (most >= LEAST_LEADING_FRAMES) & (2 * most > leads.active[:, 0])
    order = torch.where(channels == slot, leader, torch.where(channels == leader, slot, channels))
    return torch.where(changes, index.gather(1, order), index)


class StandIn(FilterStage):
    """Causal: while a microphone is dead, the first working one takes its place.

    For an automatic reference it also passes over microphones that only hiss, and takes talkers
    who have microphones of their own from those.
    """

    chooses_reference = True

    def __init__(self, stft: STFT, frame_rate: float) -> None:
        super().__init__(stft)
        self.frame_rate = frame_rate

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        low, gains = power(signal.audio.mT.detach()[..., :LOW_BINS]), None
        if not call.is_automatic or low.shape[1] == 1:
            index = stand_ins(low)
        else:
            levels, flat, leads, state = _followed(low, state, NETWORK_FRAME_RATE / self.frame_rate)
            index = stand_ins(low, flat)
            if not checks.is_readable(levels) or leads.frames.max() >= LEAST_LEADING_FRAMES:
                own = torch.arange(low.shape[1], device=low.device)[:, None].expand(levels.shape)
                index = own if index is None else index
                index = _with_loudest_as_reference(index, leads, call.reference)
                gains = leads.mixing_gains(levels, apart := leads.apart(LEAST_LEADING_FRAMES))
                is_mixed = apart.any(1).any(1)[:, None, None]

        def substituted(other: Signal) -> Signal:
            audio = other.audio
            if index is not None:
                audio = audio.mT.gather(-3, index[..., None].expand(audio.mT.shape)).mT
            if gains is not None:
                mix = (other.audio * gains[:, :, None]).sum(-3, keepdim=True)
                audio = torch.where(is_mixed, mix, audio)
            return Signal(audio, audio, *other[2:])

        return substituted, state
