"""Fits a cACGMM with spare classes, from which the talkers are chosen.

Shapes are as in :mod:`torch_bf.spatial.signatures`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot, pad

from torch_bf.ops import clustering, whole
from torch_bf.precision import product
from torch_bf.spatial import signatures
from torch_bf.spatial.noise_floor import loud_points

BAND_HZ = (200.0, 4400.0)  # Lower has no direction, and higher little speech.
# Bins this far apart tell nearly as much as all. A short clip needs, and can afford, twice as many.
SPACING_HZ, SHORT_SECONDS = 62.5, 16.0
FRAME_RATE = 31.25  # Frames overlap, so this many in a second tell nearly as much as all.
# Seeds are this many frames long, and each is judged by the segments that are most like it.
SEGMENT_FRAMES, SEED_SEGMENTS = 4, 12
LOADING = 1e-3
# More rounds split a talker's class before they sharpen it.
FIRST_ROUNDS, LATER_ROUNDS, STEERED_ROUNDS, GUIDED_ROUNDS = 4, 2, 3, 6
SMALL_ARRAY_SECONDS = 2.5e-4  # Sound crosses 9 cm in this.
# Classes whose direct paths are over 25° apart merge only if they are more alike than this.
SAME_PATH_GAP, SURELY_SAME_PLACE = 0.1, 0.8


def searched_bins(bins: int, sample_rate: int, seconds: float) -> slice:
    bin_hz = sample_rate / 2 / (bins - 1)
    low, high = (round(hertz / bin_hz) for hertz in BAND_HZ)
    spacing = SPACING_HZ / (2 if seconds < SHORT_SECONDS else 1)
    return slice(min(low, bins // 4), high, max(1, round(spacing / bin_hz)))


class SpatialMixture:
    """Fits cACGMMs to one recording, ``(channel, freq, time)``. Their last class is the noise.

    ``speech_mask`` is the share of each point that is speech, and ``hertz`` each bin's frequency.
    Guided by labels it also takes a batch, and reads no value on the host.
    """

    def __init__(self, x: Tensor, speech_mask: Tensor, hertz: Tensor) -> None:
        x, self._heard = whole.audible(x.transpose(-3, -2), None)
        x = x / whole.peak_scale(x).amax(-3, keepdim=True)
        self.power, self.speech_mask, self.hertz = whole.power(x).sum(-2), speech_mask, hertz
        self._z, self.field, self.root = signatures.whitened(x, self._heard)
        self.outer, self.loud = clustering.outer_products(self._z), loud_points(self.power)

    def own(self, masks: Tensor) -> Tensor:
        """The loud points of each class but the noise."""
        return masks[..., :-1, :] * self.loud[..., None, :]

    def paths(self, whitened: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        return signatures.direct_paths(product(whitened, self.root.mT), counts, self.hertz)

    def refined(
        self, masks: Tensor, rounds: int = LATER_ROUNDS, activity: Tensor | None = None
    ) -> Tensor:
        masks, loading = normalize(masks + 1e-6, 1, -2), masks.new_full((1, 1, 1), LOADING)
        saliency = self.loud + 0.1
        fit = clustering.Fit(rounds, loading, activity, shared_priors=True, saliency=saliency)
        return clustering.fit_unit_frames(self._z, self.outer, self._heard, masks, fit)

    def candidates(self, count: int, least: int, same_place: float) -> Tensor:
        """The masks of up to ``count`` classes, which merge as long as ``least`` remain."""
        shares = self._seeded(self._heard.new_ones(count))
        masks = self._with_noise(shares[shares.any(1)])
        if masks.shape[1] > 1:
            masks = self._steered(masks)
            for rounds in (FIRST_ROUNDS, LATER_ROUNDS):
                masks = self._merged(self.refined(masks, rounds), max(1, least), same_place)
        return masks

    def guided(self, labelled: Tensor) -> Tensor:
        """The masks of classes that are heard only where ``(..., class, time)`` is true."""
        allowed = labelled.to(self.loud.dtype)
        # Classes with equal labels must differ.
        shares = allowed[..., :-1, :] * (1 + 0.1 * self._seeded(labelled[..., :-1, :].any(-1)))
        masks = self._with_noise(normalize(shares, 1, -2)[..., None, :, :])
        return self.refined(masks, GUIDED_ROUNDS, allowed[..., None, :, :])

    def _with_noise(self, shares: Tensor) -> Tensor:
        masks = shares * 0.9 * self.loud[..., None, :] + 1e-3
        return torch.cat([masks, (1 - masks.sum(-2, keepdim=True)).clamp(min=0.01)], -2)

    def _seeded(self, wanted: Tensor) -> Tensor:
        """``(..., class, time)``: segments in groups, around seeds that are unlike each other.

        A class is empty if it is not ``wanted``, or if the others leave nothing to explain.
        """
        size, frames = SEGMENT_FRAMES, self.outer.shape[-1]
        if not (segments := frames // size):
            return self.loud.new_zeros(*wanted.shape, frames)
        weights, parts = (
            values[..., : segments * size].unflatten(-1, (segments, size))
            for values in (self.loud * self.speech_mask.sqrt(), signatures.centred(self.outer))
        )
        patterns = product(weights[..., None, :], parts.movedim(-3, -1))
        patterns = normalize(patterns.transpose(-4, -3).flatten(-3), dim=-1)
        patterns = patterns * (weights.mean((-3, -1)) > 0.03)[..., None]
        alike = product(patterns, patterns.mT)
        alike = alike.triu(2) + alike.tril(-2)  # Neighbours share frames, which proves nothing.
        covered, seeds = torch.zeros_like(alike[..., :1, :]), []
        for is_wanted in wanted[..., None, None].unbind(-3):
            best = (alike - covered).relu().topk(min(segments, SEED_SEGMENTS))[0]
            gain, seed = best.square().sum(-1, keepdim=True).max(-2, keepdim=True)
            is_seed = is_wanted & (gain >= 1e-3)
            reached = alike.take_along_dim(seed, -2).scatter(-1, seed, 1)
            covered = torch.maximum(covered, reached * is_seed)
            seeds.append(patterns.take_along_dim(seed, -2) * is_seed)
        centres = torch.cat(seeds, -2)
        for _ in range(3):
            likeness, nearest = product(patterns, centres.mT).max(-1)
            members = (one_hot(nearest, len(seeds)) * likeness.relu()[..., None]).mT
            centres = normalize(product(members, patterns), dim=-1)
        return pad((members > 0).to(weights.dtype).repeat_interleave(size, -1), (0, frames % size))

    def _steered(self, masks: Tensor) -> Tensor:
        """On a small array, points go to the class whose direct path they fit.

        There, one frequency alone hardly tells places apart, so a free class would follow whoever
        is louder in each. On a wider array, paths reflect too much for this to help.
        """
        channels = self._z.shape[1]
        for _ in range(STEERED_ROUNDS):
            own = self.own(masks)
            delays = self.paths(signatures.of_classes(own, self.outer), own.sum(-1))[1]
            if delays.abs().amax(1).sort()[0][len(delays) // 2] > SMALL_ARRAY_SECONDS:
                break
            turns = self.hertz[:, None, None] * pad(delays[:, : channels - 1], (1, 0)).T
            steering = torch.exp(-2j * math.pi * turns)
            steering = torch.linalg.solve_triangular(self.root, steering, upper=False)
            cosines = whole.power(product(normalize(steering, dim=1).mH, self._z))
            priors = normalize(own.sum(0) + 1e-3, 1, 0) + 0.003
            masks = self._with_noise((priors.log() - channels * (1.05 - cosines).log()).softmax(1))
        return masks

    def _merged(self, masks: Tensor, least: int, same_place: float) -> Tensor:
        own = self.own(masks)
        scms, counts = signatures.scms_of(own, self.outer), own.sum(-1)
        directions = signatures.principal_eigenvectors(scms)
        groups = [[k] for k in range(own.shape[1])]
        delays = self.paths(directions, counts)[1]
        while len(groups) > least:
            firsts = [group[0] for group in groups]
            alike = signatures.similarity(directions[:, firsts], counts[:, firsts]).triu(1)
            share_a_path = signatures.delay_gaps(delays[firsts]) < SAME_PATH_GAP
            alike *= share_a_path | (alike > SURELY_SAME_PLACE)
            if alike.max() < same_place:
                break
            first, second = divmod(int(alike.argmax()), len(groups))
            groups[first] += groups.pop(second)
            kept = slice(firsts[first], firsts[first] + 1)
            for sums in (scms, counts):
                sums[:, firsts[first]] += sums[:, firsts[second]]
            directions[:, kept] = signatures.principal_eigenvectors(scms[:, kept])
            delays[kept] = self.paths(directions[:, kept], counts[:, kept])[1]
        return torch.stack([masks[:, group].sum(1) for group in (*groups, [-1])], 1)
