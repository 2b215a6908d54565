"""Raw interleaved little-endian PCM, cut at any byte."""

import numpy as np

from torch_bf.files.limits import Samples
from torch_bf.files.writing import quantise


class Codec:
    """``name`` is ``s16``, ``s24`` (3 bytes), ``s32`` or ``f32``."""

    def __init__(self, name: str, channels: int) -> None:
        self._float, self._width, self._channels = name == "f32", int(name[1:]) // 8, channels
        self.leftover, self.clipped = b"", 0

    def decode(self, data: bytes) -> Samples:
        data = self.leftover + data
        whole = len(data) - len(data) % (self._width * self._channels)
        self.leftover = data[whole:]
        words = np.zeros((whole // self._width, 4), np.uint8)
        words[:, 4 - self._width :] = np.frombuffer(data, np.uint8, whole).reshape(-1, self._width)
        values = words.view("<f4") if self._float else words.view("<i4") / 2**31
        return values.astype(np.float32).reshape(-1, self._channels).T

    def encode(self, samples: Samples) -> bytes:
        if self._float:
            return samples.T.astype("<f4").tobytes()
        integers, clipped = quantise(samples.T.ravel(), 8 * self._width)
        self.clipped += clipped
        return integers.astype("<i4").view(np.uint8).reshape(-1, 4)[:, : self._width].tobytes()
