"""Checks on containers other than WAV, for the faults that decoders read past without a word."""

import io
import math
import mmap
import os
import re
import struct
from typing import Any, BinaryIO

from torch_bf.files.limits import check_limits

# More than this after the end that a header declares is audio, not padding or a tag.
SLACK_BYTES = 4096
_PLACEHOLDER_FROM = 0x7F000000


class FilePart(io.RawIOBase):
    """The bytes of a file between two offsets."""

    def __init__(self, file: BinaryIO, start: int, stop: int | None = None) -> None:
        self._file, self._start, self._at = file, start, 0
        self._size = (os.fstat(file.fileno()).st_size if stop is None else stop) - start

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._start + self._at)
        room = memoryview(buffer)[: max(0, self._size - self._at)]
        count: int = self._file.readinto(room)  # type: ignore[attr-defined]
        self._at += count
        return count

    def seek(self, position: int, whence: int = os.SEEK_SET) -> int:
        self._at = max(0, position + (0, self._at, self._size)[whence])
        return self._at


def _declared_size(file: BinaryIO, head: bytes) -> int | None:
    """The file's size according to its header, if that gives one."""
    if head[:4] == b"FORM":
        return 8 + size if 0 < (size := int.from_bytes(head[4:8])) < _PLACEHOLDER_FROM else None
    if head[:4] == b"riff":
        return size if 0 < (size := int.from_bytes(head[16:24], "little")) < 2**62 else None
    if head[:4] in (b".snd", b"dns.") and len(head) >= 24:
        order = ">" if head[:4] == b".snd" else "<"
        offset, size, _, rate, channels = struct.unpack(f"{order}5I", head[4:24])
        check_limits(channels, rate)
        return offset + size if 0 < size < _PLACEHOLDER_FROM else None
    if head[:7] == b"NIST_1A" and b"shorten" not in head:
        fields = dict(re.findall(rb"(\w+) -\w+ (\d+)", head))
        if b"sample_count" not in fields or not head[8:16].strip().isdigit():
            return None
        sizes = b"sample_count", b"channel_count", b"sample_n_bytes"
        return int(head[8:16]) + math.prod(int(fields.get(name, 1)) for name in sizes)
    at = 8
    while head[:4] == b"caff" and file.seek(at) and len(chunk := file.read(12)) == 12:
        size = int.from_bytes(chunk[4:], signed=True)
        if size < 0 or chunk[:4] == b"data":
            return None if size < 0 else max(at + 12 + size, os.fstat(file.fileno()).st_size)
        at += 12 + size
    return None


def check_length(file: BinaryIO, head: bytes) -> None:
    size, declared = os.fstat(file.fileno()).st_size, _declared_size(file, head)
    if declared is not None and declared > size + 8:
        raise ValueError(f"it is truncated: its header promises {declared} bytes and it has {size}")
    if declared is not None and declared + SLACK_BYTES < size:
        raise ValueError(f"its header is stale: it covers {declared} bytes of {size}")
    if head[:4] == b"fLaC":
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            if (second := data.find(b"fLaC\0\0\0\x22", 4)) > 0:
                raise ValueError(
                    f"it is several FLAC files joined: another starts at byte {second}"
                )


def ogg_links(file: BinaryIO) -> list[tuple[int, int]]:
    """The byte ranges of the files that were joined to make this one. Each must have its end."""
    size, links, streams = os.fstat(file.fileno()).st_size, [], set[bytes]()
    start = at = file.seek(0)
    while len(page := file.read(27)) == 27 and page[:4] == b"OggS":
        if page[5] & 2 and page[14:18] in streams:
            break
        at += 27 + page[26] + sum(file.read(page[26]))
        if at > size:
            streams.add(b"cut")
            break
        (streams.discard if page[5] & 4 else streams.add)(page[14:18])
        if not streams:
            links.append((start, at))
            start = at
        file.seek(at)
    if streams or not links or size - at > SLACK_BYTES or (page and b"OggS".startswith(page[:4])):
        raise ValueError(
            f"it is truncated or damaged: its Ogg stream stops at byte {min(at, size)} with no end"
        )
    return links
