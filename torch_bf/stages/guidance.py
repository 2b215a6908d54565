"""A meeting's labels, held against its audio.

Spectrograms are ``(batch, channel, freq, time)``. In masks and labels the last class is the noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_bf.ops import whole
from torch_bf.pipeline.windows import Stack
from torch_bf.precision import product
from torch_bf.spatial import signatures
from torch_bf.spatial.levels import smoothed
from torch_bf.spatial.mixture import SpatialMixture
from torch_bf.spatial.noise_floor import loud_points
from torch_bf.stages.nearest import LEAD_DB

# Of a frame's loud points, a talker must have this share to be heard against their label.
CLEAR_SHARE = 0.6
LEAST_ACTIVITY = 0.13  # A labelled talker keeps this much prior, beside the frame's loudest.


def activity_of(x: Tensor, labelled: Tensor, hertz: Tensor) -> Tensor:
    """The labels, with each talker's lowered in the frames where another is louder.

    That ties the frequencies together, and tells apart talkers who only ever speak at once.
    """
    mixture = SpatialMixture(x, torch.ones_like(x.real[:, 0]), hertz)
    presence = (mixture.own(mixture.guided(labelled)).sum(1) + 1e-3) * labelled[:, :-1]
    shares = presence / presence.amax(1, keepdim=True).clamp(min=1e-3)
    return labelled * pad(LEAST_ACTIVITY + (1 - LEAST_ACTIVITY) * shares, (0, 0, 0, 1), value=1)


def own_microphones(x: Tensor, masks: Tensor, reference: Tensor) -> Tensor:
    """``(batch, talker, 1)``: the reference, unless a talker is far louder and clearer at another.

    ``masks`` are the talkers' alone. A microphone with more gain is louder, but no clearer.
    """
    power, masks = whole.power(x[:, :, 1::4]), masks[:, :, 1::4]
    masks = torch.cat([masks, (1 - masks.sum(1, keepdim=True)).relu()], 1)
    powers = product(masks.flatten(2), power.flatten(2).mT)
    levels = 10 * (powers + 1e-9 * powers.amax((1, 2), keepdim=True) + 1e-30).log10()
    leads = levels - levels.take_along_dim(reference[:, None], 2)
    louder, clearer = leads[:, :-1], leads[:, :-1] - leads[:, -1:]
    lead, nearest = torch.where(clearer > LEAD_DB / 2, louder, 0).max(2, keepdim=True)
    return torch.where(lead > LEAD_DB, nearest, reference[:, None])


class Presence:
    """Whom the audio says is speaking, to hold against the labels."""

    def __init__(self, x: Tensor, masks: Tensor) -> None:
        x, self._heard = whole.audible(x.transpose(1, 2), None)
        self._x = x / whole.peak_scale(x).amax(1, keepdim=True)
        own = masks.transpose(1, 2) * loud_points(whole.power(self._x).sum(2))[:, :, None]
        mass = smoothed(own.mean(1), 2)
        self._own, self._mass = own[:, :, :-1], mass[:, :-1]
        #: ``(batch, talker, time)``
        self.is_clear = self._mass > CLEAR_SHARE * (mass.sum(1, keepdim=True) + 0.02)

    def alike(self, same_place: float) -> Tensor:
        """``(batch, talker, talker)``: whether two are in one place."""
        z = signatures.whitened(self._x, self._heard)[0][:, :, None]
        directions = signatures.principal_eigenvectors(product(z * self._own[..., None, :], z.mH))
        alike = signatures.similarity(directions, self._own.sum(-1)) > same_place
        return alike | torch.eye(alike.shape[-1], dtype=torch.bool, device=alike.device)

    def speakers(self, items: Tensor, talkers: Tensor, within: Tensor, labelled: Tensor) -> Tensor:
        """For each turn, someone else if most of its speech is theirs, with no label of theirs."""
        is_own = one_hot(talkers, self._mass.shape[1]) > 0
        counted = (~labelled[items, :-1] | is_own[..., None]) & within[:, None]
        totals = (self._mass[items] * counted).sum(-1)
        most, rivals = totals.max(-1)
        is_clear = (most > CLEAR_SHARE * totals.sum(-1)) & (most > 3 * (totals * is_own).sum(-1))
        is_clear &= (self.is_clear[items, rivals] & within).any(-1)
        return torch.where(is_clear, rivals, talkers)


class Guidance(NamedTuple):
    """What steers the turns' filters."""

    masks: Tensor  # (batch, talker, freq, time)
    labelled: Tensor  # (batch, talker, time)
    is_clear: Tensor  # As in Presence.
    alike: Tensor

    def mask(self, stack: Stack, talkers: Tensor) -> Tensor:
        """``(turn, freq, time)``, for a stack of turns and who is heard in each.

        Only a talker from another place, who is labelled or clearly heard, can interfere. What the
        masks gave to anyone else is shared among those who can, and the talker.
        """
        own = stack.cut(self.masks.movedim(2, 0)).movedim(0, 2)
        speaking, is_clear = (stack.cut(p)[:, :, None] > 0 for p in (self.labelled, self.is_clear))
        alike, present = self.alike[stack.items, talkers][..., None, None], speaking | is_clear
        rivals, wanted = present & ~alike, (own * alike).sum(1)
        claimed, unclaimed = wanted + (own * rivals).sum(1), (own * ~(present | alike)).sum(1)
        share = (wanted + 1e-6) / (claimed + 1e-6 * (1 + rivals.sum(1)))
        speaks = speaking.take_along_dim(talkers[:, None, None, None], 1)[:, 0]
        return (wanted + unclaimed * share * speaks).clamp(max=1)
