"""Write audio so that a file is whole or absent, and the same bytes each time."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import NDArray

from torch_bf.files.atomic import atomic_path
from torch_bf.files.limits import Samples
from torch_bf.files.recording import Recording, native_name

OUTPUT_SUFFIXES = (".wav", ".flac")
SUBTYPE_BYTES = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4}
WAV_BYTES = 2**32 - 2**16
_SET_ADD_PEAK_CHUNK = 0x1050


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not error.strerror:  # It is one of ours, and names its file.
            raise
        raise OSError(f"cannot write {path}: {error.strerror}") from error


def held_subtype(path: Path, subtype: str) -> str:
    """The nearest that the file's format can hold."""
    return "PCM_24" if path.suffix.lower() == ".flac" and subtype != "PCM_16" else subtype


def quantise(samples: Samples, bits: int) -> tuple[NDArray[np.int32], int]:
    """Rounded integers of that many bits, and how many had to be clipped."""
    full = 2.0 ** (bits - 1)
    scaled = np.rint(np.multiply(samples, full, dtype=np.float64 if bits > 24 else np.float32))
    clipped = np.count_nonzero(np.abs(scaled) > full)
    return scaled.clip(-full, full - 1).astype(np.int32), int(clipped)


def write_bytes(
    path: Path, data: bytes, before_renaming: Callable[[Path], object] = lambda partial: None
) -> None:
    """Atomically. A failure names the file, which the system's own message does not."""
    with naming(path), atomic_path(path) as partial:
        partial.write_bytes(data)
        before_renaming(partial)


def write_audio(
    path: Path,
    blocks: Iterable[Samples],
    sample_rate: int,
    shape: tuple[int, ...],
    subtype: str = "FLOAT",
    before_renaming: Callable[[Path, int], object] = lambda partial, clipped: None,
) -> int:
    """Write blocks that join to ``shape`` atomically, and return the count of clipped samples."""
    channels, frames = shape
    container = "RF64" if channels * frames * SUBTYPE_BYTES[subtype] > WAV_BYTES else "WAV"
    if path.suffix.lower() == ".flac":
        container, subtype = "FLAC", held_subtype(path, subtype)
        if channels > 8:
            raise ValueError(
                f"FLAC holds at most 8 channels, and {path} needs {channels}; use .wav"
            )
    bits, clipped = 8 * SUBTYPE_BYTES[subtype], 0
    with atomic_path(path) as partial:
        try:
            settings = (sample_rate, channels, subtype)
            with soundfile.SoundFile(
                native_name(partial), "w", *settings, format=container
            ) as sound:
                # That chunk holds the time of day.
                soundfile._snd.sf_command(sound._file, _SET_ADD_PEAK_CHUNK, soundfile._ffi.NULL, 0)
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
        before_renaming(partial, clipped)
    return clipped
