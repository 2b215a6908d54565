"""Online independent component extraction, which needs no knowledge of the noise."""

from typing import Any, Unpack

import torch
from torch import Tensor

from torch_bf.modules import checks
from torch_bf.modules.base import Beamformer, CommonOptions
from torch_bf.modules.binding import Arguments, BoundRecursion
from torch_bf.modules.calls import spelled_out, taking
from torch_bf.modules.settings import Lengths, PerPoint, Value

SETTINGS = ("beta", "floor", "loading")


@spelled_out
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

    _options = (*Beamformer._options, "sources")

    def __init__(
        self,
        beta: Value = 0.96,
        sources: int = 1,
        *,
        floor: Value = 1e-3,
        **options: Unpack[CommonOptions],
    ) -> None:
        super().__init__({"beta": beta, "floor": floor}, **options)
        self.sources = checks.check_count("sources", sources, 1)

    @taking({"apply_to": Tensor | None, "lengths": Lengths, **dict.fromkeys(SETTINGS, PerPoint)})
    def separate(self, x: Tensor, **arguments: Any) -> Tensor:
        """The sources before remixing, ``(..., source, channel, freq, time)``, without the guard.

        Their order is arbitrary in each frequency. A reference channel drops the channel axis.
        """
        rows = self._run(x, None, separate=True, **arguments)[0]
        if self.reference_channel is not None:
            return rows
        return rows.unflatten(-3, (x.shape[-3], self.sources)).transpose(-4, -3)

    def _bind_recursions(self, call: Arguments) -> list[BoundRecursion]:
        x, channels, sources = call.x, call.options.channels, self.sources
        if sources > channels:
            raise ValueError(f"{sources} sources need at least as many channels, found {channels}")
        start = {"filters": torch.eye(channels, sources, dtype=x.dtype, device=x.device)}
        call = call.with_options(sources=sources)
        return [BoundRecursion("ice", self.backend, call, start=start)]
