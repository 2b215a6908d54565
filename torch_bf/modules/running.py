"""A beamformer on chunk after chunk, checked and set up once."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_bf.modules import checks
from torch_bf.modules.base import Beamformer
from torch_bf.modules.binding import flatten_signal
from torch_bf.modules.settings import per_point


class LastView:
    """Repeats a view while the same buffer comes back: each costs a live hop several percent."""

    def __init__(self) -> None:
        self._buffer: Tensor | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_buffer": None}

    def __call__(self, buffer: Tensor, make: Callable[[Tensor], Tensor]) -> Tensor:
        if buffer is not self._buffer:
            self._view = make(buffer)
            # A copy would miss what is later written to the buffer.
            shared = buffer.is_cpu and _memory(self._view) == _memory(buffer)
            self._buffer = buffer if shared else None
        return self._view


def _memory(x: Tensor) -> int:
    return x.untyped_storage().data_ptr()


class RunningFilter:
    """It keeps its own state, and the settings that it started with. It records no gradients.

    ``arguments`` hold for every chunk, except those that a call gives anew. The output is
    ``(..., channel, freq, time)``, also for one channel, and is valid until the next call.
    """

    def __init__(self, beamformer: Beamformer, x: Tensor, arguments: dict[str, Any]) -> None:
        checks.check_spectrogram("x", x)
        with torch.no_grad():
            self._recursions = beamformer.bind(x, **arguments)
        self._leading = self._recursions[0].leading
        self._runs = [recursion.resident() for recursion in self._recursions]
        self._seen: list[Any] = [()] * len(self._runs)
        self._inputs: list[Any] = [None] * len(self._runs)
        self._output = LastView()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), **{name: [()] * len(self._runs) for name in ("_seen", "_inputs")}}

    def _run(
        self, index: int, x: Tensor, tracked: Tensor | None, late: dict[str, Tensor]
    ) -> Tensor:
        """The inputs are arranged anew unless the same buffers come back, as a live hop's do."""
        seen = self._seen[index]
        if late or not seen or seen[0] is not x or seen[1] is not tracked:
            flat, recursion = flatten_signal(x, self._leading), self._recursions[index]
            planes = {name: recursion.operand(plane) for name, plane in late.items()}
            if tracked is not None:
                planes["noise_mask"] = tracked[:, 1:]
            self._inputs[index] = recursion.inputs([flat], **planes)
            # A copy would miss what is later written to the buffer.
            shared = x.is_cpu and flat.data_ptr() == x.data_ptr()
            self._seen[index] = (x, tracked) if shared else ()
        return self._runs[index](self._inputs[index])

    def __call__(self, x: Tensor, **settings: Any) -> Tensor:
        late = settings and {name: per_point(name, value, x) for name, value in settings.items()}
        tracked = self._run(0, x, None, {}) if len(self._runs) > 1 else None
        y = self._run(len(self._runs) - 1, x, tracked, late)
        return y if len(self._leading) == 1 else self._output(y, self._unflattened)

    def _unflattened(self, y: Tensor) -> Tensor:
        return y.view(*self._leading, *y.shape[1:])
