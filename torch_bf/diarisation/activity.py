"""When each of a meeting's talkers speaks, and which of them are no talkers after all."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_bf.diarisation.classifier import ActivityClassifier
from torch_bf.diarisation.frame_features import features
from torch_bf.diarisation.linking import Talker
from torch_bf.diarisation.windows import Window
from torch_bf.spatial.levels import loudest, smoothed

# Only the best heard talkers are sought in windows whose own search did not find them.
MOST_SOUGHT = 10
SILENT = -20.0  # Log odds.
# Log odds that a talker's clearest half second needs, at the default least_chance: for the first
# talker and for a further one, and more for each factor of e by which they are seldom found.
CLEAR_FRAMES, FIRST_ODDS, FURTHER_ODDS, SELDOM_ODDS = 16, 0.0, 1.0, 0.5
# The windows' own search adds this share of its log odds, up to the second.
SEARCH_SHARE, MOST_SEARCH_ODDS = 0.3, 4.0
CERTAIN_ODDS = 2.5
USUAL_CHANCE = 0.2
# With one microphone, a frame is speech if this share of its points are.
SPEECH_SHARE = 0.15


def _log_odds(chance: float) -> float:
    return math.log(max(chance, 1e-6) / max(1 - chance, 1e-6))


def window_odds(classifier: ActivityClassifier, window: Window, talkers: list[Talker]) -> Tensor:
    """``(talker, time)``. With one microphone, all speech goes to the first talker."""
    odds = window.speech_mask.new_full((len(talkers), window.x.shape[-1]), SILENT)
    if len(window.channels) == 1:
        odds[0] = 10 * (smoothed(window.speech_mask.mean(0), 2) / SPEECH_SHARE - 1).clamp(max=0.5)
        return odds
    is_here = [any(one.window == window.block.item for one in talker) for talker in talkers]
    sought = [number for number, here in enumerate(is_here) if here or number < MOST_SOUGHT]
    with torch.autocast(odds.device.type, enabled=False):
        odds[sought] = classifier.to(odds)(features(window, [talkers[n] for n in sought]))
    return odds.masked_fill((window.x == 0).all(0).all(0), SILENT)


def meeting_odds(
    classifier: ActivityClassifier,
    windows: Iterable[Window],
    talkers: list[Talker],
    hop: int,
    samples: int,
) -> Tensor:
    """``(talker, time)`` on the host. Where two windows overlap, each decides its own half."""
    odds = torch.full((len(talkers), samples // hop + 2), SILENT)
    for window in windows:
        _, start, _, rise, fall = window.block
        found = window_odds(classifier, window, talkers).cpu()
        found = found[:, rise // 2 // hop : found.shape[1] - fall // 2 // hop + 1]
        part = odds[:, round(start / hop) + rise // 2 // hop :]
        part[:, : found.shape[1]] = found[:, : part.shape[1]]
    return odds


def confirmed(
    odds: Tensor, talkers: list[Talker], windows: int, least_chance: float, least: int
) -> list[int]:
    """The talkers who clearly speak at some time, and with a given count at least that many."""
    seldom = torch.tensor([math.log(windows / len(talker)) for talker in talkers])
    clearest = loudest(odds, CLEAR_FRAMES) - SELDOM_ODDS * seldom
    found = torch.tensor([max(one.log_odds for one in talker) for talker in talkers])
    clearest += SEARCH_SHARE * found.clamp(-MOST_SEARCH_ODDS, MOST_SEARCH_ODDS)
    clearest += _log_odds(USUAL_CHANCE) - _log_odds(least_chance)
    order = clearest.argsort(descending=True).tolist()
    if clearest[order[0]] < FIRST_ODDS:
        return []
    further = (number for number in order if clearest[number] >= FURTHER_ODDS)
    return sorted({*order[: max(1, least)], *further})


def without_doubt(odds: Tensor) -> Tensor:
    """Of confirmed talkers. Odds that are low throughout doubted that there is such a talker."""
    return odds + (CERTAIN_ODDS - loudest(odds, CLEAR_FRAMES)[:, None]).clamp(0, 2 * CERTAIN_ODDS)
