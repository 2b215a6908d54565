"""Who speaks when, from the directions that speech comes from."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, normalize, one_hot, pad

from torch_bf.modules import checks
from torch_bf.ops import clustering, places, whole
from torch_bf.precision import product

SEGMENT_SECONDS, FOLD_SECONDS, SMOOTHING_SECONDS = 0.128, 0.256, 0.1
# A seed is judged by this much audio that is like it, and a class by this much of its best.
SEED_SECONDS, EVIDENCE_SECONDS = 1.5, 1.0
FLOOR_QUANTILE, LOUD_DB = 0.1, (3.0, 9.0)
# Beside the best class, one stops being a voice as the mask keeps less of its power, and as its
# sound gathers in one microphone, which is a knock on that microphone.
KEPT_SHARES, ONE_MICROPHONE_SHARES = (0.55, 0.8), (0.55, 0.3)
LOADING, FIRST_ROUNDS, LATER_ROUNDS, DROPPED_AT_ONCE = 1e-3, 5, 2, 3


class Talkers(NamedTuple):
    """Of one recording, in no particular order.

    Attributes:
        presence: ``(talker, time)``: near 1 at a talker's loudest, and 0 in their silence.
        evidence: ``(talker,)``: how clearly each is heard where no other talker would do.
        scms: ``(freq, talker, channel, channel)``: sums of their frames of unit norm.
        counts: ``(freq, talker)``: the frames in each of those sums.
        field: ``(freq, channel, channel)``: the mean of all frames of unit norm.
    """

    presence: Tensor
    evidence: Tensor
    scms: Tensor
    counts: Tensor
    field: Tensor


def smoothed(values: Tensor, reach: int) -> Tensor:
    flat = pad(values.reshape(-1, 1, values.shape[-1]), (reach, reach), "replicate")
    return avg_pool1d(flat, 2 * reach + 1, 1).view(values.shape)


def loud_points(power: Tensor, decibels: tuple[float, float] = LOUD_DB) -> Tensor:
    """0 to 1 between these levels over each frequency's floor, which a steady noise sets."""
    heard = (power > 1 / whole.huge(power.dtype))[..., ::3]
    ranked = torch.where(heard, smoothed(power, 2)[..., ::3], torch.inf).sort()[0]
    floor = ranked.gather(-1, (heard.sum(-1, keepdim=True) * FLOOR_QUANTILE).long())
    share = (10 * (power / floor).log10() - decibels[0]) / (decibels[1] - decibels[0])
    return share.nan_to_num(0).clamp(0, 1)


def _unwhitened(scms: Tensor, root: Tensor) -> Tensor:
    return product(product(root[:, None], scms), root.mH[:, None])


def _voice_likeness(own: Tensor, scms: Tensor, power: Tensor, speech_mask: Tensor) -> Tensor:
    """From 0 to 1 for each class, from its masks on loud points and its SCMs."""
    speech, total = ((own * part[:, None]).sum((0, 2)) for part in (power * speech_mask, power))
    kept, counts, channels = speech / total.clamp(min=1e-30), own.sum(-1), scms.shape[-1]
    peaks = whole.power(places.strongest(scms)).amax(-1)
    gathered = (places.above_chance(peaks, channels) * counts).sum(0) / counts.sum(0).clamp(
        min=1e-9
    )
    is_speech = whole.ramp(kept / kept.max().clamp(min=1e-9), *KEPT_SHARES)
    return is_speech * whole.ramp(gathered - gathered.min(), *ONE_MICROPHONE_SHARES)


