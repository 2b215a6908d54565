"""A small causal network that steers a beamformer."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_bf.modules.estimators import RecursiveSCM
from torch_bf.modules.mixture import ModPMWF

OUTPUTS = 5


class MaskEstimator(nn.Module):
    """Steers a :class:`HybridMWF` at each time-frequency point, for any array and level.

    It predicts the noise mask, ``beta``, ``gamma``, ``kappa`` and ``dereverb``.

    Its features are ratios of powers: of the input, of what a blind Mod-PMWF keeps of it, and of
    what that removes, now and over the last half second. A GRU follows each band of 4 bins with
    weights that all bands share, and convolutions join neighbouring bands.
    """

    def __init__(self, hidden: int = 32) -> None:
        super().__init__()
        self.first_pass = ModPMWF(beta=0.6, gamma=8.0, loading=1e-4)
        self.recent = RecursiveSCM(beta=0.99)
        self.gather = nn.Conv1d(6, hidden, 9, stride=4, padding=4)
        self.follow = nn.GRU(hidden, hidden, batch_first=True)
        self.join = nn.Conv1d(hidden, hidden, 3, padding=1)
        self.spread = nn.Linear(hidden, 4 * OUTPUTS)
        self.direct = nn.Linear(6, OUTPUTS)
        for parameter in (*self.spread.parameters(), *self.direct.parameters()):
            nn.init.zeros_(parameter)  # Training starts from settings that already work.

    def config(self) -> dict[str, Any]:
        return {"hidden": self.follow.hidden_size}

    @torch.no_grad()
    def features(self, x: Tensor, first: Any, recent: Any) -> tuple[Tensor, Any, Any]:
        """``(..., 6, freq, time)`` and the two states."""
        y, first = self.first_pass.stream(x, first)
        now = torch.stack(
            [(z.real.square() + z.imag.square()).mean(-3) for z in (x, y, x - y)], dim=-3
        )
        now = now.nan_to_num(0, 0, 0)
        past, recent = self.recent.stream(now.sqrt().unsqueeze(-3).to(x.dtype), recent)
        past = past[..., 0, 0].real
        broadband = past[..., :1, :, :].mean(-2, keepdim=True).expand_as(past[..., :1, :, :])
        ratios = torch.cat([now, past[..., 1:, :, :], broadband], dim=-3) / past[..., :1, :, :]
        return ratios.nan_to_num(0, 0, 0).clamp(1e-5, 1e5).log() / 3, first, recent

    def forward(self, x: Tensor, state: Any = None) -> tuple[dict[str, Tensor], Any]:
        first, recent, memory = state or (None, None, None)
        features, first, recent = self.features(x, first, recent)
        features = features.reshape(-1, *features.shape[-3:]).to(self.direct.weight.dtype)
        batch, _, bins, frames = features.shape
        features = features.permute(0, 3, 1, 2).flatten(0, 1)  # (batch · time, feature, freq)
        bands = self.gather(features).relu().unflatten(0, (batch, frames)).permute(0, 3, 1, 2)
        bands, memory = self.follow(bands.flatten(0, 1), memory)  # (batch · band, time, hidden)
        bands = bands.unflatten(0, (batch, -1)).permute(0, 2, 3, 1).flatten(0, 1)
        bands = bands + self.join(bands).relu()
        outputs = self.spread(bands.mT).unflatten(-1, (4, OUTPUTS)).flatten(1, 2)[:, :bins]
        outputs = (outputs + self.direct(features.mT)).to(x.real.dtype)
        outputs = outputs.reshape(*x.shape[:-3], frames, bins, OUTPUTS).movedim(-1, 0)
        mask, beta, gamma, kappa, late = (2 * outputs).clamp(-12, 12).contiguous().mT
        arguments = {"noise_mask": (mask - 2).sigmoid(), "beta": beta.sigmoid()}
        arguments.update(gamma=x.shape[-3] * gamma.exp(), kappa=30 * kappa.exp())
        arguments["dereverb"] = 0.2 * late.exp()
        return arguments, (first, recent, memory)
