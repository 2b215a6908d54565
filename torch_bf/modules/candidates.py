"""Which classes of a spatial mixture are talkers. Shapes are as in :mod:`torch_bf.ops.places`."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_bf.ops import places, whole
from torch_bf.ops.levels import loudest, smoothed
from torch_bf.precision import product

# Beside the best class, one is a knock as its sound gathers in one microphone.
ONE_MICROPHONE_SHARES = (0.55, 0.3)
CHANCE_FIT = 0.03  # A class that fits no better than this explains nothing.


class Candidates:
    """What the audio says of each class.

    Args:
        masks: Of the classes, without the noise's.
        frames: The whitened frames' outer products, and the root of what the whitening undid.
        points: Each point's power, how loud it is from 0 to 1, and its share that is speech.
        spans: In frames: a fold of the held-out fit, a presence's reach, and a class's best part.
    """

    def __init__(
        self,
        masks: Tensor,
        frames: tuple[Tensor, Tensor],
        points: tuple[Tensor, Tensor, Tensor],
        spans: tuple[int, int, int],
    ) -> None:
        (outer, root), (power, loud, speech_mask), (fold, reach, self._best) = frames, points, spans
        own = masks * loud[:, None]
        spoken, counts = own * speech_mask[:, None], own.sum(-1)
        whitened = places.strongest(places.scms_of(own, outer))
        directions = normalize(product(whitened, root.mT), dim=-1)
        energy = smoothed((masks * (power * speech_mask)[:, None]).sum(0), 1)
        self._dominance = energy / smoothed(power.sum(0), 1).clamp(min=1e-30)
        self._fits = smoothed(places.held_out_fits(own, outer, loud * speech_mask.sqrt(), fold), 1)
        self._presence = smoothed(spoken.mean(0), reach)
        self._directness = places.directness(directions, counts)
        # Places differ only in frequencies that both have, unlike one voice's hisses and vowels.
        spectra = normalize(spoken.sum(-1), 1, 0)
        shared = torch.minimum(spectra[:, None], spectra[..., None]).sum(0)
        self._apart = (1 - places.similarity(whitened, counts)) * shared
        self.voices = _voice_likeness(spoken.sum(-1), directions, counts)
        self.fit = loudest(self._fits, self._best)
        self.clarity = loudest(self._fits * self._dominance, self._best) * self.voices

    def judged(self, one: int, talkers: list[int]) -> tuple[float, float]:
        """How clearly a class is heard beside these talkers, and its novelty, from 0 to 1.

        Novelty hardly depends on level. Reverberation, a noise and a talker's second class each
        lack one of its factors.
        """
        rivals, presence = pad(self._fits[talkers], (0, 0, 0, 1)).amax(0), self._presence[one]
        margins = (self._fits[one] - rivals).relu() * self._dominance[one]
        evidence = loudest(margins, self._best) * self.voices[one]
        unexplained = evidence / (self.fit[one].relu() + CHANCE_FIT)
        shares = presence / (presence + self._presence[talkers].sum(0) + 1e-9)
        unaccompanied = (shares * presence).sum() / (presence.sum() + 1e-9)
        elsewhere = pad(self._apart[one, talkers], (0, 1), value=1).min()
        novelty = unexplained * unaccompanied**2 * elsewhere * self._directness[one]
        return float(evidence), float(novelty)


def _voice_likeness(spoken: Tensor, directions: Tensor, counts: Tensor) -> Tensor:
    """From 0 to 1, which is the best class's."""
    peaks = places.above_chance(whole.power(directions).amax(-1), directions.shape[-1])
    speech, gathered = (
        part.sum(0) / counts.sum(0).clamp(min=1e-9) for part in (spoken, peaks * counts)
    )
    likeness = speech * whole.ramp(gathered - gathered.min(), *ONE_MICROPHONE_SHARES)
    return likeness / likeness.max().clamp(min=1e-9)
