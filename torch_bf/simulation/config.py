"""What a set of scenes is made of."""

from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from torch_bf.files.arrays import array_positions
from torch_bf.files.limits import check_among
from torch_bf.simulation.styles import STYLES

RECORDED_NOISES = ("recorded", "recorded-point")
NOISES = ("babble", "coloured", "point", "fan", "traffic", *RECORDED_NOISES)
MOST_TALKERS = 7
_LEAST = {
    "count": 1,
    "rooms": 1,
    "seed": 0,
    "sample_rate": 8000,
    "seconds": 0.5,
    "lead": 0,
    "noise_seconds": 0.1,
    "t60": 0.15,
    "distance": 0.2,
    "talkers": 1,
    "utterances": 0,
    "microphones": 1,
    "level_change": 0,
}
_MAY_BE_EMPTY = ("only_speakers", "without_speakers", "microphones")


@dataclass(frozen=True)
class SceneConfig:
    """A set of scenes. The defaults are the paper's design. Scenes take turns through each list.

    Attributes:
        speech: Folder of speech. Without one, the demo's two synthetic voices are used.
        speakers: The share of the folder's speakers to use, from a fixed shuffle of them.
        count: Scenes per RMNR. The same scenes are used at every RMNR.
        seed: Decides everything random.
        sample_rate: In Hz.
        seconds: Length of the speech or, with utterances, the longest utterance to use.
        lead: Seconds of noise alone before the speech; each scene draws one.
        noise_seconds: Length of the separate take of the noise.
        rmnr: Ratios of reverberant mixture to noise, in dB.
        talkers: Numbers of talkers.
        turns: The share of scenes in which talkers come and go, and do not all speak throughout.
        pitch: Voices are played faster or slower by up to this fraction.
        noises: Any of babble, coloured, point, fan, traffic, recorded and recorded-point.
        arrays: Each is cube, circle or line:COUNT:METRES, or a table of positions.
        rooms: How many rooms to draw.
        t60: Least and greatest reverberation time, in seconds.
        distance: Least and greatest distance of the talkers, in metres.
        responses: Folder of measured impulse responses, used in place of simulated rooms.
        only_speakers: Names of the speakers to use, in place of all.
        without_speakers: Names of speakers to leave out.
        utterances: Whole utterances per scene, said in turn, with their transcripts if the folder
            has any. 0 cuts the speech at random.
        overlap: With utterances, the share of the speaking time in which two talk at once.
        noise_folder: Folder of recorded noise, for the noises recorded and recorded-point.
        noise_kinds: The share of that folder's kinds to use, from a fixed shuffle of them.
        noise_change: The noise jumps by this many dB near the middle; each scene draws one.
        level_change: The speech's level wanders by up to this many dB.
        microphones: Use this many of the array's microphones, evenly spread, in place of all.
        styles: Of cut speech: spoken, whispered, shouted, sung or laughing; each talker draws one.
        quieter: Each talker after the first draws one, and is that many dB quieter.
    """

    speech: Path | None = None
    speakers: tuple[float, float] = (0.0, 1.0)
    count: int = 100
    seed: int = 0
    sample_rate: int = 16000
    seconds: float = 4.0
    lead: tuple[float, ...] = (0.0,)
    noise_seconds: float = 4.0
    rmnr: tuple[float, ...] = (10.0, 20.0)
    talkers: tuple[int, ...] = (2,)
    turns: float = 0.0
    pitch: float = 0.0
    noises: tuple[str, ...] = ("babble",)
    arrays: tuple[str, ...] = ("cube:5:0.04",)
    rooms: int = 10
    t60: tuple[float, float] = (0.38, 0.38)
    distance: tuple[float, float] = (1.0, 1.0)
    responses: Path | None = None
    only_speakers: tuple[str, ...] = ()
    without_speakers: tuple[str, ...] = ()
    utterances: int = 0
    overlap: float = 0.0
    noise_folder: Path | None = None
    noise_kinds: tuple[float, float] = (0.0, 1.0)
    noise_change: tuple[float, ...] = (0.0,)
    level_change: float = 0.0
    microphones: tuple[int, ...] = ()
    styles: tuple[str, ...] = ("spoken",)
    quieter: tuple[float, ...] = (0.0,)

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if isinstance(field.default, tuple)):
            object.__setattr__(self, name, tuple(getattr(self, name)))
            if not getattr(self, name) and name not in _MAY_BE_EMPTY:
                raise ValueError(f"{name} must list at least one value, found none")
        for name, bound in _LEAST.items():
            if not np.all(np.array(getattr(self, name)) >= bound):
                raise ValueError(f"{name} must be at least {bound}, found {getattr(self, name)}")
        if max(self.talkers) > MOST_TALKERS:
            raise ValueError(f"talkers must be at most {MOST_TALKERS}, found {self.talkers}")
        check_among("noises", self.noises, NOISES)
        check_among("styles", self.styles, STYLES)
        if not 0 <= self.overlap <= 0.6:
            raise ValueError(f"overlap must lie between 0 and 0.6, found {self.overlap}")
        for array in self.arrays:
            array_positions(array)
