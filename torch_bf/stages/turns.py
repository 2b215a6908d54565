"""A filter for each turn of a meeting. These take one item, and decide on the host."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bf.modules import CACGMM, sums
from torch_bf.modules.diarisation import searched_bins
from torch_bf.modules.spatial_mixture import SpatialMixture
from torch_bf.ops import places, whole
from torch_bf.ops.levels import loud_points, smoothed
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage
from torch_bf.precision import product
from torch_bf.stages.levels import ratio_db, silent_frames

LOADING = 1e-6
# Of a frame's loud points, a talker must have this share to be heard against their label.
CLEAR_SHARE = 0.6
LEAST_ACTIVITY = 0.13  # A labelled talker keeps this much prior, beside the frame's loudest.
# With few microphones the noise's class takes up speech, which the filter then cancels. So it
# gives up the points that are this far over the floor.
OVER_THE_NOISE_DB = (8.0, 18.0)
MOST_GAP_SHARE = 0.03  # A microphone that misses more of a turn is left out of its filter.
Span = tuple[int, int, int]  # A talker's number, a start and a stop, in samples.


def seldom_broken(broken: Tensor, most_share: float) -> Tensor:
    """The microphones that are, or else the better half of those that ever work."""
    shares = broken.count_nonzero(-1) / broken.shape[-1]
    middle = shares.sort()[0][(shares < 1).sum() // 2]
    return shares <= middle.clamp(min=most_share)


class WorkingMicrophones(FilterStage):
    """Keeps the reference and the microphones that are seldom broken."""

    causal = False

    def __init__(self, broken_share: float) -> None:
        super().__init__()
        self.broken_share = broken_share

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        if signal.broken is None:
            return lambda other: other, None
        kept = seldom_broken(signal.broken[0], self.broken_share)
        if call.reference is not None:
            kept[call.reference] = True
        broken, taps = signal.broken | ~kept[:, None], {**signal.taps, "kept": kept}
        audio = signal.audio[:, kept]
        return lambda _: Signal(audio, audio, None, broken, taps), None


def _activity(x: Tensor, labelled: Tensor, hertz: Tensor) -> Tensor:
    """The labels, with each talker's lowered in the frames where another is louder.

    That ties the frequencies together, and tells apart talkers who only ever speak at once.
    """
    mixture = SpatialMixture(x, torch.ones_like(x.real[0]), hertz)
    presence = mixture.own(mixture.guided(labelled)).sum(0) + 1e-3
    shares = torch.lerp(presence / presence.amax(0), presence.new_ones(()), LEAST_ACTIVITY)
    return labelled * pad(shares, (0, 0, 0, 1), value=1)


class _Hearing:
    """Whom the audio says is speaking, to hold against the labels."""

    def __init__(self, x: Tensor, masks: Tensor, same_place: float) -> None:
        x, heard = whole.audible(x.transpose(0, 1), None)
        x = x / whole.peak_scale(x).amax()
        own = masks.transpose(0, 1) * loud_points(whole.power(x).sum(1))[:, None]
        self.mass = smoothed(own.mean(0), 2)
        self.shares = self.mass[:-1] / (self.mass.sum(0) + 0.02)
        z = places.whitened(x, heard)[0][:, None]
        scms = product(z * own[:, :-1, None], z.mH)
        self.together = places.similarity(places.strongest(scms), own[:, :-1].sum(-1)) > same_place

    def speaker(self, talker: int, frames: slice, labelled: Tensor) -> int:
        """Someone else, if most of the turn's speech is theirs though their label is absent."""
        mass = self.mass[:-1, frames] * ~labelled[:-1, frames]
        mass[talker] = self.mass[talker, frames]
        totals = mass.sum(1)
        rival = int(totals.argmax())
        is_clear = totals[rival] > CLEAR_SHARE * totals.sum() and totals[rival] > 3 * totals[talker]
        return rival if is_clear and self.shares[rival, frames].max() > CLEAR_SHARE else talker


