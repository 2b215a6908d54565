"""Who speaks when, from the directions that speech comes from."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_bf.diarisation.class_features import Candidates
from torch_bf.diarisation.classifier import WindowClassifier, shipped
from torch_bf.modules import checks
from torch_bf.precision import product
from torch_bf.spatial import signatures
from torch_bf.spatial.mixture import FRAME_RATE, SpatialMixture, searched_bins

# With a given count, the first talker needs only these log odds, so that nobody is made up.
LEAST_TOLD_ODDS = -4.0


class Talkers(NamedTuple):
    """Of one recording, in no particular order.

    Attributes:
        activity: ``(talker, time)``: the chance that each speaks.
        evidence: ``(talker,)``: the log odds that each is a talker, over what that takes.
        scms: ``(freq, talker, channel, channel)``: sums of their frames of unit norm.
        counts: ``(freq, talker)``: the frames in each of those sums.
        field: ``(freq, channel, channel)``: the mean of all frames of unit norm.
    """

    activity: Tensor
    evidence: Tensor
    scms: Tensor
    counts: Tensor
    field: Tensor


def final_masks(
    mixture: SpatialMixture, masks: Tensor, found: Candidates, talkers: list[int]
) -> Tensor:
    """The talkers' come first. A noise keeps its class, or else a talker's would take it up."""
    noises = [k for k in found.are_noises.nonzero()[:, 0].tolist() if k not in talkers]
    return mixture.refined(masks[:, [*talkers, *noises, -1]])


class SpatialDiariser(nn.Module):
    """Counts the talkers in a spectrogram and finds when each speaks. It knows places, not voices.

    Short segments that look alike seed more classes than there can be talkers, after Boeddeker et
    al. (Interspeech 2022), and a :class:`CACGMM` with shared priors refines them. A tiny network
    takes classes for talkers one at a time, and another marks their turns. Both were trained on
    windows of 64 ms. It decides on the host, and has no gradient.

    Args:
        sample_rate: In Hz.
        hop: Samples between frames.
        least_chance: How likely a further talker must be. Less finds quieter talkers, and takes
            more noises and reflections for talkers.
        same_place: Classes whose directions are more alike than this, from 0 to 1, are one.

    >>> SpatialDiariser()(torch.randn(2, 4, 513, 100, dtype=torch.complex64)).shape
    torch.Size([2, 0, 100])
    """

    #: @private
    MOST_CLASSES = 12

    def __init__(
        self,
        sample_rate: int = 16000,
        hop: int = 256,
        least_chance: float = 0.2,
        same_place: float = 0.5,
    ) -> None:
        super().__init__()
        if not 0 < least_chance < 1:
            raise ValueError(f"least_chance must lie between 0 and 1, found {least_chance}")
        self.sample_rate = checks.check_count("sample_rate", sample_rate, 1000)
        self.hop, self.least_chance = checks.check_count("hop", hop, 1), least_chance
        self.same_place = same_place
        # In a tuple it is no submodule, so it stays out of a user's training and checkpoints.
        self._classifier = (shipped(WindowClassifier, "judge"),)

    def forward(
        self, x: Tensor, speech_mask: Tensor | None = None, talkers: int | None = None
    ) -> Tensor:
        """Find the talkers in ``x``, ``(..., channel, freq, time)``, best dereverberated.

        Args:
            speech_mask: ``(..., freq, time)``, the share of each point's power that is speech.
                Without it, a noise that comes and goes may pass for a talker.
            talkers: How many there are, if that is known.

        Returns:
            ``(..., talker, time)``: the chance that each speaks. It is 0 in padding of zeros, and
            for talkers that only other items have.
        """
        checks.check_spectrogram("x", x)
        if x.shape[-2] < 33:
            raise ValueError(f"directions need at least 33 bins, found {x.shape[-2]}")
        mask = x.real.new_ones(()) if speech_mask is None else speech_mask
        masks = mask.expand(*x.shape[:-3], *x.shape[-2:]).reshape(-1, *x.shape[-2:])
        items = zip(x.reshape(-1, *x.shape[-3:]), masks, strict=True)
        found = [self._activity(*item, talkers) for item in items]
        padded = nn.utils.rnn.pad_sequence(found, batch_first=True)
        return padded.view(*x.shape[:-3], *padded.shape[1:])

    def _activity(self, x: Tensor, speech_mask: Tensor, talkers: int | None) -> Tensor:
        frame_rate, (_, bins, frames) = self.sample_rate / self.hop, x.shape
        sounding = (x != 0).any(0).any(0)
        if not (length := int((sounding.flip(0).cumsum(0) > 0).sum())):
            return speech_mask.new_zeros(0, frames)
        step = max(1, round(frame_rate / FRAME_RATE))
        points = searched_bins(bins, self.sample_rate, length / frame_rate), slice(0, length, step)
        hertz = torch.linspace(0, self.sample_rate / 2, bins).to(x.real)[points[0]]
        found = self.find(x[:, *points], speech_mask[points], hertz, talkers, talkers)
        activity = found.activity.repeat_interleave(step, -1)[:, :length]
        return nn.functional.pad(activity, (0, frames - length))

    def _chosen(
        self, classifier: WindowClassifier, found: Candidates, least: int, most: int
    ) -> dict[int, float]:
        """The talkers' classes, with their evidence."""
        talkers, bar = dict[int, float](), math.log(self.least_chance / (1 - self.least_chance))
        while len(talkers) < min(most, len(found)):
            odds = classifier.is_talker(found.beside([*talkers]))
            odds[[*talkers]] = -math.inf
            told = -math.inf if talkers else min(bar, LEAST_TOLD_ODDS)
            if (total := float(odds.logsumexp(0))) < (told if len(talkers) < least else bar):
                break
            talkers[int(odds.argmax())] = total - bar
        return talkers

    @torch.no_grad()
    def find(
        self,
        x: Tensor,
        speech_mask: Tensor,
        hertz: Tensor,
        least: int | None = None,
        most: int | None = None,
        with_activity: bool = True,
    ) -> Talkers:
        """@private One item's searched points, ``(channel, freq, time)``. The count has bounds."""
        if len(x) < 2:
            raise ValueError(f"directions need at least 2 microphones, found {len(x)}")
        mixture, least = SpatialMixture(x, speech_mask, hertz), least or 0
        masks = mixture.candidates(max(self.MOST_CLASSES, least + 3), least, self.same_place)
        classifier, talkers = self._classifier[0].to(mixture.power), dict[int, float]()
        activity = mixture.power[:0]
        with torch.autocast(x.device.type, enabled=False):
            if masks.shape[1] > 1:
                found = Candidates(mixture, masks)
                talkers = self._chosen(classifier, found, least, most or len(found))
            if talkers:
                masks = final_masks(mixture, masks, found, [*talkers])
            if talkers and with_activity:
                activity = classifier.speaks(Candidates(mixture, masks).over_time(len(talkers)))
        own, root = mixture.own(masks)[:, : len(talkers)], mixture.root[:, None]
        scms = product(product(root, signatures.scms_of(own, mixture.outer)), root.mH)
        evidence = activity.new_tensor([*talkers.values()])
        return Talkers(activity.sigmoid(), evidence, scms, own.sum(-1), mixture.field)
