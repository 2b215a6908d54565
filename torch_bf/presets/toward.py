"""``--toward``: the talker in one direction, for an array whose positions are known."""

import math
from dataclasses import dataclass

from torch_bf.files.arrays import positions_for_directions
from torch_bf.modules import SDWMWF, WPE
from torch_bf.pipeline.stage import Stage
from torch_bf.pipeline.stft import STFT
from torch_bf.presets import parts
from torch_bf.spatial.locating import DirectionMasks
from torch_bf.stages.beamforming import Beamforming
from torch_bf.stages.dereverberation import AdaptiveDereverberation
from torch_bf.stages.microphones import MicrophoneCheck
from torch_bf.stages.toward import TowardDirection


@dataclass(frozen=True)
class Toward(parts.Checked):
    """Microphone check → WPE → find the talkers → a mask for the nearest → its filter.

    If ``causal``: a mask from each point's direction → a recursive Wiener filter.

    Attributes:
        array: The microphones' positions, as ``--array`` takes them.
        azimuth: In degrees, from the x axis toward the y axis.
        causal: Make the form that can stream.
        dereverberation: Run WPE, without which the masks blur.
        window_seconds: Long enough to hold a talker's early reflections.
        reach_degrees: A talker further off is not the one meant, who may be silent for a while.
        rounds: Of the mixture model's expectation and maximisation.
        causal_window_seconds: The stream's latency. Longer removes more of the other talkers.
        memory_seconds: The stream's time constant: shorter follows talkers, and distorts more.
    """

    array: str
    azimuth: float
    causal: bool = False
    dereverberation: bool = True
    window_seconds: float = 0.128
    reach_degrees: float = 30.0
    rounds: int = 10
    causal_window_seconds: float = 0.032
    memory_seconds: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not math.isfinite(self.azimuth):
            raise ValueError(f"the direction must be a number of degrees, found {self.azimuth}")

    def stages(self, rate: int, latency: int | None = None) -> list[Stage]:
        """@private"""
        positions = positions_for_directions(self.array).round(6).tolist()
        azimuth = self.azimuth % 360
        if self.causal:
            stft = parts.long_stft(self.causal_window_seconds, rate)
            if latency is not None and latency < stft.window:
                stft = STFT(rate, stft.window, latency=latency)
            keep = math.exp(-stft.hop / rate / self.memory_seconds)
            beamformer = SDWMWF(beta=keep, alpha=keep, loading=1e-4)
            return [Beamforming(stft, beamformer, DirectionMasks(positions, azimuth, rate))]
        stft = parts.long_stft(self.window_seconds, rate)
        return parts.present(
            MicrophoneCheck(keeps_array=True),
            self.dereverberation and AdaptiveDereverberation(stft, WPE(6, 2, 2, loading=1e-5)),
            TowardDirection(stft, positions, azimuth, self.reach_degrees, self.rounds),
        )
