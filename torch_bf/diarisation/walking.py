"""Which seats lie along one talker's walk.

Where a turn passes from one seat to another, the sound's direction jumps. Where a talker walks from
one into the next, it is the same on both sides.
"""

import itertools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_bf.diarisation.windows import Window
from torch_bf.spatial import signatures
from torch_bf.spatial.levels import smoothed
from torch_bf.spatial.mixture import SpatialMixture

# In frames: heard on each side of a handover, and the longest pause in one.
SIDE, MOST_GAP = 20, 40
# As shares of the way between the seats, all squared: a walk's step at the handover is under the
# first, and on both sides of it the talker is further than the second from either seat.
STEP_SHARE, BETWEEN_SHARE = 0.3, 0.04
LEAST_WAY = 0.03  # About 14°. Seats in one direction tell nothing.
MOST_OVERLAP = 0.6  # Seats that share more of their speech are two talkers at once.


def _handovers(odds: Tensor) -> Iterator[tuple[int, int, Tensor, Tensor]]:
    """Two seats, with the last frames in which the first leads and the first of the second."""
    times, leaders = (odds > 0).any(0).nonzero()[:, 0], smoothed(odds, SIDE // 2).argmax(0)
    runs = times.tensor_split(leaders[times].diff().nonzero()[:, 0] + 1)
    for before, after in itertools.pairwise(run for run in runs if len(run) >= SIDE):
        first, second = int(leaders[before[0]]), int(leaders[after[0]])
        if first != second and after[0] - before[-1] <= MOST_GAP:
            yield first, second, before[-SIDE:], after[:SIDE]


def _gaps(window: Window, frames: Tensor) -> Tensor:
    """Between the direct paths of groups of frames, ``(group, time)``."""
    mixture = SpatialMixture(window.x, window.speech_mask, window.hertz)
    weights = mixture.loud * mixture.speech_mask.sqrt()
    own = pad(frames, (0, weights.shape[1] - frames.shape[1])).to(weights) * weights[:, None]
    vectors = signatures.of_classes(own, mixture.outer)
    return signatures.delay_gaps(mixture.paths(vectors, own.sum(-1))[1]).cpu()


def walks(windows: Iterable[Window], odds: Tensor, hop: int) -> Tensor:
    """``(seat, seat)``: where most handovers are a walk's, from log odds ``(seat, time)``."""
    seats, speaks = len(odds), (odds > 0).float()
    votes, together, met = torch.zeros(seats, seats), speaks @ speaks.T, set[frozenset[int]]()
    for window in windows if seats > 1 else ():
        own = odds[:, round(window.block.start / hop) :][:, : window.x.shape[-1]]
        has_directions = len(window.channels) > 1 and not window.own_microphones
        if not has_directions or not (handovers := [*_handovers(own)]):
            continue
        leads = (own == own.amax(0)) & (own > 0)
        sides = [one_hot(side, own.shape[1]).sum(0) for one in handovers for side in one[2:]]
        gaps = _gaps(window, torch.cat([leads, torch.stack(sides)]).float())
        for number, (first, second, *_) in enumerate(handovers):
            before, way = seats + 2 * number, gaps[first, second]
            from_seats = gaps[before : before + 2, [first, second]].mean(0)
            is_between = from_seats.min() > BETWEEN_SHARE * way
            is_walk = is_between and way > LEAST_WAY and gaps[before, before + 1] < STEP_SHARE * way
            votes[first, second] += 1 if is_walk else -1
            met.add(frozenset((first, second)))
    least = torch.minimum(together.diagonal()[:, None], together.diagonal())
    walked = (votes + votes.T > 0) & (together < MOST_OVERLAP * least)
    # Two talkers can pass for one step by chance, so it takes two steps, and most of a seat's.
    steps, partners = walked.sum(1), torch.tensor([sum(n in m for m in met) for n in range(seats)])
    is_waypoint = (steps >= 2) & (2 * steps > partners)
    return walked & (is_waypoint[:, None] | is_waypoint)
