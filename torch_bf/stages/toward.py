"""The talker nearest to a direction, without the others."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bf import directions
from torch_bf.files.arrays import line_azimuth
from torch_bf.modules import sums
from torch_bf.modules.locating import Source, find_sources, separation_degrees
from torch_bf.modules.steered import bin_frequencies
from torch_bf.ops import clustering, whole
from torch_bf.ops.levels import loud_points
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage
from torch_bf.precision import product

DIFFUSE_SHARE, LOADING, MU = 0.3, 1e-3, 2.0


class TowardDirection(FilterStage):
    """A mixture model starts from the talkers' directions, and its mask steers the guided filter.

    The model learns each talker's reflections, which no steering vector holds.
    """

    causal = False

    def __init__(
        self,
        positions: list[list[float]],
        azimuth: float,
        reach_degrees: float,
        rounds: int,
        window: int,
        hop: int,
        root: bool,
    ) -> None:
        super().__init__(window, hop, root)
        self.positions, self.azimuth = positions, azimuth
        self.reach_degrees, self.rounds = reach_degrees, rounds

    def config(self) -> dict[str, Any]:
        names = ("positions", "azimuth", "reach_degrees", "rounds")
        return {**super().config(), **{name: getattr(self, name) for name in names}}

    def _sources(self, x: Tensor, positions: Tensor, rate: int) -> list[Source]:
        """The wanted one first. If nobody is within reach, that is the direction itself."""
        axis = line_azimuth(np.array(self.positions))
        wanted = self.azimuth if axis is None else axis + separation_degrees(self.azimuth, axis)
        found = find_sources(x, positions, rate, None, axis)
        found.sort(key=lambda source: separation_degrees(source.azimuth, wanted))
        is_near = found and separation_degrees(found[0].azimuth, wanted) <= self.reach_degrees
        return found if is_near else [Source(wanted, 0, 0), *found]

    @torch.no_grad()
    def _mask(self, x: Tensor, rate: int) -> Tensor:
        positions, hertz = x.real.new_tensor(self.positions), bin_frequencies(x, rate)
        angles = hertz.new_tensor([source[:2] for source in self._sources(x, positions, rate)])
        steering = directions.steering_vector(positions, hertz, *angles.T).transpose(0, 1)[
            ..., None
        ]
        field = directions.diffuse_coherence(positions, hertz)[:, None]
        shapes = torch.cat([steering * steering.mH + DIFFUSE_SHARE * field, field], 1)
        x, heard = whole.audible(x.transpose(0, 1), None)
        z, loud = whole.normalised(x, heard[:, None]), loud_points(whole.power(x).sum(1))
        outer = clustering.outer_products(z)
        forms, determinants = clustering.forms_of(outer, shapes, 0.01)
        masks = (-determinants - x.shape[1] * forms.log()).softmax(1)
        loading = masks.new_full((1, 1, 1), LOADING)
        fit = clustering.Fit(self.rounds, loading, shared_priors=True, saliency=loud + 0.1)
        return clustering.fit_unit_frames(z, outer, heard, masks, fit)[:, 0]

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        x, (batch, channels, bins, _) = signal.audio, signal.audio.shape
        mask = torch.stack([self._mask(item, call.sample_rate) for item in x])
        scms = torch.cat([sums.scm_sum(x, m, "auto") for m in (mask, 1 - mask)], 1)
        columns = call.at_reference(
            torch.arange(channels, device=x.device).expand(batch, -1)[..., None]
        )[..., 0]
        loading, mu = (mask.new_full((1, bins, 1), value) for value in (1e-6, MU))
        weights = sums.guided_weights(scms, columns, loading, mu, "auto").permute(0, 2, 3, 1).conj()
        return lambda s: s.with_audio(
            product(weights, s.audio.transpose(-3, -2)).transpose(-3, -2)
        ), None
