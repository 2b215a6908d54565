"""What a window's frames say of each known talker, as the classifier's input.

No feature depends on the recording's level, or on where the microphones are. The classifier's
weights fit these exact features, so whoever changes one must train it again.
"""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_bf.diarisation.linking import Talker
from torch_bf.diarisation.windows import Window
from torch_bf.ops import clustering
from torch_bf.spatial import signatures
from torch_bf.spatial.levels import floored_log as log
from torch_bf.spatial.levels import loudest, smoothed
from torch_bf.spatial.mixture import LOADING, SpatialMixture

# Heads and chairs move, so a signature's weight falls by e over this many windows.
FORGETTING_WINDOWS = 6.0
PRIOR_ITERATIONS = 3
BAND_EDGES_HZ = (0, 1000, 2400, math.inf)
SECOND = 31  # Frames.


def _common_channels(window: Window, talkers: list[Talker]) -> tuple[int, ...]:
    """Those of the window at which every talker has a signature, as long as two remain."""
    common = set(window.channels)
    for talker in talkers:
        shared = max((common.intersection(one.channels) for one in talker), key=len)
        common = shared if len(shared) > 1 else common
    return tuple(sorted(common))


def _pooled(talker: Talker, channels: tuple[int, ...], window: int) -> tuple[Tensor, Tensor]:
    """The SCM and the counts of the talker's signatures, the nearest in time weighing most."""
    usable = [one.at(channels) for one in talker if {*channels} <= {*one.channels}]
    if not usable:
        counts = torch.zeros_like(talker[0].counts)
        return talker[0].scm.new_zeros(len(counts), len(channels), len(channels)), counts
    gaps = [abs(one.window - window) for one in usable]
    weights = talker[0].counts.new_tensor(gaps).sub(min(gaps)).div(-FORGETTING_WINDOWS).exp()
    scms = torch.stack([one.scm for one in usable], -1)
    counts = torch.stack([one.counts for one in usable], -1)
    return (scms * weights).sum(-1), (counts * weights).sum(-1)


def _posteriors(mixture: SpatialMixture, scms: Tensor) -> Tensor:
    """A cACGMM's masks for fixed talkers, then for the quiet points and for all sound together."""
    others = torch.stack([1 - mixture.loud, torch.ones_like(mixture.loud)], 1)
    shapes = torch.cat([scms, signatures.scms_of(others, mixture.outer)], 1)
    likelihoods = clustering.posteriors(mixture.outer, shapes, LOADING)
    masks, saliency = likelihoods, mixture.loud[:, None] + 0.1
    for _ in range(PRIOR_ITERATIONS):
        priors = (masks * saliency).sum(0) + clustering.LEAST_COUNT
        masks = normalize(likelihoods * priors, 1, 1)
    return masks


def _traits(talkers: list[Talker], window: Window, alike: Tensor) -> Tensor:
    """``(talker, trait)``: what holds throughout the window."""
    sizes = [sum(float(one.counts.mean()) for one in talker) + 0.1 for talker in talkers]
    rows = []
    for talker, size, row in zip(talkers, sizes, alike.tolist(), strict=True):
        here = [one.log_odds for one in talker if one.window == window.block.item]
        best, rival = max(one.log_odds for one in talker), row.index(max(row))
        odds = [math.tanh(value / 4) for value in (best, max(here, default=-8))]
        shares = [math.log(size / other) for other in (max(sizes), sizes[rival])]
        rows.append([*odds, *shares, math.log(min(size, 300)), len(talker) > 1, max(row)])
    return alike.new_tensor(rows)


def features(window: Window, talkers: list[Talker]) -> Tensor:
    """``(talker, feature, time)``"""
    channels = _common_channels(window, talkers)
    x = window.x[[window.channels.index(channel) for channel in channels]]
    mixture = SpatialMixture(x, window.speech_mask, window.hertz)
    pooled = [_pooled(talker, channels, window.block.item) for talker in talkers]
    scms, counts = (torch.stack(parts, 1) for parts in zip(*pooled, strict=True))
    scms = signatures.rewhitened(scms, mixture.field)
    masks = _posteriors(mixture, scms)[:, : len(talkers)]
    vectors = signatures.principal_eigenvectors(scms)
    are_rivals = 1 - torch.eye(len(talkers)).to(counts)
    alike = signatures.similarity(vectors, counts).relu() * are_rivals

    loud, speech = mixture.loud[:, None], mixture.speech_mask[:, None]
    fits = signatures.point_fits(vectors, mixture.outer) * signatures.trust_in(counts)[..., None]
    owned, weighted = masks * loud, fits * loud * speech.sqrt()
    shares, spoken, fit = owned.mean(0), (owned * speech).mean(0), weighted.mean(0)
    evidence, energy = (owned * fits).mean(0), (masks * speech * mixture.power[:, None]).sum(0)
    power, level = mixture.power.sum(0), loud.mean(0)
    edges = itertools.pairwise(BAND_EDGES_HZ)
    bands = [(window.hertz >= low) & (window.hertz < high) for low, high in edges]

    def of_rivals(course: Tensor, weights: Tensor = are_rivals) -> Tensor:
        return (course * weights[..., None]).amax(1)

    def in_bands(points: Tensor) -> list[Tensor]:
        return [(points * band[:, None, None]).sum(0) / band.sum().clamp(min=1) for band in bands]

    courses = [
        log(spoken, 1e-3),
        log(evidence, 2e-3),
        *(log(part, 3e-3) for part in in_bands(owned * fits * speech.sqrt())),
        *(part.clamp(-0.1, 0.5) for part in in_bands(weighted)),
        log(fit, 1e-2),
        log(fit - of_rivals(fit), 1e-2),
        log(of_rivals(fit), 1e-2),
        log(of_rivals(spoken), 1e-3),
        log(of_rivals(evidence, alike), 2e-3),
        log(energy / (loudest(power, SECOND) + 1e-30), 1e-5),
        smoothed(energy, 1) / (smoothed(power, 1) + 1e-30),
        shares / (level + 1e-2),
        spoken / (shares + 1e-3),
        evidence / (shares + 1e-2),
        (masks * fits * (1 - loud)).mean(0),
        log(loudest(evidence, SECOND), 2e-3)[:, None],
        (fits * (1 - loud)).mean((0, 2))[:, None],
        spoken.sum(1, keepdim=True) / (shares.sum(1, keepdim=True) + 1e-3),
        level,
        log(speech.mean(0), 1e-2),
        log(power / (loudest(power, SECOND) + 1e-30), 1e-5),
        level.mean(),
        level.new_tensor(1 / len(channels)),
        *_traits(talkers, window, alike).T[..., None],
    ]
    return torch.stack(torch.broadcast_tensors(*courses), 1)
