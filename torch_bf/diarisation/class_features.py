"""What the audio says of each class of a spatial mixture, as a classifier's input.

None depends on the recording's level, or on where the microphones are. Its weights fit
these exact features, so whoever changes one must train it again.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_bf.ops import whole
from torch_bf.precision import product
from torch_bf.spatial import signatures
from torch_bf.spatial.levels import floored_log as log
from torch_bf.spatial.levels import loudest, smoothed
from torch_bf.spatial.mixture import SpatialMixture

# In frames: a fold of the held-out fit, a presence's reach, and a syllable, a word and a phrase.
FOLD, REACH, SPANS = 8, 3, (8, 31, 94)
# Beside the best class, one is a knock as its sound gathers in one microphone.
ONE_MICROPHONE_SHARES = (0.55, 0.3)
BAND_EDGES_HZ = (600, 1200, 2400)
TINY = 1e-9


def _best_parts(course: Tensor) -> list[Tensor]:
    return [log(loudest(course, frames), 1e-3) for frames in SPANS]


def _most(values: Tensor) -> Tensor:
    """Over the first axis, which may be empty, and at least 0."""
    return values.amax(0).relu() if len(values) else values.sum(0)


def _of_loudest(course: Tensor) -> Tensor:
    return course / (loudest(course, SPANS[1])[:, None] + TINY)


def _spectral_gaps(levels: Tensor, counts: Tensor) -> Tensor:
    """``(class, class)``: how two spectra differ, but for their level, where both are heard."""
    weights = normalize(torch.minimum(counts[:, None], counts[..., None]).clamp(max=20), 1, 0)
    gaps = levels[:, None] - levels[..., None]
    return ((gaps - (weights * gaps).sum(0)).abs() * weights).sum(0)


def _mean(values: Tensor, weights: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    return (values * weights).sum(axes, keepdim=True) / (weights.sum(axes, keepdim=True) + TINY)


def _unlike_noise(mixture: SpatialMixture, masks: Tensor, directions: Tensor) -> list[Tensor]:
    """Traits that part a voice from a noise which comes from one place, under another's voice.

    A noise's direction fits the quiet points too, and its level has no syllables. The points that
    surely are its own are less like speech than others of their frame and frequency.
    """
    fits, own = signatures.point_fits(directions, mixture.outer), mixture.own(masks)
    power, loud, speech = (v[:, None] for v in (mixture.power, mixture.loud, mixture.speech_mask))
    quiet, sure, counts = (1 - loud) * (power > 0), fits.relu().square(), own.sum(-1, keepdim=True)
    over_floor = (power / (_mean(power, quiet, 2) + 1e-30)).clamp(1e-2, 1e6)
    envelope = (sure * masks[:, :-1] * over_floor**0.3).mean(0)
    envelope = envelope / (envelope.mean(1, keepdim=True) + TINY)
    syllables, own = smoothed(envelope, 1) - smoothed(envelope, 5), own * sure
    usual = 0, _mean(speech, loud, 0), _mean(speech, loud, 2)
    return [
        _mean(_mean(fits, quiet, 2), signatures.trust_in(counts), 0).flatten(),
        log((envelope - 1).square().mean(1).sqrt(), 1e-2),
        log(syllables.abs().mean(1), 1e-2),
        *(_mean(speech - level, own, (0, 2)).flatten() for level in usual),
    ]


class Candidates:
    """The classes of ``masks``, but for the last, which is the noise."""

    def __init__(self, mixture: SpatialMixture, masks: Tensor) -> None:
        self._mixture, speech, own = mixture, mixture.speech_mask, mixture.own(masks)
        spoken, counts = own * speech[:, None], own.sum(-1)
        whitened = signatures.of_classes(own, mixture.outer)
        self._shares, self._spoken = own.mean(0), spoken.mean(0)
        self._presence = smoothed(self._spoken, REACH)
        self._energy = (masks[:, :-1] * (mixture.power * speech)[:, None]).sum(0)
        self._dominance = smoothed(self._energy, 1) / (smoothed(mixture.power.sum(0), 1) + 1e-30)
        weights = mixture.loud * speech.sqrt()
        self._fits = smoothed(signatures.held_out_fits(own, mixture.outer, weights, FOLD), 1)
        directness, delays = mixture.paths(whitened, counts)

        def over_points(values: Tensor) -> Tensor:
            return values.sum(0) / (counts.sum(0) + TINY)

        peaks = whole.power(normalize(product(whitened, mixture.root.mT), dim=-1)).amax(-1)
        gathered = over_points(signatures.above_chance(peaks, whitened.shape[-1]) * counts)
        voices = over_points(spoken.sum(-1))
        likeness = voices * whole.ramp(gathered - gathered.min(), *ONE_MICROPHONE_SHARES)
        #: Classes that are far less like a voice than the best.
        self.are_noises = likeness < likeness.max() / 2
        spectra, courses = normalize(spoken.sum(-1), 1, 0), normalize(self._presence, dim=1)
        # Each of these is also given beside its mean over the talkers.
        self._traits = torch.stack(
            [
                directness,
                voices,
                gathered,
                log(counts.sum(0) / len(counts), 0.1),
                log(self._energy.sum(1) / (mixture.power.sum() + 1e-30), 1e-5),
                log(loudest(self._energy, SPANS[1]) / (mixture.power.sum(0).max() + 1e-30), 1e-5),
                (spectra * (mixture.hertz < 1000)[:, None]).sum(0),
                (spectra * (mixture.hertz > 2500)[:, None]).sum(0),
                log(self._fits.mul(self._spoken).sum(1) / (self._spoken.sum(1) + TINY), 1e-2),
                (courses * courses.roll(SPANS[0], 1)).sum(1),
                log(delays.abs().mean(1), 2e-5),
                *_unlike_noise(mixture, masks, whitened),
            ]
        )
        # ``(talker, feature, class)``. Places differ only in frequencies that both have, unlike one
        # voice's hisses and vowels, and reverberation follows the voice that made it.
        alike, fine = signatures.similarity(whitened, counts), normalize(self._spoken, dim=1)
        shared = torch.minimum(spectra[:, None], spectra[..., None]).sum(0)
        bands = (mixture.hertz[:, None] > mixture.hertz.new_tensor(BAND_EDGES_HZ)).sum(1)
        in_bands = [counts * (bands == band)[:, None] for band in range(len(BAND_EDGES_HZ) + 1)]
        levels = ((spoken * mixture.power[:, None]).sum(-1) / (spoken.sum(-1) + TINY) + 1e-20).log()
        relations = [
            alike,
            (-4 * signatures.delay_gaps(delays)).exp(),
            # A head that moves keeps its place at low frequencies, and its voice.
            *(signatures.similarity(whitened, band) for band in in_bands),
            *(_spectral_gaps(levels, band) for band in (in_bands[0] + in_bands[1], counts)),
            1 - (1 - alike) * shared,
            shared,
            (-(delays[:, None] - delays).abs() / 1e-4).exp().mean(-1),
            product(courses, courses.T),
            product(fine.roll(3, 1), fine.T) - product(fine.roll(-3, 1), fine.T) + 0.5,
        ]
        self._relations = torch.stack(relations, 1)

    def __len__(self) -> int:
        return len(self._fits)

    def beside(self, talkers: list[int]) -> Tensor:
        """``(class, feature)``: what each class would add to those that are taken for talkers."""
        mixture, presence, traits = self._mixture, self._presence, self._traits
        margins = (self._fits - _most(self._fits[talkers])).relu()
        alone = presence * presence / (presence + presence[talkers].sum(0) + TINY)
        usual = traits[:, talkers or slice(None)].mean(1, keepdim=True)
        everyone = torch.arange(len(self), device=traits.device)
        rivals = everyone[talkers or slice(None)]
        nearest = rivals[(self._relations[rivals, 0] + self._relations[rivals, 1] / 2).argmax(0)]
        whole_recording = [
            1 / mixture.root.shape[-1],
            math.log(presence.shape[-1]),
            float(not talkers),
            float(mixture.loud.mean()),
        ]
        features = [
            *traits,
            *(traits - usual),
            *(traits - traits[:, nearest]) * bool(talkers),
            *self._relations[nearest, :, everyone].T * bool(talkers),
            *_most(self._relations[talkers]),
            *_best_parts(self._fits),
            *_best_parts(margins),
            *_best_parts(margins * self._dominance),
            *_best_parts(alone),
            loudest(self._dominance, SPANS[1]),
            alone.sum(1) / (presence.sum(1) + TINY),
            (margins * self._spoken).sum(1) / ((self._fits.relu() * self._spoken).sum(1) + TINY),
            (margins * presence).sum(1).log1p(),
            *(presence.new_full((len(self),), value) for value in whole_recording),
        ]
        return torch.stack(features, 1)

    def over_time(self, talkers: int) -> Tensor:
        """``(talker, feature, time)``, where the first classes are the talkers."""
        others = ~torch.eye(talkers, dtype=torch.bool, device=self._fits.device)

        def of_rivals(course: Tensor) -> Tensor:
            return (course * others[..., None]).amax(1)

        spoken, fits = self._spoken[:talkers], self._fits[:talkers]
        loud, energy = self._mixture.loud.mean(0), self._energy[:talkers]
        features = [
            log(spoken, 1e-3),
            log(_of_loudest(spoken), 1e-2),
            log(energy / (loudest(energy, SPANS[1])[:, None] + 1e-30), 1e-4),
            log(of_rivals(_of_loudest(spoken)), 1e-2),
            self._shares[:talkers] / (loud + 1e-2),
            spoken / (self._shares[:talkers] + 1e-3),
            self._dominance[:talkers],
            log(fits, 1e-2),
            log(fits - of_rivals(fits), 1e-2),
            log(of_rivals(fits), 1e-2),
            loud.expand_as(fits),
            log(self._mixture.speech_mask.mean(0), 1e-2).expand_as(fits),
        ]
        return torch.stack(features, 1)
