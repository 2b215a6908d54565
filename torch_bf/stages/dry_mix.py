"""The presets' last stages, which mix the input back in where filtering would do harm."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_bf.ops.dispatch import scan
from torch_bf.ops.whole import huge, power, ramp
from torch_bf.pipeline.signal import Call, Signal, Taps
from torch_bf.pipeline.stage import Filter, FilterStage
from torch_bf.pipeline.stft import STFT
from torch_bf.spatial.levels import NETWORK_FRAME_RATE, ratio_db
from torch_bf.spatial.noise_floor import steady_noise_energy, unfaded

FORGETTING = 0.995  # Per 10 ms.


def _energy(x: Tensor) -> Tensor:
    return power(x.detach()).sum((-2, -1), keepdim=True)


class DryMix(FilterStage):
    """Clean input keeps most of what dereverberation alone gave. ``Offline`` has the settings.

    Also, a tracker takes speech without a pause for noise if it has heard nothing else. So from a
    short clip, no more is removed than its noise floor can account for.
    """

    causal = False

    def __init__(
        self,
        stft: STFT,
        short_clip_seconds: float,
        most_dry_share: float,
        own_error_db: Sequence[float],
        clean_floor_db: Sequence[float],
    ) -> None:
        super().__init__(stft)
        self.short_clip_seconds, self.most_dry_share = short_clip_seconds, most_dry_share
        self.own_error_db, self.clean_floor_db = tuple(own_error_db), tuple(clean_floor_db)

    def _dry_share(self, y: Tensor, dry: Tensor, mixture: Tensor, taps: Taps) -> Tensor:
        error_db = ratio_db(_energy(dry - y), _energy(y))
        if taps.first_round is not None:  # On clean input, the first round errs less.
            before, after = taps.first_round.detach()[:, :, None]
            energies = (part.square().sum(-1, keepdim=True) for part in (before - after, after))
            error_db = torch.minimum(error_db, ratio_db(*energies))
        sampled_frames = (mixture * unfaded(mixture))[..., ::4]
        floor_db = ratio_db(steady_noise_energy(sampled_frames), _energy(sampled_frames))
        is_clean = ramp(error_db, *self.own_error_db) * ramp(floor_db, *self.clean_floor_db)
        return self.most_dry_share * is_clean

    def _short_clip_share(self, y: Tensor, mixture: Tensor, call: Call) -> Tensor | None:
        """The share of the filters' work that is kept, or None for all of it."""
        assert self.stft is not None
        frame_rate = call.sample_rate / self.stft.hop
        least, most = (round(n * self.short_clip_seconds * frame_rate) for n in (1, 2))
        if call.lengths is None and y.shape[-1] >= most:
            return None
        frames = y.real.new_full((1, 1, 1, 1), y.shape[-1])
        if call.lengths is not None:
            frames = self.stft.frame_count(call.lengths).to(frames.dtype).view(-1, 1, 1, 1)
        head = mixture[..., :most]
        removed = _energy(head - y[..., :most]).clamp(min=1 / huge(y.dtype))
        # Under a second, even the floor is mostly speech.
        share = steady_noise_energy(head) / removed * (frames / frame_rate).clamp(max=1)
        return torch.maximum(share, ramp(frames, zero_at=least, one_at=most)).clamp(max=1)

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        stft: Any = self.stft
        y, mixture = call.at_reference(signal.audio), call.at_reference(signal.mixture)
        dry_share: Any = None
        if signal.taps.dereverberated is not None:
            dry = stft(signal.taps.dereverberated)
            dry_share = self._dry_share(y, dry, mixture, signal.taps)
            y = y + (dry - y) * dry_share
        kept_share = self._short_clip_share(y, mixture, call)

        def mixed(other: Signal) -> Signal:
            found = y if other is signal else call.at_reference(other.audio)
            if other is not signal and dry_share is not None:
                found = found + (stft(other.taps.dereverberated) - found) * dry_share
            if kept_share is not None:
                found = found + (call.at_reference(other.mixture) - found) * (1 - kept_share)
            return other.with_audio(found)

        return mixed, None


class CausalDryMix(FilterStage):
    """While little has lately been removed, the input is clean, and most of that is put back."""

    def __init__(
        self, stft: STFT, most_dry_share: float, own_error_db: Sequence[float], frame_rate: float
    ) -> None:
        super().__init__(stft)
        self.most_dry_share, self.own_error_db = most_dry_share, tuple(own_error_db)
        self.frame_rate = frame_rate

    def dry_share(self, energies: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """From ``(2, item, time, 1)``, what was removed and the output, and their running sums."""
        keep = FORGETTING ** (NETWORK_FRAME_RATE / self.frame_rate)
        sums = scan(energies.new_full((1, 1, energies.shape[2], 1), keep), energies, state)
        share = ramp(ratio_db(sums[0], sums[1]), *self.own_error_db)
        return self.most_dry_share * share, sums[:, :, -1:]

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        def parts(one: Signal) -> tuple[Tensor, Tensor]:
            y = call.at_reference(one.audio)
            return call.at_reference(one.mixture) - y, y

        own = parts(signal)
        energies = power(torch.stack(own)).sum(-2).reshape(2, -1, own[1].shape[-1], 1)
        share, state = self.dry_share(energies, 0 * energies[:, :, :1] if state is None else state)
        share = share.view(*own[1].shape[:-2], 1, -1)

        def mixed(other: Signal) -> Signal:
            removed, y = own if other is signal else parts(other)
            return other.with_audio(y + removed * share)

        return mixed, state
