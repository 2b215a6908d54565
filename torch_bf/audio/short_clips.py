"""The last stage of the ``offline`` preset, which keeps it from harming short, clean clips."""

import math

import torch
from torch import Tensor

from torch_bf.audio.offline import silent_frames
from torch_bf.audio.stage import Context, Stage
from torch_bf.ops.whole import huge, power

# A clip as long as the second is trusted to show its noise, and one under the first is not at all.
DOUBTED_SECONDS = (2.0, 4.0)
PATCH_BINS, QUANTILE = 8, 0.05


def _floor_energy(level: Tensor, heard: Tensor) -> Tensor:
    """Of a steady Gaussian noise that has the low quantile of each band, over all of its frames.

    ``level`` is ``(batch, channel, time, freq)``. Even unbroken speech leaves gaps between
    harmonics, in which the noise shows.
    """
    bins = level.shape[-1] // PATCH_BINS * PATCH_BINS
    points = torch.where(heard[..., None], level[..., :bins], torch.inf)
    ranked = points.unflatten(-1, (-1, PATCH_BINS)).transpose(2, 3).flatten(-2).sort()[0]
    count = heard.sum(-1)[..., None, None] * PATCH_BINS
    low = ranked.take_along_dim((count * QUANTILE).long(), -1).nan_to_num(0, 0, 0)
    return (low * count).sum(2, keepdim=True) / -math.log(1 - QUANTILE)


class ShortClipGuard(Stage):
    """Speech without a pause is taken for noise by a tracker that has heard nothing else.

    So, from a short clip, this removes no more than its noise floor can account for.
    """

    causal = False

    def forward(self, x: Tensor, context: Context) -> Tensor:
        assert self.stft is not None
        y, mixture = context.at_reference(x), context.at_reference(context.mixture)
        least, most = (round(s * context.sample_rate / self.stft.hop) for s in DOUBTED_SECONDS)
        if context.lengths is None and y.shape[-1] >= most:
            return y
        head = mixture.detach()[..., :most]
        removed, level = power(head - y.detach()[..., :most]), power(head)
        floor = _floor_energy(level.mT, ~silent_frames(level))
        share = floor / removed.sum((-2, -1), keepdim=True).clamp(min=1 / huge(level.dtype))
        frames = level.new_full((1,), y.shape[-1])
        if context.lengths is not None:
            frames = self.stft.frame_count(context.lengths).to(level.dtype)
        trust = ((frames - least) / (most - least)).view(-1, 1, 1, 1)
        share = torch.maximum(share, trust).clamp(0, 1)
        if context.apply_to is not None:
            assert context.unfiltered is not None
            before = context.at_reference(self.stft(context.unfiltered))
            context.apply_to = before + (context.at_reference(context.apply_to) - before) * share
        return mixture + (y - mixture) * share
