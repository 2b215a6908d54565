"""Find broken microphones, and choose a reference. Nothing here reads a value on the host."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torch_bf.audio.stage import Context, Stage, Survey
from torch_bf.ops.whole import huge, power

FRAME_SECONDS, PARTS = 0.02, 5
BANDS, BAND_BINS = 16, 5  # 250 Hz each, from 50 Hz to 4 kHz.
DEAD_DB = 25.0
# A microphone hears no speech if its level varies this much less than the others', in dB².
FLAT_SHARE, LIVELY = 0.15, 3.0
MUTED_DB = 30.0
# The first working microphone stays the reference unless another is this much better.
BETTER_DB = 3.0
_TINY = 1e-30


def mean_where(values: Tensor, where: Tensor) -> Tensor:
    """Over the last axis, which is kept. Zero where nothing counts."""
    return (values * where).sum(-1, keepdim=True) / where.sum(-1, keepdim=True).clamp(min=1)


def silent_frames(level: Tensor) -> Tensor:
    """``(batch, channel, time)`` from a power spectrogram."""
    return level.detach().sum(-2) <= 1 / huge(level.dtype)


def alone(working: Tensor) -> Tensor:
    """``(batch, 1, time)``: where an array is down to one microphone.

    Such frames have no direction, and would mislead what is fitted to the others.
    """
    return (working.sum(1, keepdim=True) == 1) & (working.any(-1, True).sum(1, keepdim=True) > 1)


def _frames(waveform: Tensor, rate: int) -> Tensor:
    size = round(FRAME_SECONDS * rate / PARTS) * PARTS
    return pad(waveform.detach(), (0, -waveform.shape[-1] % size)).unflatten(-1, (-1, size))


def band_levels(x: Tensor) -> Tensor:
    """``(..., band)`` in dB, from a power spectrum ``(..., freq)`` with bins 50 Hz apart."""
    bands = min(BANDS, (x.shape[-1] - 1) // BAND_BINS)
    return (
        10 * (x[..., 1 : 1 + bands * BAND_BINS].unflatten(-1, (bands, -1)).mean(-1) + _TINY).log10()
    )


def _levels(frames: Tensor) -> Tensor:
    """``(batch, channel, time, band)``."""
    window = torch.hann_window(frames.shape[-1], dtype=frames.dtype, device=frames.device)
    return band_levels(power(torch.fft.rfft(frames * window)[..., : 1 + BANDS * BAND_BINS]))


def along_time(pool: Any, values: Tensor, reach: int) -> Tensor:
    """A running mean or maximum over the last axis, with zeros past the ends."""
    flat = pad(values.reshape(-1, 1, values.shape[-1]), (reach, reach))
    return pool(flat, 2 * reach + 1, 1).view(values.shape)


def _mean(values: Tensor, weights: Tensor, reach: int) -> Tensor:
    total = along_time(avg_pool1d, weights.to(values.dtype), reach)
    return along_time(avg_pool1d, values * weights, reach) / total.clamp(min=1e-6)


def _upper_median(values: Tensor, counted: Tensor, axis: int) -> Tensor:
    ranked = torch.where(counted, values, -torch.inf).sort(axis, descending=True)[0]
    return ranked.gather(axis, ((counted.sum(axis, keepdim=True) - 1) // 2).clamp(min=0))


def _flat(levels: Tensor, heard: Tensor) -> Tensor:
    """Where a level stands still while the others follow speech: hum or hiss alone."""
    count = levels.shape[-1] // 4 * 4 or levels.shape[-1]
    wide = levels[..., :count].unflatten(-1, (-1, min(4, count))).mean(-1).mT
    steady = _mean(wide, heard[:, :, None], 2)
    swings = (steady - _mean(wide, heard[:, :, None], 25)).clamp(-10, 10).square().mean(2)
    overall = mean_where(swings, heard)
    flat = torch.zeros_like(heard)
    for spread, counted in ((overall, heard.any(-1, True)), (_mean(swings, heard, 40), heard)):
        typical = _upper_median(spread, counted, 1)
        flat = flat | ((typical > LIVELY) & (spread < FLAT_SHARE * typical))
    return flat


def _muted(levels: Tensor, working: Tensor) -> Tensor:
    """Where every microphone is far under the noise of the rest, for a good while."""
    heard = working.any(1)
    level = (levels.mean(-1) * working).sum(1) / working.sum(1).clamp(min=1)
    floor = -along_time(max_pool1d, torch.where(heard, -level, -1e3) + 1e3, 25) + 1e3
    live = heard & (
        level > torch.where(heard, level, -1e3).amax(-1, keepdim=True) - 2 * MUTED_DB / 1.5
    )
    quiet = level < _upper_median(floor, live, -1) - MUTED_DB
    lasting = along_time(max_pool1d, (~quiet & heard).to(level.dtype), 10) == 0
    return (along_time(max_pool1d, lasting.to(level.dtype), 10) > 0)[:, None]


def survey(waveform: Tensor, rate: int) -> Survey:
    """Per frame: the levels, where a microphone is broken, and where it can be used."""
    frames = _frames(waveform, rate)
    parts = frames.unflatten(-1, (PARTS, -1))
    moving = parts.amax(-1) > parts.amin(-1)
    heard, levels = moving.any(-1), _levels(frames)
    # A few quiet samples can round to zero, so a dropout counts only where the others are loud.
    peaks = parts.amax(-1).amax(1, keepdim=True)
    loud = peaks > 0.01 * peaks.amax((-2, -1), keepdim=True)
    dropped = (~moving & loud & moving.any(1, keepdim=True)).any(-1)
    flat = _flat(levels, heard) & heard
    lively = heard & ~flat
    loudest = torch.where(lively[..., None], levels, -1e3).amax(1, keepdim=True)
    weak = (levels - loudest).median(-1)[0] < -DEAD_DB
    weak = weak & (_mean(weak.to(levels.dtype), heard, 3) > 0.5)
    broken = (dropped | flat | weak | ~heard) & lively.any(1, keepdim=True)
    broken = broken & ~broken.all(1, keepdim=True)
    return levels, broken, heard & ~broken & ~_muted(levels, heard & ~broken)


def best_reference(waveform: Tensor, rate: int, known: Survey | None = None) -> Tensor:
    """Of the microphones that work longest, the one whose loud parts stand furthest above its
    quiet ones. The result has the waveform's leading axes."""
    leading = waveform.shape[:-2]
    if waveform.shape[-1] == 0:
        return torch.zeros(leading, dtype=torch.int64, device=waveform.device)
    levels, _, usable = known or survey(waveform.reshape(-1, *waveform.shape[-2:]), rate)
    counts = usable.sum(-1, keepdim=True)
    ranked = torch.where(usable[:, :, None], levels.mT, torch.inf).sort()[0]
    rank = (torch.arange(ranked.shape[-1], device=counts.device) + 0.5) / counts[..., None].clamp(
        min=1
    )
    quiet, loud = (
        torch.where(part, ranked, 0).sum(-1) / part.sum(-1).clamp(min=1)
        for part in (rank < 0.25, (rank > 0.75) & (rank < 1))
    )
    whole = counts[..., 0] >= 0.98 * counts.amax(1)
    snr = torch.where(whole, (loud - quiet).mean(-1), -torch.inf)
    first = whole.to(torch.uint8).argmax(-1, keepdim=True)
    better = snr.amax(-1, keepdim=True) > snr.gather(-1, first) + BETTER_DB
    return torch.where(better, snr.argmax(-1, keepdim=True), first).reshape(leading)


