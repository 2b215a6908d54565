"""Interleaved little-endian PCM from a pipe, cut at any byte."""

import struct
from collections.abc import Callable, Iterator

import numpy as np

from torch_bf.files import wav
from torch_bf.files.limits import Samples
from torch_bf.files.writing import quantise

READ_BYTES = 2**16
# The limiter's gain returns from 0 to 1 in this many seconds.
RELEASE_SECONDS = 2.0
_MARKS = {b"RIFX": "big-endian WAV", b"RF64": "RF64", b"riff": "Wave64", b"fLaC": "FLAC"}
_MARKS |= {b"OggS": "Ogg", b"FORM": "AIFF", b".snd": "AU", b"caff": "CAF", b"NIST": "SPHERE"}
_MARKS |= {b"ID3\x03": "MP3", b"ID3\x04": "MP3", b"\x1aE\xdf\xa3": "Matroska", b"ftyp": "MP4"}


class Codec:
    """``name`` is ``s16``, ``s24`` (3 bytes), ``s32`` or ``f32``."""

    def __init__(self, name: str, channels: int, sample_rate: int) -> None:
        self._float, self._width = name == "f32", int(name[1:]) // 8
        self._name, self._channels, self._sample_rate = name, channels, sample_rate
        self.leftover, self._gain = b"", 1.0

    def _check_format(self, chunk: bytes) -> None:
        tag, channels, rate, _, _, bits = struct.unpack("<HHIIHH", chunk[:16].ljust(16, b"\0"))
        tag = int.from_bytes(chunk[24:26], "little") if tag == wav.EXTENSIBLE else tag
        name = {wav.PCM: f"s{bits}", wav.FLOAT: f"f{bits}"}.get(tag, f"WAV format {tag}")
        if (name, channels, rate) != (self._name, self._channels, self._sample_rate):
            raise ValueError(
                f"the input's WAV header gives {channels} channels of {name} at {rate} Hz, and the "
                f"options {self._channels} of {self._name} at {self._sample_rate} Hz"
            )

    def blocks(self, read: Callable[[int], bytes]) -> Iterator[Samples]:
        """Of raw samples, or of a WAV file in this format. ``read`` may return fewer bytes."""

        def exactly(count: int) -> bytes:
            data = b""
            while len(data) < count and (more := read(min(READ_BYTES, count - len(data)))):
                data += more
            return data

        data, left = exactly(8), float("inf")
        if kind := _MARKS.get(data[:4]) or _MARKS.get(data[4:]):
            raise ValueError(f"the input is {kind}, and must be raw PCM or WAV: decode it first")
        if data[:4] == b"RIFF" and exactly(4):
            while len(header := exactly(8)) == 8 and header[:4] != b"data":
                size = int.from_bytes(header[4:], "little")
                chunk = exactly(size + size % 2)
                if header[:4] == b"fmt ":
                    self._check_format(chunk)
            size = int.from_bytes(header[4:], "little")
            data, left = b"", size if 0 < size < wav.PLACEHOLDER_FROM else left
        yield self.decode(data)
        while left and (data := read(int(min(READ_BYTES, left)))):
            left -= len(data)
            yield self.decode(data)

    def decode(self, data: bytes) -> Samples:
        data = self.leftover + data
        whole = len(data) - len(data) % (self._width * self._channels)
        self.leftover = data[whole:]
        words = np.zeros((whole // self._width, 4), np.uint8)
        words[:, 4 - self._width :] = np.frombuffer(data, np.uint8, whole).reshape(-1, self._width)
        values = words.view("<f4") if self._float else words.view("<i4") / 2**31
        return values.astype(np.float32).reshape(-1, self._channels).T

    def _limited(self, samples: Samples) -> Samples:
        """The gain falls at once to what a peak needs, and rises slowly, so that nothing clips."""
        peaks = np.abs(np.atleast_2d(samples)).max(0)
        if not peaks.size or (self._gain == 1 and peaks.max() <= 1):
            return samples
        rise = np.arange(1, len(peaks) + 1) / (RELEASE_SECONDS * self._sample_rate)
        needed = np.minimum(1 / np.maximum(peaks, 1.0) - rise, self._gain)
        gains = np.minimum(1, np.minimum.accumulate(needed) + rise)
        self._gain = gains[-1]
        return samples * gains

    def encode(self, samples: Samples) -> bytes:
        if self._float:
            return samples.T.astype("<f4").tobytes()
        integers = quantise(self._limited(samples).T.ravel(), 8 * self._width)
        return integers.astype("<i4").view(np.uint8).reshape(-1, 4)[:, : self._width].tobytes()
