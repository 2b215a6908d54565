"""A small causal network that steers a beamformer."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_bf.modules.binding import flatten_signal
from torch_bf.modules.estimators import RecursiveSCM, SpeechPresenceTracker
from torch_bf.modules.mixture import ModPMWF
from torch_bf.modules.recurrence import recur
from torch_bf.modules.running import RunningFilter
from torch_bf.ops.dispatch import scan

FEATURES, OUTPUTS, BAND_BINS = 15, 6, 4
# Up to 8 kHz with a 20 ms window. Higher bands are treated like the last, so any rate works.
BANDS = 40
FORGETTING = (0.7, 0.92, 0.98)


def _power(x: Tensor) -> Tensor:
    return (x * x.conj()).mT.mean(-3).real.mT.nan_to_num(0, 0, 0)


class MaskEstimator(nn.Module):
    """Steers a :class:`HybridMWF` at each time-frequency point, for any array and level.

    It predicts the noise mask, ``beta``, ``gamma``, ``ur_beta``, ``kappa`` and ``dereverb``. It
    sees the blind tracker's presence and ratios of powers: of the input to its own past, and of
    what two Mod-PMWFs keep and remove. One faces the tracked noise; the other faces white noise,
    and so keeps what has a direction. An LSTM follows each band of 4 bins, with shared weights.

    Args:
        hidden: Width of the LSTM.
    """

    def __init__(self, hidden: int = 32) -> None:
        super().__init__()
        self.tracker, self.average = SpeechPresenceTracker(alpha=0.995), RecursiveSCM()
        self.against_noise = ModPMWF(beta=0.6, gamma=8.0, alpha=0.995, loading=1e-4)
        self.against_white = ModPMWF(beta=0.9)
        self.gather = nn.Linear(2 * BAND_BINS * FEATURES, hidden)
        self.place = nn.Parameter(torch.zeros(BANDS, 1, hidden))
        self.across = nn.Linear(hidden, hidden)
        self.follow = nn.LSTM(hidden, hidden, batch_first=True)
        self.spread = nn.Linear(hidden, OUTPUTS * BAND_BINS)
        for parameter in self.spread.parameters():
            nn.init.zeros_(parameter)  # Training starts from settings that already work.

    def config(self) -> dict[str, Any]:
        return {"hidden": self.follow.hidden_size}

    def running_state(self) -> dict[str, Any]:
        """@private A first state for a live stream, which keeps its filters set up between hops."""
        return {"running": True}

    def _averages(self, power: Tensor, state: dict[str, Any], name: str) -> Tensor:
        """The power's fast, medium and slow averages, along a new first axis."""
        beta = torch.stack([power.new_full([1] * power.ndim, value) for value in FORGETTING])
        if "running" in state:
            keep = beta.view(3, 1, 1, 1)
            flat = power.reshape(1, -1, power.shape[-1], 1)
            start = state[name] if name in state else flat.new_zeros(3, flat.shape[1], 1, 1)
            sums = scan(keep.expand(3, 1, *flat.shape[2:]), (1 - keep) * flat, start)
            state[name] = sums[:, :, -1:]
            return sums.reshape(3, *power.shape)
        amplitude = torch.complex(power.sqrt(), torch.zeros_like(power)).unsqueeze(-3)[None]
        averages, state[name] = self.average.stream(amplitude, state.get(name), beta=beta)
        return averages[..., 0, 0].real

    def _presence(self, x: Tensor, state: dict[str, Any]) -> Tensor:
        if "running" not in state:
            presence, state["tracker"] = self.tracker.presence(x, state.get("tracker"))
            return presence
        leading = tuple(x.shape[:-3])
        if "tracker" not in state:
            bound = self.tracker._recursion_for(x, leading, self.tracker.backend)
            state["tracker"] = bound, bound.resident()
        bound, run = state["tracker"]
        tracked = run(bound.inputs([flatten_signal(x, leading)]))
        return tracked[:, 0].reshape(*leading, *x.shape[-2:])

    def _filtered(self, name: str, x: Tensor, state: dict[str, Any], mask: Tensor | None) -> Tensor:
        """Against the noise under the mask or, with none, against white noise."""
        late = {} if mask is None else {"noise_mask": mask}
        if "running" in state and name in state:
            return state[name](x, **late)
        white = torch.eye(x.shape[-3], dtype=x.dtype, device=x.device).expand(x.shape[-2], -1, -1)
        module = self.against_white if mask is None else self.against_noise
        arguments = late or {"noise_scm": white}
        if "running" in state:
            state[name] = RunningFilter(module, x, arguments)
            return state[name](x, **late)
        y, state[name] = module.stream(x, state.get(name), **arguments)
        return y

    @torch.no_grad()
    def features(self, x: Tensor, state: dict[str, Any]) -> tuple[Tensor, Tensor]:
        """``(..., freq, time, feature)`` and the speech presence. This updates ``state``."""
        presence = self._presence(x, state)
        y = self._filtered("y", x, state, 1 - presence)
        now = _power(x)
        fast, medium, slow = past = self._averages(now, state, "past")
        level = x * slow.rsqrt().nan_to_num(0, 0, 0).unsqueeze(-3)
        z = self._filtered("z", level, state, None)
        kept = torch.stack([_power(y), _power(z) * slow])
        shares = self._averages(kept, state, "kept") / past.unsqueeze(1)
        ratios = [*(kept / now), _power(x - y) / now, _power(level - z) * slow / now]
        ratios += [now / fast, fast / medium, medium / slow, shares[0, 0], shares[2, 0]]
        ratios += [slow / slow[..., : BANDS * BAND_BINS, :].mean(-2, keepdim=True)]
        logs = 0.6 * torch.stack(ratios, -1).nan_to_num(1, 1, 1).clamp(1e-3, 1e3).log()
        directed = torch.stack([ratios[1], *shares[:, 1]], -1).nan_to_num(0, 0, 0).clamp(0, 1)
        return torch.cat([logs, 4 * directed - 2, 2 * presence[..., None] - 1], dim=-1), presence

    def forward(self, x: Tensor, state: Any = None) -> tuple[dict[str, Tensor], Any]:
        """From ``(..., channel, freq, time)`` to arguments, each ``(..., freq, time)``."""
        state, (channels, bins, frames) = dict(state or {}), x.shape[-3:]
        features, presence = self.features(x, state)
        features = features.reshape(-1, bins, frames, FEATURES).to(self.place.dtype)
        features = pad(features, (0, 0, 0, 0, BAND_BINS // 2, BAND_BINS // 2 + -bins % BAND_BINS))
        bands = self.gather(features.unfold(1, 2 * BAND_BINS, BAND_BINS).flatten(-2))
        place = torch.arange(bands.shape[1], device=x.device).clamp(max=BANDS - 1)
        bands = (bands + self.place[place]).relu()  # (batch, band, time, hidden)
        bands = bands + self.across(bands[:, :BANDS].mean(1, keepdim=True))
        followed, state["lstm"] = recur(self.follow, bands.flatten(0, 1), state.get("lstm"))
        outputs = self.spread(bands + followed.view_as(bands)).unflatten(-1, (OUTPUTS, BAND_BINS))
        outputs = outputs.permute(3, 0, 2, 1, 4).flatten(-2)[..., :bins].mT.to(presence.dtype)
        outputs = (2 * outputs).clamp(-12, 12).reshape(OUTPUTS, *presence.shape)
        mask, beta, gamma, ur_beta, kappa, dereverb = outputs
        arguments = {
            "noise_mask": (mask - presence.logit(1e-3) / 2 - 1.5).sigmoid(),
            "beta": (beta + 0.3).sigmoid(),
            "gamma": 4 * channels * gamma.exp(),
            "ur_beta": (ur_beta + 4).sigmoid(),
            "kappa": 15 * kappa.exp(),
            "dereverb": 0.2 * dereverb.exp(),
        }
        return arguments, state
