"""Checks on a WAV header, for the faults that libsndfile reads past without a word."""

import os
import struct
from typing import BinaryIO, NamedTuple

from torch_bf.files.limits import check_limits

PCM, FLOAT, EXTENSIBLE = 1, 3, 0xFFFE
# Programs that write to a pipe cannot go back to fill in the length, and leave 0 or a huge one.
PLACEHOLDER_FROM = 0x7FFF0000
_PADDING_PROBE_BYTES = 2**16
_LEAST_STALE_BYTES = 512


class WavData(NamedTuple):
    offset: int
    length_unknown: bool
    big_endian: bool
    note: str


def _check_format(chunk: bytes, order: str, samples: bytes) -> int:
    """The bytes per frame."""
    tag, channels, rate, _, frame_bytes, bits = struct.unpack(f"{order}HHIIHH", chunk[:16])
    check_limits(channels, rate)
    valid_bits = bits
    if tag == EXTENSIBLE and len(chunk) >= 26:
        valid_bits, _, tag = struct.unpack(f"{order}HIH", chunk[18:26])
    width = (bits + 7) // 8
    if tag in (PCM, FLOAT) and frame_bytes != channels * width:
        raise ValueError(
            f"its header gives {frame_bytes} bytes per frame for {channels} channels of {bits} "
            "bits, so the position of the samples in their slots is ambiguous"
        )
    lowest = samples[0 if order == "<" else width - 1 :: max(1, width)]
    if tag == PCM and 0 < valid_bits <= bits - 8 and any(lowest):
        raise ValueError(
            f"its header says that samples fill the top {valid_bits} of {bits} bits, but the "
            "bottom bits are not zero, so their scale is ambiguous"
        )
    return max(1, frame_bytes)


def _is_chunk(data: bytes, order: str, available: int) -> bool:
    if len(data) < 8 or not data[:4].replace(b" ", b"").isalnum():
        return False
    return bool(struct.unpack(f"{order}I", data[4:8])[0] <= available - 8)


def _has_more_samples(file: BinaryIO, end: int, size: int, order: str) -> bool:
    """A recorder that was cut off leaves the length that it last wrote."""
    file.seek(end)
    after = file.read(16)
    if after.startswith((b"RIFF", b"RF64")) or after[1:5] == b"RIFF":
        raise ValueError(f"it is several WAV files joined: another starts at byte {end}")
    is_tag = any(after[pad:].startswith((b"ID3", b"TAG", b"LIST")) for pad in (0, 1))
    described = is_tag or any(_is_chunk(after[pad:], order, size - end) for pad in (0, 1))
    return size - end > _LEAST_STALE_BYTES and not described


def inspect(file: BinaryIO) -> WavData | None:
    """Where a WAV file's samples start, or None for another format. Raises what is wrong."""
    head, size = file.read(12), os.fstat(file.fileno()).st_size
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64") or head[8:] != b"WAVE":
        return None
    order, chunks = ">" if head[:4] == b"RIFX" else "<", {}
    while len(header := file.read(8)) == 8:
        name, length = struct.unpack(f"{order}4sI", header)
        offset = file.tell()
        if name == b"data":
            break
        if name in (b"fmt ", b"ds64"):
            chunks[name] = file.read(min(length, 40))
        file.seek(offset + length + length % 2)
    if len(header) < 8 or len(chunks.get(b"fmt ", b"")) < 16:
        raise ValueError(f"its WAV header is incomplete ({size} bytes in all)")
    available, samples = size - offset, file.read(_PADDING_PROBE_BYTES)
    unknown = length >= PLACEHOLDER_FROM and (length > available or length == 0xFFFFFFFF)
    if head[:4] == b"RF64" and len(chunks.get(b"ds64", b"")) >= 16:
        length, unknown = struct.unpack("<Q", chunks[b"ds64"][8:16])[0], False
    unknown |= length == 0 and available > 0 and not _is_chunk(samples, order, available)
    frame_bytes = _check_format(chunks[b"fmt "], order, samples if unknown else samples[:length])
    if not unknown and length // frame_bytes > available // frame_bytes:
        raise ValueError(
            f"it is truncated: its header promises {length // frame_bytes} frames "
            f"and it holds {available // frame_bytes}"
        )
    stale = not unknown and _has_more_samples(file, offset + length, size, order)
    note = f"its header gave {length // frame_bytes} of {available // frame_bytes} frames, all read"
    return WavData(offset, unknown or stale, order == ">", note if stale else "")
