"""Talkers' directions in one recording, and causal masks toward one of them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_bf import directions, functional
from torch_bf.files.arrays import SOUND_SPEED, line_azimuth, tells_elevation
from torch_bf.modules.steered import bin_frequencies, check_array
from torch_bf.ops import whole
from torch_bf.precision import product
from torch_bf.spatial.levels import smoothed
from torch_bf.spatial.noise_floor import loud_points

BAND_HERTZ, MOST_POINTS, MOST_SOURCES = (300, 7000), 12000, 6
COARSE_DEGREES, FLAT_ELEVATIONS, ELEVATIONS = 5, (0.0, 25.0, 50.0, 65.0), range(-60, 61, 15)
# Untold, a source must explain this share of the points, and this share of what the first does.
LEAST_GAIN, LEAST_SHARE = 0.04, 0.15
DIFFUSE_LOADING = 0.1
# Positions are wrong if a clear source's direction explains less than this share of what any
# delays would, at some microphone.
LEAST_FIT, CLEAR_PEAK = 0.45, 0.15


class Source(NamedTuple):
    """``share`` is that of the loud points which it explains."""

    azimuth: float
    elevation: float
    share: float


def separation_degrees(first: Any, second: Any) -> Any:
    return abs((first - second + 180) % 360 - 180)


def on_one_side(azimuth: float, axis: float | None) -> float:
    """Of a line array's axis, since both sound alike."""
    return azimuth if axis is None else axis + separation_degrees(azimuth, axis)


def _whitener(positions: Tensor, hertz: Tensor) -> Tensor:
    """Against diffuse sound, which sharpens a small array's low frequencies."""
    coherence = directions.diffuse_coherence(positions, hertz)
    field = functional.load_diagonal(coherence, DIFFUSE_LOADING)
    return torch.linalg.inv_ex(torch.linalg.cholesky_ex(field)[0])[0]


def _unit(vectors: Tensor) -> Tensor:
    return vectors * whole.power(vectors).sum(-2, keepdim=True).clamp(min=1e-30).rsqrt()


def _looks(positions: Tensor, hertz: Tensor, whitener: Tensor, *angles: Tensor) -> Tensor:
    """``(freq, direction, channel)``: times a whitened frame of unit norm, they give cosines."""
    steering = directions.steering_vector(positions, hertz, *angles).movedim(0, -1)
    return _unit(product(whitener, steering)).mH


def _refined(
    x: Tensor, mask: Tensor, hertz: Tensor, positions: Tensor, coarse: Source, is_line: bool
) -> Source:
    """To a tenth of a degree, by SRP-PHAT on the source's own points.

    Frequencies and points count almost equally. The loudest are those at which a nearby wall's
    reflection adds in phase, and they point between the two.
    """
    scm, best = functional.spatial_covariance(x.sgn(), mask**0.25).sgn(), coarse
    for step in (2.0, 0.5, 0.1):
        ticks = step * torch.arange(-5, 6).to(hertz)
        ups = ticks[5:6] if is_line else ticks
        elevations = (best.elevation + ups).clamp(-75, 75)
        around, up = torch.cartesian_prod(best.azimuth + ticks, elevations).T
        steering = directions.steering_vector(positions, hertz, around, up).movedim(0, -1)
        index = (steering.conj() * product(scm, steering)).real.sum((0, 1)).argmax()
        best = best._replace(azimuth=float(around[index]), elevation=float(up[index]))
    return best


def levelled(x: Tensor) -> Tensor:
    """``(channel, freq, time)`` with equally loud channels, as a plane wave would make them."""
    levels = (x.abs().mean(-1) + 1e-20).log()
    return x * (levels.mean(0) - levels).mean(-1).exp()[:, None, None]


def _check_fit(x: Tensor, weights: Tensor, hertz: Tensor, positions: Tensor, grid: Tensor) -> None:
    """Each pair's GCC-PHAT peaks near a source's delay, which the positions must account for."""
    scm = functional.spatial_covariance(x.sgn(), weights)
    scm = scm * weights.sum(-1)[:, None, None] / weights.sum()
    scm = scm * (1 - torch.eye(len(x), device=x.device))
    reach = 2.5 * float(torch.cdist(positions, positions).max()) / SOUND_SPEED
    delays = torch.linspace(-reach, reach, 201).to(hertz)
    ramps = torch.exp(2j * torch.pi * delays[:, None] * hertz)
    free = product(ramps, scm.flatten(1)).real.amax(0).view(len(x), -1).sum(1)
    steering = directions.steering_vector(positions, hertz, *grid.T).movedim(0, -1)
    explained = (steering.conj() * product(scm, steering)).real.sum(0)
    shares = (explained / free[:, None]).amin(0)
    if free.mean() > CLEAR_PEAK * (len(x) - 1) and shares.max() < LEAST_FIT:
        raise ValueError(
            f"the microphones' positions do not fit the sound: no direction explains more than "
            f"{max(0, float(shares.max())):.0%} of it at every one. Check the order of the "
            "channels, and whether the size is a radius or a diameter"
        )


