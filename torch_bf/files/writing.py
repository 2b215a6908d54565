"""Write audio so that a file is whole or absent, and the same bytes each time."""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import soundfile
from numpy.typing import NDArray

from torch_bf.files.atomic import atomic_path
from torch_bf.files.limits import Samples
from torch_bf.files.recording import Recording, native_name

OUTPUT_SUFFIXES = (".wav", ".flac")
SUBTYPE_BYTES = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4}
WAV_BYTES = 2**32 - 2**16
SPOOLED_BYTES = 2**24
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


def quantise(samples: Samples, bits: int) -> NDArray[np.int32]:
    """Rounded integers of that many bits, from samples within ±1."""
    full = 2.0 ** (bits - 1)
    scaled = np.rint(np.multiply(samples, full, dtype=np.float64 if bits > 24 else np.float32))
    return scaled.clip(-full, full - 1).astype(np.int32)


def _with_peak(blocks: Iterable[Samples], spool: IO[bytes]) -> tuple[Iterator[Samples], float]:
    """The blocks again, once all have been seen. They wait in ``spool``, so memory stays level."""
    shapes, peak = [], 0.0
    for block in blocks:
        shapes.append(block.shape)
        peak = max(peak, block.max(initial=0), -block.min(initial=0))
        spool.write(block.astype(np.float32, copy=False).tobytes())
    spool.seek(0)
    sizes = (4 * math.prod(shape) for shape in shapes)
    again = (
        np.frombuffer(spool.read(n), np.float32).reshape(s)
        for n, s in zip(sizes, shapes, strict=True)
    )
    return again, float(peak)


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
    before_renaming: Callable[[Path, float], object] = lambda partial, gain: None,
) -> float:
    """Write blocks that join to ``shape`` atomically.

    What would clip as integers is turned down as a whole. Returns that gain, or 1.
    """
    channels, frames = shape
    container = "RF64" if channels * frames * SUBTYPE_BYTES[subtype] > WAV_BYTES else "WAV"
    if path.suffix.lower() == ".flac":
        container, subtype = "FLAC", held_subtype(path, subtype)
        if channels > 8:
            raise ValueError(
                f"FLAC holds at most 8 channels, and {path} needs {channels}; use .wav"
            )
    bits, gain = 8 * SUBTYPE_BYTES[subtype], 1.0
    with (
        atomic_path(path) as partial,
        tempfile.SpooledTemporaryFile(SPOOLED_BYTES, dir=path.parent) as spool,
    ):
        if subtype != "FLOAT":
            with naming(path):
                blocks, peak = _with_peak(blocks, spool)
            gain = 1 / max(1, peak)
        try:
            settings = (sample_rate, channels, subtype)
            with soundfile.SoundFile(
                native_name(partial), "w", *settings, format=container
            ) as sound:
                # That chunk holds the time of day.
                soundfile._snd.sf_command(sound._file, _SET_ADD_PEAK_CHUNK, soundfile._ffi.NULL, 0)
                for block in blocks:
                    data = (
                        block if subtype == "FLOAT" else quantise(block * gain, bits) << (32 - bits)
                    )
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
        before_renaming(partial, gain)
    return gain
