"""Online independent component extraction, which needs no knowledge of the noise."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_bf.modules import checks
from torch_bf.modules.base import LOADING, Beamformer
from torch_bf.modules.binding import BoundRecursion
from torch_bf.modules.calls import checked, given, like, streaming_like
from torch_bf.modules.settings import Lengths, PerPoint, Value
from torch_bf.ops.recursion import Options


class OnlineICE(Beamformer):
    """ISCE for one source and IMCE for more: extract the sources and mix them again.

    Per frame and source, ``Vₙ ← βVₙ + (1 − β) xxᴴ / rₙ`` and ``wₙ ← Vₙ⁻¹hₙ``. With C the SCM of x,
    ``H = CW(WᴴCW)⁻¹`` and ``y = H Wᴴx``. The variance ``rₙ`` is ``|wₙᴴx|² / wₙᴴCwₙ``.

    Args:
        beta: Forgetting factor of C and of every Vₙ.
        sources: How many sources to extract, at most the number of channels.
        floor: The least value of ``rₙ``.
        reference_channel, loading, guard, learnable, backend: As for :class:`Beamformer`.
    """

    def __init__(
        self,
        beta: Value = 0.96,
        sources: int = 1,
        *,
        floor: Value = 1e-3,
        reference_channel: int | None = None,
        loading: Value = LOADING,
        guard: bool = True,
        learnable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        super().__init__(
            {"beta": beta, "floor": floor}, reference_channel, loading, guard, learnable, backend
        )
        self.sources = checks.check_count("sources", sources, 1)

    @checked
    def forward(
        self,
        x: Tensor,
        noise_scm: None = None,  # In the other beamformers' place; ICE takes none.
        *,
        apply_to: Tensor | None = None,
        lengths: Lengths = None,
        reference_channel: int | Tensor | None = None,
        beta: PerPoint = None,
        floor: PerPoint = None,
        loading: PerPoint = None,
    ) -> Tensor:
        """Filter ``x``, ``(..., channel, freq, time)``; :class:`Beamformer` has the options."""
        return self.stream(x, None, **given(locals(), "x"))[0]

    stream = streaming_like(forward, Beamformer.stream)
    weights = like(forward, Beamformer.weights)

    def config(self) -> dict[str, Any]:
        return {**super().config(), "sources": self.sources}

    @checked
    def separate(
        self,
        x: Tensor,
        *,
        apply_to: Tensor | None = None,
        lengths: Lengths = None,
        beta: PerPoint = None,
        floor: PerPoint = None,
        loading: PerPoint = None,
    ) -> Tensor:
        """The sources before remixing, ``(..., source, channel, freq, time)``, without the guard.

        Their order is arbitrary in each frequency. A reference channel drops the channel axis.
        """
        rows = self._run(x, None, separate=True, **given(locals(), "x"))[0]
        if self.reference_channel is not None:
            return rows
        return rows.unflatten(-3, (x.shape[-3], self.sources)).transpose(-4, -3)

    def _bind_recursions(
        self,
        x: Tensor,
        leading: tuple[int, ...],
        options: Options,
        settings: dict[str, Tensor],
        scms: dict[str, Tensor],
    ) -> list[BoundRecursion]:
        if self.sources > options.channels:
            raise ValueError(
                f"{self.sources} sources need at least as many channels, found {options.channels}"
            )
        start = {
            "filters": torch.eye(options.channels, self.sources, dtype=x.dtype, device=x.device)
        }
        options = options._replace(sources=self.sources)
        return [BoundRecursion("ice", options, self.backend, x, leading, settings, start=start)]
