"""The talker nearest to a direction, without the others."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bf import directions
from torch_bf.files.arrays import Array, line_azimuth
from torch_bf.modules import sums
from torch_bf.modules.steered import bin_frequencies, check_array
from torch_bf.ops import clustering, whole
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage
from torch_bf.pipeline.stft import STFT
from torch_bf.spatial.locating import (
    Source,
    find_sources,
    levelled,
    on_one_side,
    separation_degrees,
)
from torch_bf.spatial.noise_floor import loud_points

DIFFUSE_SHARE, LOADING, MU = 0.3, 1e-3, 2.0


class TooFewMicrophones(ValueError):
    """Those that are left cannot tell the directions that the whole array could."""


def trusted_channels(broken: Tensor, faults: Tensor, positions: Array) -> list[int]:
    """From one recording's microphone check. A device with a clock of its own is left out, since
    aligning it also undoes the delays that tell direction."""
    shares, offsets = broken.float().mean(-1), faults[:, 0]
    works = shares < max(0.5, float(shares.min()) + 0.1)
    in_time = (offsets[:, None] - offsets).abs() <= 0.1 * offsets.abs()
    kept = (works & in_time[(in_time & works).sum(1).argmax()]).nonzero()[:, 0].tolist()
    is_two_sided = line_azimuth(positions) is None
    if len(kept) < 2 or (is_two_sided and line_azimuth(positions[kept]) is not None):
        raise TooFewMicrophones(
            f"only channels {kept} work and keep one time, and their positions cannot tell every "
            "direction; select them with --channels and give their array to search half a circle"
        )
    return kept


class TowardDirection(FilterStage):
    """A mixture model starts from the talkers' directions, and its mask steers the guided filter.

    The model learns each talker's reflections, which no steering vector holds.
    """

    causal = False

    def __init__(
        self,
        stft: STFT,
        positions: list[list[float]],
        azimuth: float,
        reach_degrees: float,
        rounds: int,
    ) -> None:
        super().__init__(stft)
        self.positions, self.azimuth = positions, azimuth
        self.reach_degrees, self.rounds = reach_degrees, rounds

    def _sources(self, x: Tensor, positions: Tensor, rate: int) -> tuple[list[Source], bool]:
        """The wanted one first. If nobody is within reach, that is the direction itself."""
        wanted = on_one_side(self.azimuth, line_azimuth(np.array(self.positions)))
        found = find_sources(x, positions, rate, None)
        found.sort(key=lambda source: separation_degrees(source.azimuth, wanted))
        if found and separation_degrees(found[0].azimuth, wanted) <= self.reach_degrees:
            return found, True
        return [Source(wanted, 0, 0), *found], False

    @torch.no_grad()
    def _mask(self, x: Tensor, kept: list[int], rate: int) -> tuple[Tensor, bool]:
        """From the ``kept`` microphones. Also, whether anyone is in the direction."""
        x, hertz = levelled(x[kept]), bin_frequencies(x, rate)
        positions = x.real.new_tensor(self.positions)[kept]
        sources, is_heard = self._sources(x, positions, rate)
        angles = hertz.new_tensor([source[:2] for source in sources])
        steering = directions.steering_vector(positions, hertz, *angles.T).transpose(0, 1)
        outers = steering[..., None] * steering[..., None].mH
        field = directions.diffuse_coherence(positions, hertz)[:, None]
        shapes = torch.cat([outers + DIFFUSE_SHARE * field, field], 1)
        x, heard = whole.audible(x.transpose(0, 1), None)
        z, loud = whole.normalised(x, heard[:, None]), loud_points(whole.power(x).sum(1))
        outer = clustering.outer_products(z)
        masks = clustering.posteriors(outer, shapes, 0.01)
        loading = masks.new_full((1, 1, 1), LOADING)
        fit = clustering.Fit(self.rounds, loading, shared_priors=True, saliency=loud + 0.1)
        return clustering.fit_unit_frames(z, outer, heard, masks, fit)[:, 0], is_heard

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        x, (batch, channels, _, _) = signal.audio, signal.audio.shape
        check_array(torch.tensor(self.positions), channels)
        kept = [[*range(channels)]] * batch
        if signal.broken is not None and signal.taps.faults is not None:
            pairs = zip(signal.broken, signal.taps.faults, strict=True)
            kept = [trusted_channels(*pair, np.array(self.positions)) for pair in pairs]
        masks, heard = zip(*map(self._mask, x, kept, [call.sample_rate] * batch), strict=True)
        mask, unheard = torch.stack(masks), ~torch.tensor(heard, device=x.device)
        spatial_filter = sums.guided_filter(x, mask, call.output_channels(x), MU)
        taps = signal.taps._replace(unheard=unheard)
        return lambda other: other._replace(audio=spatial_filter(other.audio), taps=taps), None