class TurnBeamforming(FilterStage):
    """Returns a channel for each talker, or all microphones for each, talker by talker.

    The call's ``turns`` guide the masks, and those in ``wanted`` are filtered. The filter is
    :mod:`torch_bf.ops.recursions.guided`'s: MVDR for a talker with one direction, which keeps more
    of a real one's early reflections. The tap ``turns`` has a row for each wanted one: who was
    heard in it, and the dB that it lost where it was alone.
    """

    causal, separates = False, True

    def __init__(
        self,
        masks: CACGMM,
        margin_seconds: float,
        least_fitted_seconds: float,
        mu: float,
        same_place: float,
        *form: Any,
    ) -> None:
        super().__init__(*form)
        self.masks, self.margin_seconds, self.same_place = masks, margin_seconds, same_place
        self.least_fitted_seconds, self.mu = least_fitted_seconds, mu

    def _frames(self, start: int, stop: int, reach: int = 0) -> slice:
        """Those that cover any of these samples, or any within reach of them."""
        assert self.stft is not None
        return slice(max(0, start - reach) // self.stft.hop, self.stft.frame_count(stop + reach))

    def _guided(
        self, x: Tensor, turns: list[Span], talkers: int, rate: int
    ) -> tuple[Tensor, Tensor, _Hearing]:
        """Where each class is labelled, and its mask. The last class is the noise."""
        assert self.stft is not None
        labelled = torch.zeros(talkers + 1, x.shape[-1], dtype=torch.bool)
        labelled[-1] = True
        for talker, start, stop in turns:
            labelled[talker, self._frames(start, stop, round(self.margin_seconds * rate))] = True
        labelled = labelled.to(x.device)
        bins = searched_bins(x.shape[1], rate, x.shape[-1] * self.stft.hop / rate)
        hertz = torch.linspace(0, rate / 2, x.shape[1]).to(x.real)[bins]
        masks = self.masks(x, _activity(x[:, bins], labelled, hertz))
        masks[-1] *= 1 - loud_points(whole.power(x).sum(0), OVER_THE_NOISE_DB)
        masks += 1e-9 * labelled[:, None]
        masks /= masks.sum(0)
        return labelled, masks, _Hearing(x[:, bins], masks[:, bins], self.same_place)

    def _weights(self, x: Tensor, mask: Tensor, columns: Tensor) -> Tensor:
        """``(freq, output, channel)``, conjugated."""
        scms = torch.cat([sums.scm_sum(x[None], m[None], "auto") for m in (mask, 1 - mask)], 1)
        loading, mu = (mask.new_full((1, len(mask), 1), value) for value in (LOADING, self.mu))
        return (
            sums.guided_weights(scms, columns[None], loading, mu, "auto")[0].permute(1, 2, 0).conj()
        )

    @staticmethod
    def _mask(
        talker: int, frames: slice, labelled: Tensor, masks: Tensor, hearing: _Hearing
    ) -> Tensor:
        """Only a talker from another place, who is labelled or clearly heard, can interfere.

        What the masks gave to anyone else is shared among those who can, and the talker.
        """
        own, speaking = masks[:-1, :, frames], labelled[:-1, frames]
        alike = hearing.together[talker].clone()
        alike[talker] = True
        present = (speaking | (hearing.shares[:, frames] > CLEAR_SHARE))[:, None]
        rivals, wanted = present & ~alike[:, None, None], own[alike].sum(0)
        claimed, unclaimed = wanted + (own * rivals).sum(0), (own * ~present)[~alike].sum(0)
        share = (wanted + 1e-6) / (claimed + 1e-6 * (1 + rivals.sum(0)))
        return (wanted + unclaimed * share * speaking[talker]).clamp(max=1)

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        x, turns, wanted = signal.audio[0], call.arguments["turns"], call.arguments["wanted"]
        talkers, rate = 1 + max(talker for talker, _, _ in turns), call.sample_rate
        columns = torch.arange(len(x), device=x.device)
        if call.reference is not None:
            kept = signal.taps.get("kept", torch.ones_like(columns))
            columns = (kept.cumsum(0) - 1)[call.reference].view(1)
        if len(x) == 1:
            return lambda other: other.with_audio(x.expand(1, talkers, -1, -1)), None
        labelled, masks, hearing = self._guided(x, turns, talkers, rate)
        heard = [(hearing.speaker(who, self._frames(a, b), labelled), a, b) for who, a, b in turns]
        if heard != turns:  # A wrong label has also bent its talker's class.
            labelled, masks, hearing = self._guided(x, heard, talkers, rate)
        silent = silent_frames(whole.power(x[:, ::16]))
        y, rows = x.new_zeros(talkers, len(columns), x.shape[-1], x.shape[-2]).mT, []
        for index, start, stop in wanted:
            reach = max(0, round(self.least_fitted_seconds * rate) - (stop - start)) // 2
            fitted, frames = self._frames(start, stop, reach), self._frames(start, stop)
            mask = self._mask(heard[index][0], fitted, labelled, masks, hearing)
            # A device that starts late or stops early must not take part of the filter with it.
            gaps = silent[:, frames].float().mean(1)
            whole_turn = (gaps <= gaps.min() + MOST_GAP_SHARE).index_fill(0, columns, True)
            weights = self._weights(x[..., fitted] * whole_turn[:, None, None], mask, columns)
            found = product(weights, x[..., frames].transpose(0, 1)).transpose(0, 1)
            y[turns[index][0], ..., frames] = found
            alone = labelled[:-1, frames].sum(0) == 1
            before, after = (
                (whole.power(s).sum((0, 1)) * alone).sum() for s in (x[columns, :, frames], found)
            )
            rows.append([heard[index][0], float(ratio_db(before, after))])
        taps = {**signal.taps, "turns": torch.tensor(rows)}
        return lambda other: other._replace(audio=y.flatten(0, 1)[None], taps=taps), None
