"""A filter for each turn of a meeting. These take one item, and decide on the host."""

from typing import Any

import torch
from torch import Tensor

from torch_bf.modules import CACGMM, sums
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage
from torch_bf.precision import product

LOADING = 1e-6


class WorkingMicrophones(FilterStage):
    """Keeps the reference and the microphones that are seldom broken, or else the better half."""

    causal = False

    def __init__(self, broken_share: float) -> None:
        super().__init__()
        self.broken_share = broken_share

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        assert signal.broken is not None
        shares = signal.broken[0].count_nonzero(-1) / signal.audio.shape[-1]
        kept = shares <= shares.sort()[0][len(shares) // 2].clamp(min=self.broken_share)
        if call.reference is not None:
            kept[call.reference] = True
        broken, taps = signal.broken | ~kept[:, None], {**signal.taps, "kept": kept}
        audio = signal.audio[:, kept]
        return lambda _: Signal(audio, audio, None, broken, taps), None


class TurnBeamforming(FilterStage):
    """Returns a channel for each talker, or all microphones for each, talker by talker.

    The call's ``turns`` are each a talker's number, a start and a stop in samples, and those in
    ``wanted`` are filtered. The filter is :mod:`torch_bf.ops.recursions.guided`'s: MVDR for a
    talker with one direction, which keeps more of a real one's early reflections.
    """

    causal, separates = False, True

    def __init__(
        self,
        masks: CACGMM,
        margin_seconds: float,
        least_fitted_seconds: float,
        mu: float,
        *form: Any,
    ) -> None:
        super().__init__(*form)
        self.masks, self.margin_seconds = masks, margin_seconds
        self.least_fitted_seconds, self.mu = least_fitted_seconds, mu

    def _frames(self, start: int, stop: int, reach: int = 0) -> slice:
        """Those that cover any of these samples, or any within reach of them."""
        assert self.stft is not None
        return slice(max(0, start - reach) // self.stft.hop, self.stft.frame_count(stop + reach))

    def _weights(self, x: Tensor, mask: Tensor, columns: Tensor) -> Tensor:
        """``(freq, output, channel)``, conjugated."""
        scms = torch.cat([sums.scm_sum(x[None], m[None], "auto") for m in (mask, 1 - mask)], 1)
        loading, mu = (mask.new_full((1, len(mask), 1), value) for value in (LOADING, self.mu))
        return (
            sums.guided_weights(scms, columns[None], loading, mu, "auto")[0].permute(1, 2, 0).conj()
        )

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        x, turns, rate = signal.audio[0], call.arguments["turns"], call.sample_rate
        talkers = 1 + max(talker for talker, _, _ in turns)
        activity = torch.zeros(talkers + 1, x.shape[-1], dtype=torch.bool)
        activity[-1] = True  # The noise.
        for talker, start, stop in turns:
            activity[talker, self._frames(start, stop, round(self.margin_seconds * rate))] = True
        masks, columns = self.masks(x, activity.to(x.device)), torch.arange(len(x), device=x.device)
        if call.reference is not None:
            kept = signal.taps.get("kept", torch.ones_like(columns))
            columns = (kept.cumsum(0) - 1)[call.reference].view(1)
        y = x.new_zeros(talkers, len(columns), x.shape[-1], x.shape[-2]).mT
        for talker, start, stop in call.arguments["wanted"]:
            reach = max(0, round(self.least_fitted_seconds * rate) - (stop - start)) // 2
            fitted, frames = self._frames(start, stop, reach), self._frames(start, stop)
            found = x[..., frames].transpose(0, 1)
            if len(x) > 1:
                found = product(
                    self._weights(x[..., fitted], masks[talker, :, fitted], columns), found
                )
            y[talker, ..., frames] = found.transpose(0, 1)
        return lambda other: other.with_audio(y.flatten(0, 1)[None]), None
