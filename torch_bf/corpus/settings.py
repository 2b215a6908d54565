"""What a run over a corpus does, as each of its processes is told."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torch_bf.choice import EnhancerChoice
from torch_bf.files.limits import Samples
from torch_bf.presets import Meeting

# From what reads each clip, the longest first, and the sample rate, to each one's words.
Transcriber = Callable[[Sequence[Callable[[], Samples]], int], list[str]]


@dataclass(frozen=True)
class Separating:
    speakers: int | None = None
    per_turn: bool = False
    positions: list[list[float]] | None = None
    voices: str | None = None
    transcriber: Transcriber | None = None
    # The identities of the files that may never be replaced.
    read: frozenset[object] = field(default=frozenset(), repr=False)


@dataclass(frozen=True)
class WorkSettings:
    choice: EnhancerChoice
    noise_mode: str
    channels: Sequence[int] | None
    subtype: str | None
    batch_seconds: float | None
    chunk_seconds: float
    meeting: Meeting = Meeting()
    separating: Separating | None = None
