"""Keeps a loud voice from a talker's place, whatever a network makes of it.

A spatial filter leaves less noise than it removes. So a network that takes more than that from the
filter's output is taking a sound that stands over the noise. From elsewhere, that is a bark or a
knock. From where the network last let a talker through, it is a laugh or a song.
"""

from typing import Any

import torch
from torch import Tensor

from torch_bf.ops.dispatch import scan
from torch_bf.ops.whole import ramp

BINS, MOST_PAIRS = slice(10, 80, 2), 4  # 500 Hz to 4 kHz, where phase tells direction.
# Per 10 ms: of the energies, and of the talker's place while they speak.
FORGETTING, PLACE_FORGETTING = 0.85, 0.99
# The network may take this share of the energy that the filter removed. It is less in
# ``offline``, where that also holds the reverberation which WPE took.
MOST_TAKEN, MOST_TAKEN_OFFLINE = 0.5, 0.25
SAME_PLACE = (0.45, 0.65)
# Until about this many seconds of a talker have been heard, any place may be one.
PRIOR_SECONDS = 0.02
TINY = 1e-30


def spread_channels(channels: int) -> slice:
    return slice(None, None, -(-channels // MOST_PAIRS))


def phase_differences(x: Tensor) -> Tensor:
    """``(batch, time, 2, pair, freq)`` of unit size, from ``(batch, channel, freq, time)``."""
    x = x.permute(0, 3, 1, 2)[:, :, spread_channels(x.shape[1]), BINS]
    x = x.sgn()
    return torch.view_as_real(x * x.roll(1, 2).conj()).movedim(-1, 2).contiguous()


def _running_sums(
    signature: Tensor, weights: Tensor, energies: Tensor, state: Any
) -> tuple[Tensor, Any]:
    """``(batch, channel, time, 4)``: the energies removed and taken, the agreement with the
    talker's place, and the most that this could be."""
    kept, removed, taken = energies.chunk(3, -1)
    # A talker is whoever both the filter and the network let through.
    doubt = removed.add(taken, alpha=8)
    rate = (1 - PLACE_FORGETTING) * (1 - doubt / torch.maximum(doubt, kept))
    place, sums = state or (0 * signature[:, :, :1], kept.new_zeros(*kept.shape[:2], 1, 4))
    place = scan(1 - rate, rate * signature, place)
    real, imaginary = place.square().unflatten(-1, (2, -1, weights.shape[-1])).unbind(-3)
    most = ((real + imaginary + TINY).sqrt() * weights).sum((-2, -1))
    likeness = torch.stack([(place * signature).sum(-1), most], -1) + PRIOR_SECONDS / 2
    now = torch.cat([removed, taken, likeness * kept], -1)
    sums = scan(torch.full_like(kept[:1, :1], FORGETTING), now, sums)
    return sums, (place[:, :, -1:], sums[:, :, -1:])


def allowed_share(phases: Tensor, sizes: Tensor, state: Any, causal: bool) -> tuple[Tensor, Any]:
    """Of what the network takes in each frame, ``(batch, channel, time, 1)``, and the next state.

    ``sizes``, ``(batch, channel, time, 3, freq)``, has the magnitudes of the filter's output, of
    what the filter removed, and of what the network took.
    """
    energies, band = sizes.square().sum(-1) + TINY, sizes[..., :1, BINS]
    weights = band * (phases.shape[3] * band.square().sum(-1, keepdim=True) + TINY**0.5).rsqrt()
    signature = (phases[:, None] * weights[:, :, :, None]).flatten(3)
    parts = [signature, weights, energies]
    parts = parts if causal else [torch.cat([part, part.flip(2)]) for part in parts]
    sums, state = _running_sums(parts[0], parts[1], parts[2], state)
    if not causal:
        ahead, back = sums.chunk(2)
        sums = ahead + back.flip(2)
    removed, taken, agreement, most = sums.chunk(4, -1)
    fair = (MOST_TAKEN if causal else MOST_TAKEN_OFFLINE) * removed
    excess = 1 - (fair / torch.maximum(fair, taken) + 1e-6).sqrt()
    return 1 - excess * ramp(agreement / most, *SAME_PLACE), state
