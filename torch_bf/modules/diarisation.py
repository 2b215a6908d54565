"""Who speaks when, from the directions that speech comes from."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, one_hot, pad

from torch_bf.modules import checks
from torch_bf.modules.candidates import Candidates
from torch_bf.ops import clustering, places, whole
from torch_bf.ops.levels import loud_points, loudest, smoothed
from torch_bf.precision import product

SEGMENT_SECONDS, FOLD_SECONDS, SMOOTHING_SECONDS = 0.128, 0.256, 0.1
# A seed is judged by this much audio that is like it, and a class by this much of its best.
SEED_SECONDS, EVIDENCE_SECONDS = 1.5, 1.0
LOADING, FIRST_ROUNDS, LATER_ROUNDS = 1e-3, 5, 2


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


class SpatialDiariser(nn.Module):
    """Counts the talkers in a spectrogram and finds when each speaks. It knows places, not voices.

    Short segments that look alike seed more classes than there can be talkers, after Boeddeker et
    al. (Interspeech 2022), and a :class:`CACGMM` with shared priors refines them. From the clearest
    on, a class is a talker if it is a voice that arrives by a direct path, from a new place, at
    times of its own. It decides on the host, and has no gradient.

    Args:
        frame_rate: Frames per second; about 30 is enough.
        most_talkers: How many classes it starts with.
        least_evidence: What the clearest talker needs: about the share of a frame they explain.
        least_novelty: What each further one needs, from 0 to 1. Less finds quieter talkers, and
            takes more noises and reflections for talkers.
        same_place: Classes whose directions are more alike than this, from 0 to 1, are one.

    >>> SpatialDiariser()(torch.randn(2, 4, 65, 100, dtype=torch.complex64)).shape
    torch.Size([2, 0, 100])
    """

    def __init__(
        self,
        frame_rate: float = 31.25,
        most_talkers: int = 9,
        least_evidence: float = 0.025,
        least_novelty: float = 0.013,
        same_place: float = 0.5,
    ) -> None:
        super().__init__()
        self.frame_rate, self.most_talkers = (
            frame_rate,
            checks.check_count("most_talkers", most_talkers, 1),
        )
        self.least_evidence, self.least_novelty = least_evidence, least_novelty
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

    def _merged(self, masks: Tensor, outer: Tensor, loud: Tensor, least: int) -> Tensor:
        """The last class is the noise."""
        own = masks[:, :-1] * loud[:, None]
        scms, counts = places.scms_of(own, outer), own.sum(-1)
        directions, groups = places.strongest(scms), [[k] for k in range(own.shape[1])]
        while len(groups) > max(1, least):
            firsts = [group[0] for group in groups]
            alike = places.similarity(directions[:, firsts], counts[:, firsts]).triu(1)
            if alike.max() < self.same_place:
                break
            first, second = divmod(int(alike.argmax()), len(groups))
            groups[first] += groups.pop(second)
            for sums in (scms, counts):
                sums[:, firsts[first]] += sums[:, firsts[second]]
            directions[:, firsts[first]] = places.strongest(scms[:, firsts[first]])
        return torch.stack([masks[:, group].sum(1) for group in (*groups, [-1])], 1)

    def _chosen(self, found: Candidates, least: int, most: int) -> dict[int, float]:
        """The talkers' classes, with their evidence."""
        talkers, novelties = dict[int, float](), dict[int, float]()
        # Nobody is made up where there is no speech, whatever count was given.
        if (found.fit if least else found.clarity).max() < self.least_evidence:
            return talkers
        order = found.clarity.argsort(descending=True).tolist()
        for one in order:
            evidence, novelties[one] = found.judged(one, [*talkers])
            if not talkers or novelties[one] >= self.least_novelty:
                talkers[one] = evidence
        while len(talkers) < min(least, len(order)):
            rest = {one: found.judged(one, [*talkers]) for one in order if one not in talkers}
            one = max(rest, key=lambda one: rest[one][1])
            talkers[one] = rest[one][0]
        while len(talkers) > most:
            del talkers[min([*talkers][1:], key=novelties.__getitem__)]
        return talkers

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
        fold, reach, best = map(self._frames, (FOLD_SECONDS, SMOOTHING_SECONDS, EVIDENCE_SECONDS))

        def refined(masks: Tensor, rounds: int) -> Tensor:
            how = heard[:, None], None, loud + 0.1, LOADING, rounds
            return clustering.shared_rounds(outer, normalize(masks + 1e-6, 1, 1), *how)[0]

        seeds = self._seeded(outer, loud * speech_mask.sqrt(), max(self.most_talkers, least + 3))
        masks, talkers = seeds * 0.9 * loud[:, None] + 1e-3, dict[int, float]()
        if len(seeds):
            masks = torch.cat([masks, (1 - masks.sum(1, keepdim=True)).clamp(min=0.01)], 1)
            for rounds in (FIRST_ROUNDS, LATER_ROUNDS):
                masks = self._merged(refined(masks, rounds), outer, loud, least)
            points = power, loud, speech_mask
            found = Candidates(masks[:, :-1], (outer, root), points, (fold, reach, best))
            talkers = self._chosen(found, least, most or len(seeds))
            # A noise keeps its class, or else a talker's would take it up.
            noises = [
                k for k in range(len(found.fit)) if k not in talkers and found.voices[k] < 0.5
            ]
            masks = refined(masks[:, [*talkers, *noises, -1]], LATER_ROUNDS)
        own = masks[:, : len(talkers)] * loud[:, None]
        presence = (own * speech_mask[:, None]).mean(0)
        if talkers:
            presence = smoothed(presence, reach)
            presence = presence / loudest(presence, best)[:, None].clamp(min=1e-30)
        scms = product(product(root[:, None], places.scms_of(own, outer)), root.mH[:, None])
        return Talkers(presence, power.new_tensor([*talkers.values()]), scms, own.sum(-1), field)
