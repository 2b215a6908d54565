"""The ``offline`` preset's spatial filter, which sees a whole block of a recording at once."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_bf.modules import HybridMWF, segments
from torch_bf.modules.settings import Configurable, Value
from torch_bf.ops.transforms import recomputed
from torch_bf.ops.whole import huge, power
from torch_bf.pipeline.deciding import may_be_any
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage
from torch_bf.pipeline.stft import STFT
from torch_bf.spatial.levels import low_power, silent_frames
from torch_bf.spatial.noise_floor import evened
from torch_bf.stages import voice_guard
from torch_bf.stages.microphones import single_microphone, with_copies
from torch_bf.stages.post_filter import restored, run_network

MOST_GUIDE_CHANNELS = 8


def _frames_with_gaps(left_out: Tensor | None, stft: STFT, frames: int) -> Tensor | None:
    """The frames that cover any sample that was left out."""
    if left_out is None:
        return None
    hops = pad(left_out, (stft.overlap, frames * stft.hop - left_out.shape[-1]))
    return hops.unflatten(-1, (-1, stft.hop)).any(-1).unfold(-1, stft.window // stft.hop, 1).any(-1)


def _reversed(x: Tensor, frames: Tensor | None) -> Tensor:
    """Each item backwards in time, with its padding still at the end."""
    if frames is None:
        return x.mT.flip(-2).mT
    index = (frames[:, None] - 1 - torch.arange(x.shape[-1], device=x.device)) % x.shape[-1]
    return x.mT.take_along_dim(index[:, None, :, None], -2).mT


def _sounding(waveform: Tensor, size: int) -> Tensor:
    """``(batch, 1, time)``: false in the blocks of ``size`` samples that are digital silence."""
    samples = waveform.shape[-1]
    peaks = pad(waveform.detach().abs().amax(1, keepdim=True), (0, -samples % size))
    blocks = peaks.unflatten(-1, (-1, size)).amax(-1, keepdim=True) > 0
    return blocks.expand(-1, -1, -1, size).flatten(-2)[..., :samples]


def first_working(working: Tensor, axis: int) -> Tensor:
    return working.to(torch.uint8).argmax(axis, keepdim=True)


class SegmentFilter(Configurable):
    """The settings of :mod:`torch_bf.ops.recursions.guided`'s filter, for whole recordings."""

    def __init__(
        self,
        mu: Value = 6.0,
        least_gain: Value = 0.3,
        loading: Value = 1e-5,
        learnable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        values = {"mu": mu, "least_gain": least_gain, "loading": loading}
        super().__init__(values, learnable, backend)

    def forward(self, x: Tensor) -> dict[str, Tensor]:
        """Each as ``(freq, 1)``."""
        return {name: v.expand(x.shape[-2], 1) for name, v in self._resolve(x, {}).items()}


def segment_columns(working: Tensor, call: Call) -> Tensor:
    """Each filter's output channels. Another stands in while an automatic one is broken."""
    reference, lead = call.reference, first_working(working, -1)
    if reference is None:
        return torch.arange(working.shape[-1], device=lead.device).expand(working.shape)
    if isinstance(reference, int):
        return torch.full_like(lead, reference)
    wanted = reference.view(-1, 1, 1).expand_as(lead)
    return torch.where(working.gather(-1, wanted), wanted, lead)


def padded_spectrogram(stft: STFT, x: Tensor) -> Tensor:
    """With a whole number of segments."""
    frames = stft.frame_count(x.shape[-1])
    return stft(x, frames + -frames % segments.SEGMENT_FRAMES)


def _picked(signal: Tensor, columns: Tensor, stft: STFT) -> Tensor:
    """A waveform's channel ``columns[batch, segment, 0]`` in each segment."""
    index = columns[:, None].expand(-1, -1, -1, segments.SEGMENT_FRAMES * stft.hop).flatten(-2)
    index = index[..., stft.window // 2 :][..., : signal.shape[-1]]
    return signal.gather(-2, index.expand(*signal.shape[:-2], -1, -1))


class _Fitting:
    """Segment filters for one waveform, from any estimate of its speech."""

    def __init__(self, signal: Signal, slow: SegmentFilter, stft: STFT) -> None:
        self.spectrogram, self._backend = padded_spectrogram(stft, signal.audio), slow.backend
        levels, self._settings = power(self.spectrogram), slow(self.spectrogram)
        gaps = _frames_with_gaps(signal.broken, stft, levels.shape[-1])
        self.working = segments.working_channels(silent_frames(levels) if gaps is None else gaps)
        self._single = single_microphone(self.working.mT).repeat_interleave(
            segments.SEGMENT_FRAMES, -1
        )
        self._level = levels.mT.sum(1).mT * ~self._single

    def fit_weights(self, speech_power: Tensor, mixture_power: Tensor, columns: Tensor) -> Tensor:
        """The powers are at one microphone, and ``columns`` are the output channels."""
        x, working, settings = self.spectrogram, self.working, self._settings
        heard = mixture_power > 1 / huge(mixture_power.dtype)
        share = (speech_power / torch.where(heard, mixture_power, 1)).clamp(max=1)
        if x.shape[1] > 1:
            refined = segments.refined(x, self._level, share, self._backend)
            share = torch.where(self._single, share, refined)
        speech, noise = segments.masks_of(share)
        loading = settings["loading"] + segments.shrinkage(working, heard)
        return segments.weights(
            *(x, (speech * heard, noise * heard), working, segments.neighbours(working)),
            *(columns, loading, settings["mu"], self._backend),
        )

    def gain(self, speech_power: Tensor, y: Tensor) -> Tensor:
        """It turns the filter's output y down to the estimate, or by ``least_gain``."""
        passed = torch.maximum(power(y), speech_power).clamp(min=huge(speech_power.dtype) ** -0.5)
        return torch.maximum(speech_power / passed, self._settings["least_gain"].square()).sqrt()[
            :, None
        ]


class SegmentBeamforming(FilterStage):
    """A fast guide, run forwards and backwards, steers a slow filter with a long window.

    Args:
        guide: Returns all channels, in frames of ``2 · hop`` samples.
        slow: The slow filter's settings.
        hop: The guide's.
        long_hop: The slow filter's, a quarter of its window.
        network: A post-filter's. It cleans the first result, which then steers the filter anew:
            unlike the guide, it can tell speech from a noise that comes and goes.
        guards_voices: Keep a loud voice from a talker's place, whatever the network makes of it.
    """

    causal = False

    def __init__(
        self,
        guide: HybridMWF,
        slow: SegmentFilter,
        hop: int,
        long_hop: int,
        network: nn.Module | None,
        guards_voices: bool,
    ) -> None:
        super().__init__()
        self.guards_voices = guards_voices
        self.guide, self.slow, self.network = guide, slow, network
        self.hop, self.long_hop = hop, long_hop
        self.short, self.long = STFT(1, 2 * hop, hop, root=True), STFT(1, 4 * long_hop, long_hop)

    def resolution(self, part: nn.Module) -> STFT:
        return self.long if part is self.slow else self.short

    def _both_ways(
        self, x: Tensor, scm: Tensor | None, frames: Tensor | None, channel: Tensor
    ) -> Tensor:
        """The sum of the guide's two runs at one channel, ``(batch, 1, time, freq)``."""
        runs = [x, _reversed(x, frames)]
        if not may_be_any(channel):  # One output costs less than all.
            ahead, back = (self.guide(run, scm, reference_channel=0)[:, None] for run in runs)
            return (ahead + _reversed(back, frames)).mT
        ahead, back = (self.guide(run, scm).mT for run in runs)
        back = back.gather(1, _reversed(channel.mT, frames).mT)
        return ahead.gather(1, channel) + _reversed(back.mT, frames).mT

    def _guided(self, signal: Signal, call: Call) -> tuple[Tensor, Tensor | None]:
        """The first working microphone after the guide and before it, and the guard's phases."""
        waveform, (_, channels, samples), stft = signal.audio, signal.audio.shape, self.short
        gaps, scm = signal.broken, call.noise.recorded_scm(stft)
        if channels > MOST_GUIDE_CHANNELS:
            step = -(-channels // MOST_GUIDE_CHANNELS)
            places = torch.arange(channels, device=waveform.device)
            order = places % step + places / channels
            order = order if gaps is None else order + 2 * step * gaps.to(order.dtype).mean(-1)
            kept = order.expand(len(waveform), -1).argsort()[:, :MOST_GUIDE_CHANNELS, None]
            waveform = waveform.take_along_dim(kept, 1)
            gaps = None if gaps is None else gaps.take_along_dim(kept, 1)
            if scm is not None:
                scm = scm.expand(len(kept), -1, -1, -1).take_along_dim(kept[:, None], 2)
                scm = scm.take_along_dim(kept[:, None].mT, 3)
        x = stft(waveform)
        level = low_power(x)
        working, broken = ~silent_frames(level.mT), _frames_with_gaps(gaps, stft, x.shape[-1])
        working = working if broken is None else working & ~broken
        gain = evened(level, working) if scm is None else torch.ones_like(level[:, 0, :, 0])
        even = (x.mT * (gain[:, None] * working)[..., None]).mT
        frames = None if call.lengths is None else stft.frame_count(call.lengths)
        lead = first_working(working, 1)[..., None].expand(-1, -1, -1, stft.bins)
        guided, is_single = self._both_ways(even, scm, frames, lead), single_microphone(working)
        if may_be_any(is_single):
            single = self._both_ways(even.mT.gather(1, lead).mT, None, frames, 0 * lead)
            guided = torch.where(is_single[..., None], single, guided)
        both = torch.cat([guided * (0.5 / gain[:, None, :, None]), x.mT.gather(1, lead)], 1)
        phases = voice_guard.phase_differences(x) if self.guards_voices else None
        return call.without_padding(stft.inverse(both.mT, samples)), phases

    def _cleaned(self, y: Tensor, mixture: Tensor, phases: Tensor | None) -> Tensor:
        assert self.network is not None
        spectra = self.short(y), self.short(mixture)
        found = run_network(self.network, *spectra, None)[0]
        if phases is not None:
            found = restored(found, *spectra, 1.0, phases, None, False)[0]
        return self.short.inverse(found, y.shape[-1])

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        x, stft, fitting = signal.audio, self.long, _Fitting(signal, self.slow, self.long)
        # A long window would leak into a mute, and the next stage take that for the noise's level.
        sounding = call.without_padding(_sounding(signal.mixture, self.short.hop))
        lead, columns = first_working(fitting.working, -1), segment_columns(fitting.working, call)

        def waveform(y: Tensor, gain: Tensor) -> Tensor:
            return stft.inverse((y.mT * gain.mT).mT, x.shape[-1]) * sounding

        def chosen(audio: Tensor) -> Tensor:
            automatic = isinstance(call.reference, Tensor)
            return _picked(audio, columns, stft) if automatic else call.at_reference(audio)

        (guided, phases), first_round = self._guided(signal, call), None
        speech_power, mixture_power = power(padded_spectrogram(stft, guided)).unbind(1)
        second_round = self.network is not None and x.shape[1] > 1
        wanted = lead if second_round else torch.cat([lead, columns], -1)
        weights = recomputed(fitting.fit_weights, speech_power, mixture_power, wanted)
        y = segments.filtered(fitting.spectrogram, weights)
        gain = fitting.gain(speech_power, y[:, 0])
        if second_round:
            heard = _picked(signal.mixture, lead, stft)
            speech = call.without_padding(self._cleaned(waveform(y, gain), heard, phases))
            first_round = torch.stack([_picked(x, lead, stft), speech])
            speech_power = power(padded_spectrogram(stft, speech))[:, 0]
            # The network runs again, and two gains cost words. But one microphone has no filter.
            single = (fitting.working.sum(-1) == 1).repeat_interleave(segments.SEGMENT_FRAMES, -1)
            gain = torch.where(single[:, None, None], gain, 1)
            weights = recomputed(fitting.fit_weights, speech_power, mixture_power, columns)
            y = segments.filtered(fitting.spectrogram, weights)
        else:
            weights, y = weights[..., 1:], y[:, 1:]

        def filtered(other: Signal) -> Signal:
            audio = other.audio
            found = (
                y
                if other is signal
                else segments.filtered(padded_spectrogram(stft, audio), weights)
            )
            parts = [waveform(found, gain), chosen(other.mixture), chosen(audio)]
            if call.reference is None:
                parts = [with_copies(part, signal.taps) for part in parts]
            known = other.taps._replace(
                phases=phases, first_round=first_round, dereverberated=parts[2]
            )
            return other._replace(audio=parts[0], mixture=parts[1], taps=known)

        return filtered, None
