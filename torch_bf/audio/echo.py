"""The ``offline`` preset's dereverberation."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bf.audio.microphones import alone, silent_frames
from torch_bf.audio.stage import Context, Stage
from torch_bf.modules import WPE, checks
from torch_bf.ops.whole import huge, power

MOST_UNKNOWNS = 96
# Levels are followed in bands of 250 Hz up to 2 kHz, over 96 ms.
FALL_BANDS, FALL_BINS, FALL_FRAMES, QUICKEST_SHARE = 8, 16, 6, 0.03
# Speech falls by 11 to 15 dB in rooms that ring for half a second, and by 20 or more in dry ones.
DRY_FALLS_DB = (15.0, 18.0)


def _quickest_falls(level: Tensor, heard: Tensor) -> Tensor:
    """In dB, ``(batch,)``, from powers ``(batch, freq, time)``. Echo and noise both slow them."""
    bands = level[:, : level.shape[1] // FALL_BINS * FALL_BINS].unflatten(1, (-1, FALL_BINS)).sum(2)
    counted = (heard & pad(heard, (0, FALL_FRAMES))[:, FALL_FRAMES:])[:, None]
    levels = 10 * (bands + 1 / huge(level.dtype)).log10()
    falls = torch.where(counted, levels - levels.roll(-FALL_FRAMES, -1), 0)
    rank = (counted.sum(-1, keepdim=True) * QUICKEST_SHARE).long()
    return falls.sort(descending=True)[0].take_along_dim(rank, -1).mean((1, 2))


class OfflineDereverberation(Stage):
    """:class:`WPE` that does no harm to short clips and wide arrays, and keeps silence silent.

    A short delay helps a recogniser, but also takes early reflections. Where the sound dies away
    quickly there is little else to take, so with ``adapts`` the delay grows by up to two frames.
    That is made for 64 ms frames, 16 ms apart.
    """

    causal = False

    def __init__(
        self,
        wpe: WPE,
        window: int,
        hop: int | None = None,
        root: bool = False,
        adapts: bool = False,
    ) -> None:
        super().__init__(window, hop, root)
        self.wpe, self.adapts = wpe, adapts

    def config(self) -> dict[str, Any]:
        return {**super().config(), "wpe": self.wpe, "adapts": self.adapts}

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

    def forward(self, x: Tensor, context: Context) -> Tensor:
        level = power(x[:, :, : FALL_BANDS * FALL_BINS].detach())
        used = ~silent_frames(level)
        later = None
        if self.adapts:
            falls = _quickest_falls(level.sum(1), used.any(1))
            later = (falls > DRY_FALLS_DB[0]).long() + (falls > DRY_FALLS_DB[1])
        used = used & ~alone(used)
        # A filter fitted to few frames also cancels about unknowns / frames of the speech itself.
        unknowns = (used.any(-1).sum(-1) * self.wpe.taps).clamp(max=MOST_UNKNOWNS)
        frames = used.any(1).sum(-1).clamp(min=1)
        trust = (1.25 - 2.5 * unknowns / frames).clamp(0, 1).to(level.dtype)
        weight = (trust[:, None, None] * used)[:, :, None]
        if context.apply_to is None and checks.is_readable(weight) and weight.min() == 1:
            return self._groups(x, later)
        fitted = (x.mT * used[..., None]).mT
        if context.apply_to is not None:
            other = context.apply_to
            found = self._groups(fitted, later, other * used[:, :, None])
            context.apply_to = other + (found - other) * weight
        return torch.addcmul(x.mT, (self._groups(fitted, later) - x).mT, weight.mT.to(x.dtype)).mT