class MicrophoneCheck(Stage):
    """Silences microphones while they are broken, and all of them in muted stretches.

    The stages after it leave digital silence out of their estimates.
    """

    causal = False

    def forward(self, x: Tensor, context: Context) -> Tensor:
        samples, usable = x.shape[-1], torch.ones_like(x, dtype=torch.bool)
        if samples:
            known = context.survey if x is context.mixture else None
            _, broken, usable = known or survey(x, context.sample_rate)
            size = _frames(x[..., :0], context.sample_rate).shape[-1]
            context.left_out, usable = (
                flags[..., None].expand(-1, -1, -1, size).flatten(-2)[..., :samples]
                for flags in (broken, usable)
            )
            context.left_out = context.without_padding(context.left_out)
        if context.apply_to is not None:
            context.apply_to = context.apply_to * usable
        context.mixture, context.survey = x * usable, None
        return context.mixture


def stand_ins(power: Tensor) -> Tensor:
    """For powers ``(batch, channel, time, freq)``, the channel to use in place of each.

    A frame's spectrum is enough to tell a dead or humming microphone, so this needs no memory.
    """
    channels = power.shape[1]
    level = (power[..., : 1 + BANDS * BAND_BINS] + _TINY).log10().mean(-1) * 10
    ranked = level.topk((channels + 1) // 2, 1)[0]
    dead = level < torch.maximum(ranked[:, -1:] - DEAD_DB, ranked[:, :1] - 1.5 * DEAD_DB)
    index = torch.arange(channels, device=power.device)[:, None]
    return torch.where(dead, torch.where(dead, channels, index).amin(1, keepdim=True), index)


class StandIn(Stage):
    """Causal: while a microphone is dead, the first working one stands in for it."""

    def stream(self, x: Tensor, state: Any, context: Context) -> tuple[Tensor, Any]:
        frames = x.mT
        index = stand_ins(power(frames.detach()[..., : 1 + BANDS * BAND_BINS]))[..., None]
        if context.apply_to is not None:
            context.apply_to = context.apply_to.mT.take_along_dim(index[None], -3).mT
        context.mixture = frames.gather(1, index.expand(frames.shape)).mT
        return context.mixture, None
