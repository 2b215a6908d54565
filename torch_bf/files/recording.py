"""Read recordings in blocks, with the right values or not at all, and write them safely."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile
from numpy.typing import NDArray

from torch_bf.files import wav
from torch_bf.files.atomic import atomic_path

Samples = NDArray[np.float32]  # (channel, time)

SUFFIXES = (
    ".wav",
    ".wave",
    ".rf64",
    ".w64",
    ".flac",
    ".ogg",
    ".opus",
    ".mp3",
    ".aif",
    ".aiff",
    ".caf",
    ".sph",
)
OUTPUT_SUFFIXES = (".wav", ".flac")
SUBTYPE_BYTES = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4}
MOST_CHANNELS = 64
SAMPLE_RATES = (1000, 384000)
MICROPHONE_SLACK_SECONDS = 0.1
WAV_BYTES = 2**32 - 2**16
READ_FRAMES = 2**16
_UNKNOWN_FRAMES = 2**60


def audio_files(folder: Path, excluding: Path | None = None) -> list[Path]:
    """The audio files under a folder, sorted, without hidden ones such as ``._a.wav``."""

    def refuse(error: OSError) -> None:
        raise error

    found, visited = [], {excluding.resolve()} if excluding else set()
    visited.add(folder.resolve())
    for root, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        kept = []
        for name in sorted(folders):
            real = Path(root, name).resolve()
            if not name.startswith(".") and real not in visited:
                kept.append(name)
                visited.add(real)
        folders[:] = kept
        found += [Path(root, n) for n in names if n[0] != "." and n.lower().endswith(SUFFIXES)]
    return sorted(found)


def check_limits(channels: int, sample_rate: int) -> None:
    if not 1 <= channels <= MOST_CHANNELS:
        raise ValueError(f"found {channels} channels; the limits are 1 and {MOST_CHANNELS}")
    if not SAMPLE_RATES[0] <= sample_rate <= SAMPLE_RATES[1]:
        raise ValueError(
            f"found {sample_rate} Hz; the limits are {SAMPLE_RATES[0]} and {SAMPLE_RATES[1]}"
        )


class _Sequential(soundfile.SoundFile):
    """soundfile seeks after each read, which fails in a FLAC file that has no length."""

    def seekable(self) -> bool:
        return False


class _FileFrom:
    """The bytes of a file from an offset on."""

    def __init__(self, file: BinaryIO, offset: int) -> None:
        self._file, self._offset, self.readinto = file, offset, file.readinto  # type: ignore[attr-defined]
        file.seek(offset)

    def seek(self, position: int, whence: int = os.SEEK_SET) -> int:
        return (
            self._file.seek(position + self._offset * (whence == os.SEEK_SET), whence)
            - self._offset
        )

    def tell(self) -> int:
        return self._file.tell() - self._offset


@contextmanager
def _opened(path: Path) -> Iterator[soundfile.SoundFile]:
    if not path.is_file():
        raise FileNotFoundError(
            f"{path}: {'not a regular file' if path.exists() else 'no such file'}"
        )
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        try:
            if path.stat().st_size == 0:
                raise ValueError("it is empty (0 bytes)")
            data = wav.inspect(file)
            sound = stack.enter_context(_Sequential(os.fsencode(path)))
            check_limits(sound.channels, sound.samplerate)
            if data is not None and data.length_unknown:
                layout = (sound.samplerate, sound.channels, sound.subtype)
                endian = "BIG" if data.big_endian else "LITTLE"
                raw = _Sequential(_FileFrom(file, data.offset), "r", *layout, endian, "RAW")
                sound = stack.enter_context(raw)
            yield sound
        except (soundfile.LibsndfileError, ValueError) as error:
            cause = getattr(error, "error_string", error)
            raise ValueError(f"cannot read {path}: {cause}") from error


def _read(sound: soundfile.SoundFile, frames: int) -> Samples:
    block = np.empty((frames, sound.channels), np.float32)
    done = 0
    while done < frames and (count := len(sound.read(out=block[done : done + READ_FRAMES]))):
        done += count
    return block[:done].T


def _file_blocks(path: Path, size: int, own_frames: int, frames: int) -> Iterator[Samples]:
    with _opened(path) as sound:
        for start in range(0, frames, size):
            expected = max(0, min(size, own_frames - start))
            block = _read(sound, expected)
            if block.shape[1] < expected:
                found = start + block.shape[1]
                raise ValueError(f"it is truncated: it ends after {found} of {own_frames} frames")
            missing = min(size, frames - start) - expected
            yield np.pad(block, ((0, 0), (0, missing))) if missing else block


class Recording:
    """One file, or one file per microphone. Opening reads headers; :meth:`blocks` reads samples."""

    def __init__(self, paths: Path | Sequence[Path], channels: Sequence[int] | None = None) -> None:
        self.paths = [paths] if isinstance(paths, Path) else list(paths)
        self.notes: list[str] = []
        self._lengths, rates, available = [], [], 0
        for path in self.paths:
            with _opened(path) as sound:
                frames = sound.frames
                if frames >= _UNKNOWN_FRAMES:
                    frames = sum(iter(lambda: _read(sound, READ_FRAMES).shape[1], 0))
                self._lengths.append(frames)
                rates.append(sound.samplerate)
                available, self.subtype = available + sound.channels, sound.subtype
        self.sample_rate, self.frames = rates[0], max(self._lengths)
        self._check_agreement(rates, available)
        if channels is not None and not all(0 <= channel < available for channel in channels):
            raise ValueError(
                f"channels {list(channels)} were selected, but {self} has {available}, "
                "counted from 0"
            )
        self._selected = None if channels is None else list(channels)
        self.channels = available if channels is None else len(channels)

    def __str__(self) -> str:
        return " + ".join(map(str, self.paths))

    def _check_agreement(self, rates: list[int], channels: int) -> None:
        if len(set(rates)) > 1:
            raise ValueError(f"the files of {self} must share a sample rate, found {rates}")
        if channels > MOST_CHANNELS:
            raise ValueError(f"{self} has {channels} channels; the limit is {MOST_CHANNELS}")
        if self.frames - min(self._lengths) > MICROPHONE_SLACK_SECONDS * self.sample_rate:
            raise ValueError(
                f"the files of {self} differ in length by more than {MICROPHONE_SLACK_SECONDS} s: "
                f"{self._lengths} frames"
            )
        if self.frames > min(self._lengths):
            self.notes.append(f"files of {self._lengths} frames were padded to the longest")

    def blocks(self, size: int) -> Iterator[Samples]:
        pairs = zip(self.paths, self._lengths, strict=True)
        readers = [_file_blocks(path, size, length, self.frames) for path, length in pairs]
        for parts in zip(*readers, strict=True):
            block = np.concatenate(parts)
            yield np.ascontiguousarray(block if self._selected is None else block[self._selected])

    def read(self) -> Samples:
        # In blocks, so that a header that overstates the length allocates nothing for it.
        blocks = [np.empty((self.channels, 0), np.float32), *self.blocks(16 * READ_FRAMES)]
        return blocks[1] if len(blocks) == 2 else np.concatenate(blocks, axis=1)


def quantise(samples: Samples, bits: int) -> tuple[NDArray[np.int32], int]:
    """Rounded integers of that many bits, and how many had to be clipped."""
    full = 2.0 ** (bits - 1)
    scaled = np.rint(np.multiply(samples, full, dtype=np.float64 if bits > 24 else np.float32))
    clipped = np.count_nonzero(np.abs(scaled) > full)
    return scaled.clip(-full, full - 1).astype(np.int32), int(clipped)


def write_audio(
    path: Path,
    blocks: Iterable[Samples],
    sample_rate: int,
    shape: tuple[int, ...],
    subtype: str = "FLOAT",
) -> int:
    """Write blocks that join to ``shape`` atomically, and return the count of clipped samples."""
    channels, frames = shape
    container = "RF64" if channels * frames * SUBTYPE_BYTES[subtype] > WAV_BYTES else "WAV"
    if path.suffix.lower() == ".flac":
        container, subtype = "FLAC", "PCM_16" if subtype == "PCM_16" else "PCM_24"
        if channels > 8:
            raise ValueError(
                f"FLAC holds at most 8 channels, and {path} needs {channels}; use .wav"
            )
    bits, clipped = 8 * SUBTYPE_BYTES[subtype], 0
    with atomic_path(path) as partial:
        try:
            settings = (sample_rate, channels, subtype)
            with soundfile.SoundFile(
                os.fsencode(partial), "w", *settings, format=container
            ) as sound:
                for block in blocks:
                    data: Any = block
                    if subtype != "FLOAT":
                        data, count = quantise(block, bits)
                        data, clipped = data << (32 - bits), clipped + count
                    sound.write(data.T)
            # An encoder writes its last frames on closing, where libsndfile reports no failure.
            written = Recording(partial).frames
        except (soundfile.LibsndfileError, AssertionError) as error:
            cause = getattr(error, "error_string", "a write was cut short")
            raise OSError(f"cannot write {path}: {cause} Is the disk full?") from error
        if written != frames:
            raise OSError(
                f"cannot write {path}: {written} of {frames} frames arrived. Is the disk full?"
            )
    return clipped
