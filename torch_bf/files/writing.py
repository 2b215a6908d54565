"""Write audio so that a file is whole or absent, and the same bytes each time."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import SpooledTemporaryFile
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
HELD_BYTES = 2**24
PIECE_SAMPLES = 2**16  # They are converted while they are in the cache.
_SET_ADD_PEAK_CHUNK = 0x1050


class _SyncedLater(soundfile.SoundFile):
    def flush(self) -> None:
        """Closing would wait for the disk, as ``atomic_path`` does once the header is final."""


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


def quantise(samples: Samples, bits: int, gain: float = 1.0) -> NDArray[np.integer]:
    """Rounded integers of that many bits, from samples that the gain brings within ±1."""
    full = 2.0 ** (bits - 1)
    scaled = np.multiply(samples, gain * full, dtype=np.float64 if bits > 24 else np.float32)
    scaled = np.rint(scaled, out=scaled).clip(-full, full - 1, out=scaled)
    return scaled.astype(np.int16 if bits == 16 else np.int32)


def _with_peak(blocks: Iterable[Samples], spool: IO[bytes]) -> tuple[Iterator[Samples], float]:
    """The blocks again, once all have been seen. Most wait in the file, so memory stays level."""
    held, spooled, room, peak = list[Samples](), 0, HELD_BYTES, 0.0
    for block in blocks:
        peak = max(peak, block.max(initial=0), -block.min(initial=0))
        if (room := room - block.nbytes) >= 0:
            held.append(block)
        else:
            np.save(spool, block)
            spooled += 1
    spool.seek(0)
    return itertools.chain(held, (np.load(spool) for _ in range(spooled))), float(peak)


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
    # The spool becomes a file only once something is written to it.
    with atomic_path(path) as partial, SpooledTemporaryFile(1, dir=str(path.parent)) as spool:
        if subtype != "FLOAT":
            with naming(path):
                blocks, peak = _with_peak(blocks, spool)
            gain = 1 / max(1, peak)
        try:
            settings = (sample_rate, channels, subtype)
            with _SyncedLater(native_name(partial), "w", *settings, format=container) as sound:
                # That chunk holds the time of day.
                soundfile._snd.sf_command(sound._file, _SET_ADD_PEAK_CHUNK, soundfile._ffi.NULL, 0)
                size = max(1, PIECE_SAMPLES // channels)
                pieces = (b[:, n : n + size] for b in blocks for n in range(0, b.shape[1], size))
                for piece in pieces:
                    data: NDArray = piece if subtype == "FLOAT" else quantise(piece, bits, gain)
                    sound.write((data << 8 if bits == 24 else data).T)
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
