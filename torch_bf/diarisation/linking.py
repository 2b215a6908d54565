"""Which of the classes found in a meeting's windows are one talker."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bf.ops import whole
from torch_bf.spatial import signatures

DOUBLE_SHARE = 0.4  # Of the speech of the seat that has less.


class Signature(NamedTuple):
    """Of one class in one window."""

    scm: Tensor  # (freq, channel, channel): the sum over its frames, each of unit norm.
    counts: Tensor  # (freq,): the frames in that sum.
    mean_scm: Tensor  # Of all the window's frames.
    channels: tuple[int, ...]  # The recording's that worked, and that the matrices have.
    window: int
    log_odds: float  # That it is a talker.

    def at(self, channels: tuple[int, ...]) -> "Signature":
        """With only these of its channels."""
        index = [self.channels.index(channel) for channel in channels]
        scm, mean_scm = (m[:, index][:, :, index] for m in (self.scm, self.mean_scm))
        return self._replace(scm=scm, mean_scm=mean_scm, channels=channels)


Talker = list[Signature]


def similarities(classes: list[Signature]) -> Tensor:
    """``(class, class)``: 1 for one place and about 0 for two, on the channels that both have."""
    found, groups = torch.zeros(len(classes), len(classes)), defaultdict(list)
    for index, signature in enumerate(classes):
        groups[signature.channels].append(index)
    for first, second in itertools.combinations_with_replacement(groups, 2):
        if len(shared := tuple(sorted({*first} & {*second}))) < 2:
            continue
        indices = groups[first] + groups[second] * (first != second)
        members = [classes[index].at(shared) for index in indices]
        mean = sum(one.mean_scm / whole.trace(one.mean_scm).clamp(min=1e-30) for one in members)
        scms = torch.stack([one.scm for one in members], 1)
        white = signatures.rewhitened(scms, torch.as_tensor(mean))
        vectors = signatures.principal_eigenvectors(white)
        counts, own = torch.stack([one.counts for one in members], 1), len(groups[first])
        # Row by row, so that memory does not grow with the square of a meeting's length.
        for index, row in enumerate(groups[first]):
            alike = signatures.similarity(vectors, counts, slice(index, index + 1))[0].float().cpu()
            with_second = alike[own * (first != second) :]
            found[row, groups[second]] = found[groups[second], row] = with_second
    return found


def average_linkage(
    alike: Tensor, weights: Tensor, least: float, fewest: int = 1
) -> list[list[int]]:
    """Groups, merged while two are more alike than ``least``. Minus infinity forbids a merge."""
    alike, weights = alike.clone().fill_diagonal_(-torch.inf), weights.clone()
    groups = {index: [index] for index in range(len(alike))}
    while len(groups) > fewest and alike.max() > least:
        kept, gone = divmod(int(alike.argmax()), len(alike))
        share = float(weights[kept] / (weights[kept] + weights[gone]))
        alike[kept] = alike[:, kept] = share * alike[kept] + (1 - share) * alike[gone]
        alike[gone] = alike[:, gone] = alike[kept, kept] = -torch.inf
        weights[kept] += weights[gone]
        groups[kept] += groups.pop(gone)
    return [*groups.values()]


def linked(classes: list[Signature], least: float) -> list[Talker]:
    """Each talker's classes, the best heard first. Two of one window are never one talker's."""
    if not classes:
        return []
    windows = torch.tensor([one.window for one in classes])
    alike = similarities(classes).masked_fill(windows[:, None] == windows, -torch.inf)
    weights = torch.tensor([float(one.counts.sum()) + 1e-3 for one in classes]).sqrt()
    groups = average_linkage(alike, weights, least)
    groups.sort(key=lambda group: -weights[group].square().sum())
    return [[classes[index] for index in group] for group in groups]


def seat_similarities(seats: list[Talker]) -> Tensor:
    """``(seat, seat)``, between the best heard signature of each."""
    return similarities([max(seat, key=lambda one: float(one.counts.sum())) for seat in seats])


def without_doubles(seats: list[Talker], speaks: Tensor, least: float) -> list[Talker]:
    """Joins seats that are heard at the same times, ``(seat, time)``, and are more alike than
    ``least``, though no window's search told them apart. One is a rough estimate of the other."""
    together = speaks.float() @ speaks.float().T
    spoken = together.diagonal()
    shares = together / torch.minimum(spoken[:, None], spoken).clamp(min=1)
    windows = [{one.window for one in seat} for seat in seats]
    told_apart = torch.tensor([[bool(a & b) for a in windows] for b in windows])
    shares = (shares * (seat_similarities(seats) > least)).masked_fill(told_apart, -torch.inf)
    groups = average_linkage(shares, together.diagonal() + 1, DOUBLE_SHARE)
    return [[one for n in group for one in seats[n]] for group in sorted(groups, key=min)]