class SpatialDiariser(nn.Module):
    """Counts the talkers in a spectrogram and finds when each speaks. It knows places, not voices.

    Short segments that look alike seed more classes than there can be talkers, after Boeddeker et
    al. (Interspeech 2022), and a :class:`CACGMM` with shared priors refines them. A class stays
    only if its direction, fitted to half of the time, explains speech in the other half better than
    any other class's does. It decides on the host, and has no gradient.

    Args:
        frame_rate: Frames per second; about 30 is enough.
        most_talkers: How many classes it starts with.
        least_evidence: What a talker needs: about the share of a frame that they alone explain.
        least_share: And that, as a share of the clearest talker's evidence.
        same_place: Classes whose directions are more alike than this, from 0 to 1, are one.

    >>> SpatialDiariser()(torch.randn(2, 4, 65, 100, dtype=torch.complex64)).shape
    torch.Size([2, 0, 100])
    """

    def __init__(
        self,
        frame_rate: float = 31.25,
        most_talkers: int = 9,
        least_evidence: float = 0.025,
        least_share: float = 0.11,
        same_place: float = 0.5,
    ) -> None:
        super().__init__()
        self.frame_rate, self.most_talkers = (
            frame_rate,
            checks.check_count("most_talkers", most_talkers, 1),
        )
        self.least_evidence, self.least_share = least_evidence, least_share
        self.same_place = same_place

    def forward(
        self, x: Tensor, speech_mask: Tensor | None = None, talkers: int | None = None
    ) -> Tensor:
        """Find the talkers in ``x``, ``(..., channel, freq, time)``, best dereverberated.

        Args:
            speech_mask: ``(..., freq, time)``, the share of each point's power that is speech.
                Without it, any sound that comes and goes from one place is a talker.
            talkers: How many there are, if that is known.

        Returns:
            ``(..., talker, time)``: near 1 at a talker's loudest, and 0 in their silence, in
            padding of zeros, and for talkers that only other items have.
        """
        checks.check_spectrogram("x", x)
        mask = x.real.new_ones(()) if speech_mask is None else speech_mask
        masks = mask.expand(*x.shape[:-3], *x.shape[-2:]).reshape(-1, *x.shape[-2:])
        items = zip(x.reshape(-1, *x.shape[-3:]), masks, strict=True)
        found = [self.find(*item, talkers, talkers).presence for item in items]
        padded = nn.utils.rnn.pad_sequence(found, batch_first=True)
        return padded.view(*x.shape[:-3], *padded.shape[1:])

    def _frames(self, seconds: float) -> int:
        return max(1, round(seconds * self.frame_rate))

    def _seeded(self, outer: Tensor, weights: Tensor, count: int) -> Tensor:
        """``(class, time)``: segments in groups, around seeds that are unlike each other."""
        size, frames = self._frames(SEGMENT_SECONDS), outer.shape[-1]
        segments = frames // size
        weights = weights[:, : segments * size].unflatten(-1, (segments, size))
        parts = places.centred(outer[..., : segments * size]).mT.unflatten(1, (segments, size))
        patterns = product(weights[:, :, None], parts).transpose(0, 1).flatten(1)
        speaking = weights.mean((0, 2)) > 0.03
        patterns = normalize(patterns, dim=1) * speaking[:, None]
        alike = product(patterns, patterns.T)
        alike = alike.triu(2) + alike.tril(-2)  # Neighbours share frames, which proves nothing.
        covered, seeds = alike.new_zeros(segments), list[int]()
        while len(seeds) < min(count, segments):
            best = (
                (alike - covered)
                .relu()
                .topk(min(segments, round(SEED_SECONDS / SEGMENT_SECONDS)))[0]
            )
            gain, seed = best.square().sum(1).max(0)
            if gain < 1e-3:
                break
            seeds.append(int(seed))
            covered = torch.maximum(covered, alike[seed]).index_fill(0, seed, 1)
        if not seeds:
            return outer.new_zeros(0, frames)
        centres = patterns[seeds]
        for _ in range(3):
            likeness, nearest = product(patterns, centres.T).max(1)
            members = one_hot(nearest, len(seeds)).T * likeness.relu()
            centres = normalize(product(members, patterns), dim=1)
        return pad((members > 0).to(outer.dtype).repeat_interleave(size, 1), (0, frames % size))

    def _merged(
        self, masks: Tensor, count: int, outer: Tensor, loud: Tensor, least: int
    ) -> tuple[Tensor, int]:
        """The first ``count`` classes may be talkers, and the others are noises."""
        while count > max(1, least):
            own = masks[:, :count] * loud[:, None]
            alike = places.similarity(places.scms_of(own, outer), own.sum(-1)).triu(1)
            if alike.max() < self.same_place:
                break
            first, second = divmod(int(alike.argmax()), count)
            masks[:, first] += masks[:, second]
            masks, count = torch.cat([masks[:, :second], masks[:, second + 1 :]], 1), count - 1
        return masks, count

    def _survivors(
        self, fits: Tensor, dominance: Tensor, least: int, most: int
    ) -> tuple[list[int], Tensor]:
        """The classes that stay, with their evidence. Only a few go before the next fit."""
        kept, best = list(range(len(fits))), min(fits.shape[1], self._frames(EVIDENCE_SECONDS))
        while kept:
            top = pad(fits[kept], (0, 0, 0, 1)).topk(2, 0)[0]
            evidence = ((fits[kept] - top[1]).relu() * dominance[kept]).topk(best)[0].mean(1)
            needed = max(self.least_evidence, self.least_share * float(evidence.max()))
            # Nobody is made up where there is no speech, whatever count was given.
            is_needed = (
                len(kept) <= least and fits.topk(best)[0].mean(1).max() > self.least_evidence
            )
            is_clear = evidence.min() >= needed and len(kept) <= most
            if is_needed or is_clear or len(fits) - len(kept) == DROPPED_AT_ONCE:
                return kept, evidence
            kept.pop(int(evidence.argmin()))
        return kept, fits.new_zeros(0)

    @torch.no_grad()
    def find(
        self, x: Tensor, speech_mask: Tensor, least: int | None = None, most: int | None = None
    ) -> Talkers:
        """@private One item, ``(channel, freq, time)``, with bounds on the count."""
        if len(x) < 2:
            raise ValueError(f"directions need at least 2 microphones, found {len(x)}")
        x, heard = whole.audible(x.transpose(0, 1), None)
        x, least = x / whole.peak_scale(x).amax(), least or 0
        power = whole.power(x).sum(1)
        z, field, root = places.whitened(x, heard)
        outer, loud = clustering.outer_products(z), loud_points(power)
        speech = loud * speech_mask.sqrt()
        start = (
            self._seeded(outer, speech, max(self.most_talkers, least + 3)) * 0.9 * loud[:, None]
            + 1e-3
        )
        masks = torch.cat([start, (1 - start.sum(1, keepdim=True)).clamp(min=0.01)], 1)
        rounds, count, evidence = FIRST_ROUNDS, start.shape[1], power.new_zeros(0)
        while count:
            masks = clustering.shared_rounds(
                outer, masks, heard[:, None], None, loud + 0.1, LOADING, rounds
            )[0]
            (masks, count), rounds = self._merged(masks, count, outer, loud, least), LATER_ROUNDS
            own = masks[:, :count] * loud[:, None]
            fits = smoothed(places.held_out_fits(own, outer, speech, self._frames(FOLD_SECONDS)), 1)
            energy = smoothed((masks[:, :count] * (power * speech_mask)[:, None]).sum(0), 1)
            scms = _unwhitened(places.scms_of(own, outer), root)
            voices = _voice_likeness(own, scms, power, speech_mask)
            dominance = voices[:, None] * energy / smoothed(power.sum(0), 1).clamp(min=1e-30)
            kept, evidence = self._survivors(fits, dominance, least, most or count)
            if len(kept) == count:
                break
            # A noise keeps its class, or else a talker's would take it up.
            noises = [
                k
                for k in range(masks.shape[1])
                if k >= count or (k not in kept and voices[k] < 0.5)
            ]
            masks, count = normalize(masks[:, kept + noises] + 1e-6, 1, 1), len(kept)
        own = masks[:, :count] * loud[:, None]
        presence = (own * speech_mask[:, None]).mean(0)
        if len(presence):
            presence = smoothed(presence, self._frames(SMOOTHING_SECONDS))
            loudest = presence.topk(min(presence.shape[1], self._frames(1.0)))[0]
            presence = presence / loudest.mean(1, keepdim=True).clamp(min=1e-30)
        scms = _unwhitened(places.scms_of(own, outer), root)
        return Talkers(presence, evidence, scms, own.sum(-1), field)
