"""The small network that follows a spatial filter."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_bf.modules.recurrence import recur
from torch_bf.ops.dispatch import scan

# Bins are 50 Hz apart. Up to 3.2 kHz each is a point; from there to 8 kHz three make one.
FINE_BINS, BINS, MERGED = 64, 160, 3
POINTS = FINE_BINS + (BINS - FINE_BINS) // MERGED
BAND_POINTS, FEATURES, SQUEEZED = 4, 4, 8
BANDS = POINTS // BAND_POINTS
FORGETTING = 0.993  # Per 10 ms: one and a half seconds.
# Powers are floored at this share of the frame's, so that no level or bandwidth is special.
FLOOR = 1e-7


def _points(bins: Tensor) -> Tensor:
    bins = bins[..., :BINS] if bins.shape[-1] >= BINS else pad(bins, (0, BINS - bins.shape[-1]))
    coarse = bins[..., FINE_BINS:].unflatten(-1, (-1, MERGED)).mean(-1)
    return torch.cat([bins[..., :FINE_BINS], coarse], -1)


def _bins(gains: Tensor, count: int) -> Tensor:
    """Above 8 kHz, the gain is the mean of the 2 kHz below."""
    coarse = gains[..., FINE_BINS:, None].expand(-1, -1, -1, -1, MERGED).flatten(-2)
    upper = coarse[..., -40:].mean(-1, keepdim=True).expand(-1, -1, -1, max(1, count - BINS))
    return torch.cat([gains[..., :FINE_BINS], coarse, upper], -1)[..., :count]


def _running_sums(logs: Tensor, rate: Tensor, past: Tensor) -> Tensor:
    return scan((1 - rate)[:, None], (rate * logs)[:, None], past[:, None])[:, 0]


def _over_means(now: Tensor, sums: Tensor) -> list[Tensor]:
    """Each point against the mean level, and against its own mean."""
    means = sums[..., :-1] / sums[..., -1:].clamp(min=1e-6)
    return [now - means[..., -1:] + 3, now - means[..., :-1]]


def _in_bands(features: Tensor) -> Tensor:
    return _with_neighbours(features.reshape(*features.shape[:2], BANDS, -1))


class _Foresight(nn.Module):
    """Adds what later frames tell to each band. Untrained, it adds nothing."""

    def __init__(self, hidden: int, width: int) -> None:
        super().__init__()
        self.gather = nn.Linear(3 * BAND_POINTS * 2, hidden, bias=False)
        # With no bias its state stays zero through a batch's padding, which it meets first.
        self.back = nn.LSTM(hidden, width, bias=False)
        self.widen = nn.Linear(width, hidden, bias=False)
        nn.init.zeros_(self.gather.weight)
        nn.init.zeros_(self.widen.weight)

    def forward(self, bands: Tensor, features: Tensor) -> Tensor:
        """``bands`` come before their activation, and ``features`` are zero in silence."""
        heard = (features != 0).flatten(2).any(-1)[..., None, None]
        bands = (bands + self.gather(_in_bands(features))).relu()
        later = recur(self.back, (bands * heard).flatten(1, 2).flip(0))[0].flip(0)
        return bands + self.widen(later).view_as(bands)


class PostFilterNetwork(nn.Module):
    """Turns down the noise that a spatial filter left, and puts back the speech that it removed.

    It sees ratios of powers, of the filter's output to its own past and to what was removed, so it
    serves any array, level and sample rate.
    One LSTM follows the whole spectrum, and another each band, with weights that the bands share.
    It takes 20 ms frames, 10 ms apart.

    Args:
        hidden: Width of each band.
        wide: Width of the LSTM over the whole spectrum.
        ahead: Width of a third LSTM, which runs backwards in time. With one, the network is not
            causal, and takes whole signals only.
    """

    def __init__(self, hidden: int = 48, wide: int = 128, ahead: int = 0) -> None:
        super().__init__()
        self.causal = not ahead
        self.gather = nn.Linear(3 * BAND_POINTS * FEATURES, hidden)
        self.place = nn.Parameter(torch.zeros(BANDS, hidden))
        self.squeeze = nn.Linear(hidden, SQUEEZED)
        self.whole = nn.LSTM(BANDS * SQUEEZED, wide)
        self.share = nn.Linear(wide, BANDS * SQUEEZED)
        self.widen = nn.Linear(SQUEEZED, hidden)
        self.follow = nn.LSTM(hidden, hidden)
        self.narrow = nn.Linear(hidden, hidden // 2)
        self.across = nn.Linear(3 * (hidden // 2), hidden)
        self.spread = nn.Linear(hidden, 2 * BAND_POINTS)
        with torch.no_grad():  # Training starts near the filter's own output.
            self.spread.bias[:BAND_POINTS], self.spread.bias[BAND_POINTS:] = 1, -2
        self.foresight = _Foresight(hidden, ahead) if ahead else None

    def config(self) -> dict[str, Any]:
        ahead = {} if self.foresight is None else {"ahead": self.foresight.back.hidden_size}
        return {"hidden": self.follow.hidden_size, "wide": self.whole.hidden_size, **ahead}

    def _features(self, y: Tensor, removed: Tensor, past: Tensor | None) -> tuple[Tensor, Tensor]:
        """``(batch, time, point, feature)``, and the running means."""
        real, imaginary = torch.stack([y * y, removed * removed, y * removed]).unbind(-1)
        powers = _points(real + imaginary)
        level = powers[:2].sum(0).mean(-1, keepdim=True)
        heard = (level > 1e-24) & (level < 1e30)
        level = level.masked_fill(unheard := ~heard, 1)
        shares = (powers / level).masked_fill(unheard, 0)
        floored = shares[:2] + FLOOR
        agreement = shares[2] * torch.mul(*floored.unbind()).rsqrt()
        (kept, lost), level = floored.log().unbind(), level.log()
        logs = torch.cat([kept + level, level, torch.ones_like(level)], -1)
        rate = heard.to(logs.dtype) * (1 - FORGETTING)
        past = torch.zeros_like(logs[:, :1]) if past is None else past
        now, sums = logs[..., :POINTS], _running_sums(logs, rate, past)
        parts = [*(0.3 * ratio for ratio in (*_over_means(now, sums), lost - kept)), agreement]
        if not self.causal:
            later = _running_sums(logs.flip(1), rate.flip(1), past).flip(1)
            parts += [0.3 * ratio for ratio in _over_means(now, sums + later)]
        features = torch.stack(parts, -1).clamp(-5, 5)
        return features.masked_fill(unheard[..., None], 0), sums[:, -1:]

    def gains(self, y: Tensor, removed: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """One for each: ``(2, batch, time, freq)``. Both are ``(batch, time, freq, 2)``."""
        if state is not None and not self.causal:
            raise ValueError("a network with ahead takes whole signals, and was given a state")
        past, whole, follow = state or (None, None, None)
        features, past = self._features(y, removed, past)
        features = features.transpose(0, 1).to(self.place.dtype)
        # (time, batch, band, hidden)
        bands = self.gather(_in_bands(features[..., :FEATURES])) + self.place
        if self.foresight is None:
            bands = bands.relu()
        else:
            bands = self.foresight(bands, features[..., FEATURES:])
        wide, whole = recur(self.whole, self.squeeze(bands).flatten(-2), whole)
        bands = bands + self.widen(self.share(wide).unflatten(-1, (BANDS, SQUEEZED)))
        followed, follow = recur(self.follow, bands.flatten(1, 2), follow)
        bands = bands + followed.view_as(bands)
        bands = bands + self.across(_with_neighbours(self.narrow(bands))).relu()
        gains = self.spread(bands).sigmoid().unflatten(-1, (2, BAND_POINTS)).to(y.dtype)
        gains = gains.permute(3, 1, 0, 2, 4).flatten(-2)
        return _bins(gains, y.shape[-2]), (past, whole, follow)

    def forward(self, y: Tensor, removed: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """The filter's output and what it removed are ``(batch, freq, time)``, as is the result."""
        gains, state = self.gains(torch.view_as_real(y.mT), torch.view_as_real(removed.mT), state)
        kept, restored = gains.mT.unbind()
        return y * kept + removed * restored, state


def _with_neighbours(bands: Tensor) -> Tensor:
    width = bands.shape[-1]
    return pad(bands.flatten(-2), (width, width)).unfold(-1, 3 * width, width).contiguous()