@torch.no_grad()
def find_sources(
    x: Tensor, positions: Tensor, rate: int, count: int | None, speech: Tensor | None = None
) -> list[Source]:
    """The strongest first, in ``(channel, freq, time)``. ``speech`` is each point's share of that.

    Few time-frequency points hold two voices. So each source is the direction that best explains
    the points which the others do not, and that resolves what SRP-PHAT's broad peaks merge.
    """
    check_array(positions, len(x))
    axis, is_line = line_azimuth(places := positions.cpu().numpy()), not tells_elevation(places)
    hertz, positions = bin_frequencies(x, rate), positions.to(x.real)
    band = (hertz >= min(BAND_HERTZ[0], rate / 8)) & (hertz <= BAND_HERTZ[1])
    band = band.nonzero()[:: max(1, int(band.sum()) // 100), 0]
    x, hertz = levelled(x[:, band] / x.abs().amax().clamp(min=1e-30)), hertz[band]
    power = whole.power(x).sum(0)
    # A rising sound has come straight from its source, ahead of the room's answer.
    rising = power / (power + smoothed(power, 1).roll(2, -1)).clamp(min=1e-30)
    weights = loud_points(power) * rising.square()
    weights = weights if speech is None else weights * speech[band]
    weights, frames = weights.topk(min(x.shape[-1], MOST_POINTS // len(band)))
    x, whitener = x.take_along_dim(frames[None], -1), _whitener(positions, hertz)
    azimuths = torch.arange(0, 360 if axis is None else 181, COARSE_DEGREES).to(hertz) + (axis or 0)
    is_flat = bool(positions[:, 2].std() < 1e-3)
    ups = (0.0,) if is_line else FLAT_ELEVATIONS if is_flat else [*ELEVATIONS]
    grid = torch.cartesian_prod(azimuths, hertz.new_tensor(ups))
    frames = _unit(product(whitener, x.transpose(0, 1)))
    cosines = product(_looks(positions, hertz, whitener, *grid.T), frames)
    fits = whole.power(cosines).transpose(0, 1).flatten(1)
    fits = (fits / fits.amax(0).clamp(min=1e-9)) ** 8 * fits  # A point counts for its best few.
    flat, chosen = weights.flatten() / weights.sum().clamp(min=1e-9), list[int]()

    def best_beside(others: list[int]) -> tuple[int, float]:
        gains = product((fits - (fits[others].amax(0) if others else 0)).relu(), flat)
        for other in others:
            gains[separation_degrees(grid[:, 0], grid[other, 0]) < 3 * COARSE_DEGREES] = -1
        return int(gains.argmax()), float(gains.max())

    for _ in range(count or MOST_SOURCES):
        index, gain = best_beside(chosen)
        needed = max(LEAST_GAIN, LEAST_SHARE * best_beside([])[1]) if count is None else 0
        if gain <= needed or weights.mean() < 0.05 * (count is None):
            break
        chosen.append(index)
        for place in [*range(len(chosen))] * 2:
            chosen[place] = best_beside(chosen[:place] + chosen[place + 1 :])[0]
    if chosen:
        _check_fit(x, weights, hertz, positions, grid)
    found, own = list[Source](), fits[chosen]
    for row, index in zip(own, chosen, strict=True):
        mask = (flat * row * (row == own.amax(0))).view_as(weights)
        coarse = Source(float(grid[index, 0]), float(grid[index, 1]), float(mask.sum()))
        source = _refined(x, mask, hertz, positions, coarse, is_line)
        azimuth = on_one_side(source.azimuth, axis)
        elevation = abs(source.elevation) if is_flat else source.elevation
        # A reflection may be refined into the source that it came from.
        if count or all(separation_degrees(azimuth, s.azimuth) > 2 * COARSE_DEGREES for s in found):
            found.append(Source(round(azimuth, 1) % 360, round(elevation, 1), source.share))
    return sorted(found, key=lambda source: -source.share)


class DirectionMasks(nn.Module):
    """An estimator for streams. A point is the talker's as far as it fits directions near theirs.

    Each frame's points vote, so that bins in which the array is deaf or aliases follow the rest.
    """

    SHARPNESS, NEAR_DEGREES = 12.0, 20.0

    def __init__(self, positions: list[list[float]], azimuth: float, sample_rate: int) -> None:
        super().__init__()
        self.positions, self.azimuth, self.sample_rate = positions, azimuth, sample_rate

    def running_state(self) -> None:
        """@private Its masks are of one kind throughout, so the filter can stay set up."""

    def _prepared(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        positions, hertz = x.real.new_tensor(self.positions), bin_frequencies(x, self.sample_rate)
        check_array(positions, x.shape[-3])
        whitener, offsets = _whitener(positions, hertz), torch.arange(-180, 180, 10).to(hertz)
        looks = _looks(positions, hertz, whitener, self.azimuth + offsets)
        near = looks[:, offsets.abs() < self.NEAR_DEGREES]
        # A line's mirror image is near too, so nearness is judged by the vectors.
        alike = whole.power(product(near, looks.mH)).mean(0).amax(0)
        return whitener, looks.resolve_conj(), alike > 0.98

    def forward(self, x: Tensor, state: Any) -> tuple[dict[str, Tensor], Any]:
        whitener, looks, near = state = state or self._prepared(x)
        fits = whole.power(product(looks, _unit(product(whitener, x.transpose(-3, -2)))))
        lead = (fits * near[:, None]).amax(-2) - (fits * ~near[:, None]).amax(-2)
        vote = lead[..., : lead.shape[-2] // 2 + 1, :].mean(-2, keepdim=True)
        share = (self.SHARPNESS * (lead + 2 * vote)).sigmoid()
        return {"speech_mask": share.square(), "noise_mask": (1 - share).square()}, state
