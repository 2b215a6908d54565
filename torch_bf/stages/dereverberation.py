"""Weighted prediction error (WPE) as a stage."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torch_bf.modules import WPE, OnlineWPE
from torch_bf.ops.whole import huge, power, ramp
from torch_bf.pipeline.deciding import may_be_any
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage, as_gain
from torch_bf.pipeline.stft import STFT
from torch_bf.spatial.levels import along_time, silent_frames
from torch_bf.spatial.noise_floor import low_quantile
from torch_bf.stages.microphones import single_microphone

MOST_UNKNOWNS = 96
# Levels are followed in bands of 250 Hz up to 2 kHz, over 96 ms.
FALL_BANDS, FALL_BINS, FALL_FRAMES, QUICKEST_SHARE = 8, 16, 6, 0.03
# A note is held if its harmonics are this alike after 160 ms. Speech has few such moments, so
# they count where they make up this share of the sound within 0.75 s on either side.
HELD_FRAMES, HELD_LIKENESS, HELD_SHARE, SONG_FRAMES = 10, 0.75, 0.85, 47
HARMONIC_BINS, OVER_FLOOR = 4, 10.0


def _quickest_falls(level: Tensor, heard: Tensor) -> Tensor:
    """In dB, ``(batch,)``, from powers ``(batch, freq, time)``. Rooms and noise slow them."""
    bands = level[:, : level.shape[1] // FALL_BINS * FALL_BINS].unflatten(1, (-1, FALL_BINS)).sum(2)
    counted = (heard & pad(heard, (0, FALL_FRAMES))[:, FALL_FRAMES:])[:, None]
    levels = 10 * (bands + 1 / huge(level.dtype)).log10()
    falls = torch.where(counted, levels - levels.roll(-FALL_FRAMES, -1), 0)
    rank = (counted.sum(-1, keepdim=True) * QUICKEST_SHARE).long()
    return falls.sort(descending=True)[0].take_along_dim(rank, -1).mean((1, 2))


def held_notes(level: Tensor) -> Tensor:
    """``(batch, time)``: where notes are held, from powers ``(batch, freq, time)``.

    WPE takes what earlier frames predict for reverberation, and they predict all of a held note.
    Its harmonics stay in place and keep their level, which those of speech and of echoes do not.
    """
    frames, heard = level.shape[-1], level.sum(1, keepdim=True) > 1 / huge(level.dtype)
    floor = low_quantile(level[..., ::4], heard[..., ::4])
    sizes = (level - OVER_FLOOR * floor).relu().sqrt()
    peaks = (sizes - along_time(avg_pool1d, sizes.mT, HARMONIC_BINS).mT).relu()
    later = pad(peaks, (0, HELD_FRAMES))[..., HELD_FRAMES:]
    energy = peaks.square().sum(1)
    is_held = 2 * (peaks * later).sum(1) > HELD_LIKENESS * (energy + later.square().sum(1))
    spans = pad(is_held, (HELD_FRAMES, 0)).unfold(-1, HELD_FRAMES + 1, 1).any(-1)[:, :frames]
    held, total = (along_time(avg_pool1d, energy.sqrt() * w, SONG_FRAMES) for w in (spans, 1))
    return held > HELD_SHARE * total


class Dereverberation(FilterStage):
    """:class:`WPE`, which is not causal, or :class:`OnlineWPE`."""

    def __init__(self, stft: STFT, wpe: WPE | OnlineWPE) -> None:
        super().__init__(stft)
        self.wpe, self.causal = wpe, isinstance(wpe, OnlineWPE)

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        x, wpe = signal.audio, self.wpe
        if isinstance(wpe, OnlineWPE):
            y, state = wpe.stream(x, state) if call.streaming else (wpe(x), None)
            return as_gain(signal, y, call), state
        return lambda s: s.with_audio(wpe(x, apply_to=None if s is signal else s.audio)), None


class AdaptiveDereverberation(FilterStage):
    """:class:`WPE` that does no harm to short clips and wide arrays, and keeps silence silent.

    A short delay helps a recogniser, but also takes early reflections. Where the sound dies away
    quickly there is little else to take, so with ``adapts`` the delay grows by up to two frames.
    Held notes are then left alone too. That is made for 64 ms frames, 16 ms apart.
    """

    causal = False

    def __init__(
        self,
        stft: STFT,
        wpe: WPE,
        adapts: bool = False,
        dry_room_falls_db: Sequence[float] = (15.0, 18.0),
    ) -> None:
        super().__init__(stft)
        self.wpe, self.adapts, self.dry_room_falls_db = wpe, adapts, tuple(dry_room_falls_db)

    def _groups(self, x: Tensor, later: Tensor | None, apply_to: Tensor | None = None) -> Tensor:
        """Many microphones go in interleaved groups, each with few enough unknowns."""
        channels = x.shape[1]
        count = -(-channels // max(1, MOST_UNKNOWNS // self.wpe.taps))
        if count == 1:
            return self.wpe.delayed(x, later, apply_to)
        other = (lambda n: None) if apply_to is None else (lambda n: apply_to[:, :, n::count])
        parts = [self.wpe.delayed(x[:, n::count], later, other(n)) for n in range(count)]
        order = [channel for n in range(count) for channel in range(n, channels, count)]
        rows = torch.cat(parts, -3).unbind(-3)
        return torch.stack([rows[order.index(channel)] for channel in range(channels)], -3)

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        x, later = signal.audio, None
        level = power(x[:, :, : FALL_BANDS * FALL_BINS].detach())
        used = ~silent_frames(level)
        if self.adapts:
            level = level.sum(1)
            falls = _quickest_falls(level, used.any(1))
            used = used & ~held_notes(level)[:, None]
            later = (falls > self.dry_room_falls_db[0]).long() + (falls > self.dry_room_falls_db[1])
        used = used & ~single_microphone(used)
        # A filter fitted to few frames also cancels about unknowns / frames of the speech itself.
        unknowns = (used.any(-1).sum(-1) * self.wpe.taps).clamp(max=MOST_UNKNOWNS)
        wpe_weight = ramp(unknowns / used.any(1).sum(-1).clamp(min=1), zero_at=0.5, one_at=0.1)
        weight = (wpe_weight.to(level.dtype)[:, None, None] * used)[..., None]
        in_full = not may_be_any(weight < 1)
        fitted = x if in_full else (x.mT * used[..., None]).mT

        def filtered(other: Signal) -> Signal:
            audio = other.audio
            target = None if other is signal else audio * used[:, :, None]
            found = self._groups(fitted, later, target)
            if not in_full:
                found = torch.lerp(audio.mT, found.mT, weight.to(x.dtype)).mT
            return other.with_audio(found)

        return filtered, None
