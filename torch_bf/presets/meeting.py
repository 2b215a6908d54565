"""``meeting``: each talker's turns without the other talkers."""

from dataclasses import dataclass

from torch_bf.modules import CACGMM, WPE
from torch_bf.pipeline.stage import Stage
from torch_bf.presets import parts
from torch_bf.stages.dereverberation import AdaptiveDereverberation
from torch_bf.stages.microphones import MicrophoneCheck
from torch_bf.stages.turns import TurnBeamforming


@dataclass(frozen=True)
class Meeting(parts.Checked):
    """Microphone check → WPE → a mask for each talker → a filter for each turn.

    This is guided source separation (Boeddeker et al., CHiME-5 workshop, 2018).

    Attributes:
        stretch_seconds: Turns within this share their work. Memory grows with it.
        context_seconds: Heard on each side of a stretch, so that its first talker is known.
        microphone_check: Leave out broken microphones.
        most_offset_seconds: It also undoes offsets between devices, up to this.
        broken_share: A microphone that is broken for more of a stretch is left out of all of it.
        window_seconds: Long enough to hold a talker's early reflections.
        dereverberation: Run WPE, without which the masks blur.
        wpe_taps: With the window, they span a room's decay.
        wpe_delay_seconds: Sound younger than this is kept, since it carries the voice.
        wpe_iterations: A third gains little.
        rounds: Of the mixture model's expectation and maximisation.
        margin_seconds: A talker may be heard this long outside a turn: boundaries are never exact,
            and rooms ring.
        least_fitted_seconds: A shorter turn's filter is fitted to this much audio around it.
        mu: More removes more of the other talkers, and more early reflections.
        same_place: Directions that are more alike than this, from 0 to 1, are one talker's.
        least_chance: How likely a further talker must be. Less finds quieter talkers, and takes
            more noises and reflections for talkers.
        speaking_chance: A talker speaks while that is more likely than this. It is under a half,
            since a lost word costs more than a kept pause.
        longest_pause_seconds: A shorter pause does not end a turn.
        widening_seconds: Added to both ends of a turn that was found, since words start softly.
    """

    stretch_seconds: float = 45.0
    context_seconds: float = 7.5
    microphone_check: bool = True
    most_offset_seconds: float = 5.0
    broken_share: float = 0.03
    window_seconds: float = 0.128
    dereverberation: bool = True
    wpe_taps: int = 6
    wpe_delay_seconds: float = 0.064
    wpe_iterations: int = 2
    rounds: int = 5
    margin_seconds: float = 0.1
    least_fitted_seconds: float = 4.0
    mu: float = 2.0
    same_place: float = 0.5
    least_chance: float = 0.2
    speaking_chance: float = 0.35
    longest_pause_seconds: float = 0.8
    widening_seconds: float = 0.05

    def stages(self, rate: int) -> list[Stage]:
        """@private"""
        stft = parts.long_stft(self.window_seconds, rate)
        delay = max(1, round(4 * self.wpe_delay_seconds / self.window_seconds))
        wpe = WPE(self.wpe_taps, delay, self.wpe_iterations, loading=1e-5)
        masks = CACGMM(iterations=self.rounds, last_unguided=True)
        reach = self.margin_seconds, self.least_fitted_seconds
        return parts.present(
            self.microphone_check
            and MicrophoneCheck(most_offset_seconds=self.most_offset_seconds, keeps_array=True),
            self.dereverberation and AdaptiveDereverberation(stft, wpe),
            TurnBeamforming(stft, masks, *reach, self.mu, self.same_place),
        )
