"""Decoding with FFmpeg's libraries, for what libsndfile does not read, or reads wrongly."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torch_bf.files import containers
from torch_bf.files.limits import Facts, Samples, check_limits

# Not playlists, which would open other files.
KEPT_DECODED = 64  # Files, each in a temporary file of its own.
FORMATS = "mp3,ogg,w64,mov,aac,ac3,eac3,amr,asf,matroska,avi,wv,ape,tta,nistsphere,flac,caf,aiff"
_SUBTYPES = {"pcm_s16": "PCM_16", "pcm_s24": "PCM_24", "pcm_s32": "PCM_32"}
OPUS_RATES = (8000, 12000, 16000, 24000)
# Encoders pad, so a declared length is only nearly the decoded one.
SLACK_SECONDS = 0.25


def _declared_seconds(container: Any, stream: Any, file: BinaryIO) -> float:
    """0 where the length would only be a guess from the bit rate."""
    name = container.format.name
    if name == "mp3":
        file.seek(0)
        tag = file.read(10)
        tag_size = 10 + sum(byte << 7 * (3 - n) for n, byte in enumerate(tag[6:]))
        file.seek(tag_size if tag[:3] == b"ID3" else 0)
        first = file.read(64)
        if not any(mark in first for mark in (b"Xing", b"Info", b"VBRI")):
            return 0.0
        at = max(first.find(b"Xing"), first.find(b"Info"))
        rate = stream.codec_context.sample_rate
        frames = int.from_bytes(first[at + 8 : at + 12]) if at >= 0 else 0
        return frames * (1152 if rate >= 32000 else 576) / rate
    if name in ("aac", "ac3", "eac3", "amr", "ogg"):
        return 0.0
    if stream.duration is not None:
        return float(stream.duration * stream.time_base)
    alone = len(container.streams) == 1 and container.duration
    return (container.duration - (container.start_time or 0)) / 1e6 if alone else 0.0


class Decoder:
    """Iterating gives ``(time, channel)`` blocks. ``facts`` is complete once that has ended."""

    def __init__(self, path: Path) -> None:
        self._path, self.facts = path, Facts(0, 0, 0, "FLOAT")

    def __iter__(self) -> Iterator[Samples]:
        import av

        with self._path.open("rb") as file:
            links: Any = containers.ogg_links(file) if file.read(4) == b"OggS" else [(0, None)]
            try:
                for link in links:
                    options = {"format_whitelist": FORMATS, "protocol_whitelist": "none"}
                    part = containers.FilePart(file, *link)
                    with av.open(part, "r", options=options, metadata_errors="ignore") as container:
                        yield from self._decode(container, file)
            except av.FFmpegError as error:
                unread = "its format is not recognised, or it is truncated"
                state = "it is damaged" if self.facts.frames else unread
                raise ValueError(f"{state} ({error.strerror})") from error

    def _frames(self, container: Any, stream: Any) -> Iterator[Any]:
        import av

        for packet in container.demux(stream):
            try:
                yield from packet.decode()
            except av.InvalidDataError:
                if container.format.name not in ("mp3", "aac"):
                    raise
                # These have no container, so tags between joined files land among the frames.
                self.facts = self.facts._replace(note="data that is not audio was skipped in it")

    def _decode(self, container: Any, file: BinaryIO) -> Iterator[Samples]:
        import av

        tracks = container.streams.audio
        if not tracks or tracks[0].codec_context is None:
            raise ValueError("it holds no audio that can be decoded")
        if len(tracks) > 1:
            note = f"the first of its {len(tracks)} audio tracks was used"
            self.facts = self.facts._replace(note=note)
        codec, before, converter = tracks[0].codec_context, self.facts.frames, None
        original = int.from_bytes((codec.extradata or b"")[12:16], "little")
        for frame in self._frames(container, tracks[0]):
            # Opus is decoded at 48 kHz, and remembers the rate that it was made from.
            is_resampled = "opus" in codec.name and original in OPUS_RATES
            rate = original if is_resampled else frame.sample_rate
            form = (rate, frame.layout.nb_channels)
            check_limits(*form[::-1])
            if self.facts.channels and form != self.facts[:2]:
                raise ValueError(f"its (rate, channels) change from {self.facts[:2]} to {form}")
            subtype = _SUBTYPES.get(codec.name[:7], "FLOAT")
            self.facts = Facts(*form, self.facts.frames, subtype, self.facts.note)
            converter, frame.pts = converter or av.AudioResampler("flt", rate=rate), None
            yield from self._blocks(converter.resample(frame))
        if converter is None:
            raise ValueError("it holds no samples")
        yield from self._blocks(converter.resample(None))
        found = (self.facts.frames - before) / self.facts.sample_rate
        if (declared := _declared_seconds(container, tracks[0], file)) > found + SLACK_SECONDS:
            raise ValueError(f"it is truncated: it ends after {found:.2f} of {declared:.2f} s")

    def _blocks(self, frames: list[Any]) -> Iterator[Samples]:
        for frame in frames:
            self.facts = self.facts._replace(frames=self.facts.frames + frame.samples)
            yield frame.to_ndarray().reshape(-1, self.facts.channels)


def version_of(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@functools.lru_cache(maxsize=2**17)
def _facts(path: Path, version: tuple[int, ...]) -> Facts:
    decoder = Decoder(path)
    for _ in decoder:
        pass
    return decoder.facts


def facts(path: Path) -> Facts:
    """Only decoding tells the true length."""
    return _facts(path, version_of(path))


@functools.lru_cache(maxsize=KEPT_DECODED)
def _spooled(path: Path, version: tuple[int, ...]) -> Samples:
    decoder = Decoder(path)
    with tempfile.TemporaryFile() as spool:
        for block in decoder:
            spool.write(block.tobytes())
        spool.flush()
        shape = decoder.facts.frames, decoder.facts.channels
        return np.memmap(spool, np.float32, "r", shape=shape)


def blocks(path: Path, start: int, size: int) -> Iterator[Samples]:
    """Seeking in these formats is not exact, so segments come from one decoded temporary copy."""
    if not start:
        yield from Decoder(path)
        return
    samples = _spooled(path, version_of(path))
    yield from (np.array(samples[at : at + size]) for at in range(start, len(samples), size))
