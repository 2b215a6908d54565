"""Read recordings in blocks, with the right values or not at all."""

import copy
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

import numpy as np
import soundfile
from numpy.typing import NDArray

from torch_bf.files import compressed, containers, wav
from torch_bf.files.limits import MOST_CHANNELS, Facts, Samples, check_limits

# Files may differ in length by the first, or by the second if they are a session's devices.
# Clocks that drift add up to the third share of their length.
MICROPHONE_SLACK_SECONDS, DEVICE_SLACK_SECONDS, DRIFT_SHARE = 0.1, 10.0, 2.5e-4
READ_FRAMES = 2**16
_UNKNOWN_FRAMES = 2**60
_NATIVE = (b"RIFF", b"RIFX", b"RF64", b"fLaC")


def native_name(path: Path) -> str | bytes:
    """Windows needs text. Elsewhere a name is bytes, which need not be valid Unicode."""
    return os.fspath(path) if sys.platform == "win32" else os.fsencode(path)


class _Sequential(soundfile.SoundFile):
    """soundfile seeks after each read, which fails in a FLAC file that has no length."""

    note = ""

    def seekable(self) -> bool:
        return False


def _is_compressed(head: bytes) -> bool:
    """libsndfile reads these too, but misreads lengths, channel orders or float samples."""
    return head.startswith((b"OggS", b"riff", b"ID3", b"\xff")) or head[8:12] == b"AVI "


@contextmanager
def _opened(path: Path, is_checked: bool = False) -> Iterator[_Sequential | None]:
    """None for a file that FFmpeg's libraries decode. Checking its length may read all of it."""
    if not path.is_file():
        raise FileNotFoundError(
            f"{path}: {'not a regular file' if path.exists() else 'no such file'}"
        )
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        try:
            if not (head := file.read(1024)):
                raise ValueError("it is empty (0 bytes)")
            if not is_checked:
                containers.check_length(file, head)
            file.seek(0)
            data, sound = wav.inspect(file), None
            try:
                if not _is_compressed(head):
                    sound = stack.enter_context(_Sequential(native_name(path)))
                    check_limits(sound.channels, sound.samplerate)
            except soundfile.LibsndfileError:
                if head.startswith(_NATIVE):
                    raise
            if sound is not None and data is not None and data.length_unknown:
                if not soundfile.check_format("RAW", sound.subtype):
                    raise ValueError(f"its header lacks the length, which {sound.subtype} needs")
                layout = (sound.samplerate, sound.channels, sound.subtype)
                endian = "BIG" if data.big_endian else "LITTLE"
                samples = containers.FilePart(file, data.offset)
                raw = _Sequential(samples, "r", *layout, endian, "RAW")
                sound = stack.enter_context(raw)
                sound.note = data.note
            yield sound
        except (soundfile.LibsndfileError, ValueError) as error:
            cause = getattr(error, "error_string", error)
            raise ValueError(f"cannot read {path}: {cause}") from error


def _native_blocks(sound: soundfile.SoundFile, start: int, size: int) -> Iterator[NDArray]:
    """16-bit samples stay integers: libsndfile converts them several times slower than NumPy."""
    if start and sound.frames < _UNKNOWN_FRAMES:
        start -= sound.seek(start)
    dtype = np.int16 if sound.subtype == "PCM_16" else np.float32
    while len(block := sound.read(out=np.empty((size, sound.channels), dtype))):
        yield block[start:]
        start = max(0, start - len(block))


def _facts(path: Path) -> Facts:
    with _opened(path) as sound:
        if sound is None:
            return compressed.facts(path)._replace(decoded=True)
        frames = sound.frames
        if frames >= _UNKNOWN_FRAMES:
            frames = sum(map(len, _native_blocks(sound, 0, READ_FRAMES)))
        return Facts(sound.samplerate, sound.channels, frames, sound.subtype, sound.note)


