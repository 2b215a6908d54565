"""``offline``: for whole recordings."""

from dataclasses import dataclass
from typing import Any

from torch import nn

from torch_bf.modules import WPE
from torch_bf.pipeline.stage import Stage
from torch_bf.pipeline.stft import STFT
from torch_bf.presets import parts
from torch_bf.spatial.levels import NETWORK_FRAME_RATE
from torch_bf.stages.dereverberation import AdaptiveDereverberation
from torch_bf.stages.dry_mix import DryMix
from torch_bf.stages.guide import Guide, NetworkEstimate
from torch_bf.stages.microphones import MicrophoneCheck
from torch_bf.stages.post_filter import PostFilter
from torch_bf.stages.segment_filter import FilteredEstimate, SegmentFilter, SegmentFiltering
from torch_bf.storage import build_beamformer


@dataclass(frozen=True)
class Offline(parts.Checked):
    """Microphone check → WPE → guide → filter → network → filter → network → dry mix.

    Attributes:
        microphone_check: Leave out broken microphones, which would pass for a quiet direction.
        most_offset_seconds: It also undoes offsets between devices, up to this.
        dereverberation: Run WPE. It helps a recogniser most, and takes a fifth of the time.
        wpe_window_seconds: Long, so that a few taps span a room's decay.
        wpe_taps: More remove a longer tail, and need a longer recording to be fitted well.
        wpe_delay_seconds: Sound younger than this is kept, since it carries the voice.
        wpe_iterations: A third gains little.
        dry_room_falls_db: Past each, the delay grows by a hop. In 96 ms, speech falls by 11 to
            15 dB in rooms that ring for half a second, and by 20 or more in dry ones.
        warmup_seconds: The guide takes this for noise. It is short, since speech may start at once.
        recovery_seconds: The guide follows a rise in noise after one or two of these.
        filter_window_seconds: Long enough to hold a talker's early reflections.
        strength: The share of the shipped network's suppression that is applied.
        voice_guard: Overrule the shipped network where it takes a loud sound from a talker's place.
        most_dry_share: How much of the dereverberated input a clean recording gets back.
        own_error_db: Between these levels over the output, what was removed turns from noise
            into the filters' own error.
        clean_floor_db: Between these levels of its noise floor, the input comes to count as clean.
        short_clip_seconds: A clip this short may hold no pause, so little is removed from it. It
            is doubled without a network, which would put back the speech that the guide took.
    """

    microphone_check: bool = True
    most_offset_seconds: float = 5.0
    dereverberation: bool = True
    wpe_window_seconds: float = 0.064
    wpe_taps: int = 5
    wpe_delay_seconds: float = 0.032
    wpe_iterations: int = 2
    dry_room_falls_db: tuple[float, float] = (15.0, 18.0)
    warmup_seconds: float = 0.1
    recovery_seconds: float = 0.75
    filter_window_seconds: float = 0.128
    strength: float = 0.9
    voice_guard: bool = True
    most_dry_share: float = 0.85
    own_error_db: tuple[float, float] = (-8.0, -13.0)
    clean_floor_db: tuple[float, float] = (-20.0, -30.0)
    short_clip_seconds: float = 1.0

    def stages(
        self, rate: int, network: nn.Module | bool, strength: float | None, options: dict[str, Any]
    ) -> list[Stage]:
        """@private ``options`` go to the modules that have them."""
        own, strength = parts.chosen_network("offline", network, strength, self.strength)
        guards = self.voice_guard and network is True
        wpe, guide, slow = self._modules(rate, options)
        short, wpe_stft = parts.short_stft(rate), parts.long_stft(self.wpe_window_seconds, rate)
        long_hop = 2 * parts.long_stft(self.filter_window_seconds / 2, rate).hop
        long = STFT(rate, 4 * long_hop, long_hop)
        clip_seconds = self.short_clip_seconds * (2 if own is None else 1)
        clean = self.most_dry_share, self.own_error_db, self.clean_floor_db
        return parts.present(
            self.microphone_check and MicrophoneCheck(most_offset_seconds=self.most_offset_seconds),
            self.dereverberation
            and AdaptiveDereverberation(wpe_stft, wpe, True, self.dry_room_falls_db),
            Guide(short, guide, guards),
            own is not None and FilteredEstimate(long, slow, short.hop),
            own is not None and NetworkEstimate(short, own),
            SegmentFiltering(long, slow, short.hop),
            own is not None and PostFilter(short, own, strength, guards, NETWORK_FRAME_RATE),
            DryMix(short, clip_seconds, *clean),
        )

    def _modules(self, rate: int, options: dict[str, Any]) -> tuple[WPE, Any, SegmentFilter]:
        options, slow = dict(options), ("mu", "least_gain")
        learnable, backend = options.get("learnable", ()), options.get("backend", "auto")
        learnable = [learnable] if isinstance(learnable, str) else list(learnable)
        segment_filter = SegmentFilter(
            **{name: options.pop(name) for name in slow if name in options},
            learnable=[name for name in learnable if name in (*slow, "loading")],
            backend=backend,
        )
        wpe = WPE(
            self.wpe_taps,
            max(1, round(4 * self.wpe_delay_seconds / self.wpe_window_seconds)),
            self.wpe_iterations,
            loading=1e-3,
            floor=options.pop("floor", 1e-10),
            learnable=[name for name in learnable if name in ("loading", "floor")],
            backend=backend,
        )
        options["learnable"] = [name for name in learnable if name not in (*slow, "floor")]
        short = parts.short_stft(rate)
        tuned = parts.guide_settings(short, rate, self.warmup_seconds, self.recovery_seconds)
        guide = build_beamformer("HybridMWF", {**tuned, "dereverb": 0.0, **options})
        return wpe, guide, segment_filter
