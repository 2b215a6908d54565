"""What is accepted: as a recording, as a stored format's version, and as a choice."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float32]  # (channel, time)
MOST_CHANNELS = 64
SAMPLE_RATES = (1000, 384000)


class Facts(NamedTuple):
    """Of one file. ``subtype`` is libsndfile's name for its samples."""

    sample_rate: int
    channels: int
    frames: int
    subtype: str
    note: str = ""
    decoded: bool = False  # By FFmpeg's libraries, which cannot seek exactly.


def check_limits(channels: int, sample_rate: int) -> None:
    if not 1 <= channels <= MOST_CHANNELS:
        raise ValueError(f"found {channels} channels; the limits are 1 and {MOST_CHANNELS}")
    if not SAMPLE_RATES[0] <= sample_rate <= SAMPLE_RATES[1]:
        raise ValueError(
            f"found a sample rate of {sample_rate} Hz; the limits are {SAMPLE_RATES[0]} and "
            f"{SAMPLE_RATES[1]}"
        )


def check_version(where: object, found: object, newest: int) -> None:
    if str(found) not in map(str, range(1, newest + 1)):
        raise ValueError(
            f"{where} has format_version {found}, and this torch_bf reads up to version {newest}. "
            "A newer file needs a newer torch_bf."
        )


def check_among(name: str, given: Iterable[Any], known: Collection[str]) -> None:
    for value in given:
        if value not in known:
            raise ValueError(f"{name} must be one of {', '.join(known)}, found {value!r}")