def _filled(
    path: Path, facts: Facts, start: int, frames: int, blocks: Iterable[Samples]
) -> Iterator[Samples]:
    """Each of the empty blocks, which join to ``frames``, with zeros past the file's own end."""
    with _opened(path, is_checked=True) as sound:
        first, piece = min(start, facts.frames), min(READ_FRAMES, max(1, frames))
        if sound is None:
            source = compressed.blocks(path, first, piece)
        else:
            source = _native_blocks(sound, first, piece)
        rest, at = np.empty((0, facts.channels), np.float32), start
        for block in blocks:
            done, expected = 0, max(0, min(block.shape[1], facts.frames - at))
            while done < expected:
                if not len(rest) and (rest := next(source, None)) is None:  # type: ignore[arg-type]
                    raise ValueError(
                        f"it is truncated: it ends after {at + done} of {facts.frames} frames"
                    )
                taken, rest = rest[: expected - done], rest[expected - done :]
                place = block[:, done : done + len(taken)]
                place[:] = taken.T
                if taken.dtype == np.int16:
                    place *= 2.0**-15
                done += len(taken)
            block[:, done:], at = 0, at + block.shape[1]
            yield block


class Recording:
    """One file, or one file per microphone. Opening reads headers; :meth:`blocks` reads samples."""

    def __init__(
        self,
        paths: Path | Sequence[Path],
        channels: Sequence[int] | None = None,
        slack: float = MICROPHONE_SLACK_SECONDS,
    ) -> None:
        self.paths = [paths] if isinstance(paths, Path) else list(paths)
        self._facts = [_facts(path) for path in self.paths]
        self.notes = [facts.note for facts in self._facts if facts.note]
        self._lengths, self._start = [facts.frames for facts in self._facts], 0
        self.sample_rate, self.frames = self._facts[0].sample_rate, max(self._lengths)
        self.subtype, self.channels = self._facts[-1].subtype, sum(f.channels for f in self._facts)
        self._check_agreement([facts.sample_rate for facts in self._facts], self.channels, slack)
        self._selected: list[int] | None = None
        self.select(channels)

    @property
    def is_compressed(self) -> bool:
        """Whether reading a part decodes all of it."""
        return any(facts.decoded for facts in self._facts)

    def __str__(self) -> str:
        return " + ".join(map(str, self.paths))

    def _check_agreement(self, rates: list[int], channels: int, slack: float) -> None:
        if len(set(rates)) > 1:
            raise ValueError(f"the files of {self} must share a sample rate, found {rates}")
        if channels > MOST_CHANNELS:
            raise ValueError(f"{self} has {channels} channels; the limit is {MOST_CHANNELS}")
        if self.frames - min(self._lengths) > slack * self.sample_rate + DRIFT_SHARE * self.frames:
            raise ValueError(
                f"the files of {self} differ in length by more than {slack:g} s: "
                f"{self._lengths} frames"
            )
        if self.frames > min(self._lengths):
            self.notes.append(f"files of {self._lengths} frames were padded to the longest")

    def select(self, channels: Sequence[int] | None) -> None:
        """Keep these of the channels that are left."""
        if channels is None:
            return
        if not channels or not all(0 <= channel < self.channels for channel in channels):
            raise ValueError(
                f"channels {list(channels)} were selected, but {self} has {self.channels}, "
                "counted from 0"
            )
        left = self._selected or range(self.channels)
        self._selected, self.channels = [left[channel] for channel in channels], len(channels)

    def part(self, start: int, stop: int) -> Self:
        """The frames between these, as a recording of its own."""
        part = copy.copy(self)
        part._start, part.frames = self._start + start, min(stop, self.frames) - start
        part.notes = list(self.notes)
        return part

    def blocks(self, size: int) -> Iterator[Samples]:
        def empty(channels: int) -> Iterator[Samples]:
            for at in range(0, self.frames, size):
                yield np.empty((channels, min(size, self.frames - at)), np.float32)

        readers = [
            _filled(path, facts, self._start, self.frames, empty(facts.channels))
            for path, facts in zip(self.paths, self._facts, strict=True)
        ]
        for parts in zip(*readers, strict=True):
            block = parts[0] if len(parts) == 1 else np.concatenate(parts)
            yield block if self._selected is None else block[self._selected]

    def read_into(self, samples: Samples) -> None:
        """``samples`` is ``(channels, frames)``. One whole file is decoded straight into it."""
        if self.paths[1:] or self._selected is not None:
            samples[:] = self.read()
        else:
            [_] = _filled(self.paths[0], self._facts[0], self._start, self.frames, [samples])

    def read(self) -> Samples:
        # In blocks, so that a header that overstates the length allocates nothing for it.
        blocks = [np.empty((self.channels, 0), np.float32), *self.blocks(16 * READ_FRAMES)]
        return blocks[1] if len(blocks) == 2 else np.concatenate(blocks, axis=1)
