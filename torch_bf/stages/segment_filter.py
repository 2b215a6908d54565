"""The ``offline`` preset's spatial filter, which sees a whole block of a recording at once."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bf.modules import segments
from torch_bf.modules.settings import Configurable, Value
from torch_bf.ops.transforms import recomputed
from torch_bf.ops.whole import huge, power
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage, with_taps
from torch_bf.pipeline.stft import STFT
from torch_bf.spatial.levels import per_sample, silent_frames
from torch_bf.stages.microphones import (
    first_working,
    frames_with_gaps,
    single_microphone,
    with_copies,
)


def _sounding(waveform: Tensor, size: int) -> Tensor:
    """``(batch, 1, time)``: false in the blocks of ``size`` samples that are digital silence."""
    samples = waveform.shape[-1]
    peaks = pad(waveform.detach().abs().amax(1, keepdim=True), (0, -samples % size))
    return per_sample(peaks.unflatten(-1, (-1, size)).amax(-1) > 0, size, samples)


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


def _per_frame(flags: Tensor) -> Tensor:
    return flags.repeat_interleave(segments.SEGMENT_FRAMES, -1)


def _picked(signal: Tensor, columns: Tensor, stft: STFT) -> Tensor:
    """A waveform's channel ``columns[batch, segment, 0]`` in each segment."""
    index = columns[:, None].expand(-1, -1, -1, segments.SEGMENT_FRAMES * stft.hop).flatten(-2)
    index = index[..., stft.window // 2 :][..., : signal.shape[-1]]
    return signal.gather(-2, index.expand(*signal.shape[:-2], -1, -1))


class _Segments:
    """What the rounds share: one signal's spectrogram, and what is known of its microphones."""

    def __init__(self, signal: Signal, slow: SegmentFilter, stft: STFT, call: Call, hop: int):
        self.stft, self._backend = stft, slow.backend
        self.spectrogram = x = padded_spectrogram(stft, signal.audio)
        levels, self._settings = power(x), slow(x)
        if signal.broken is None:
            silent = silent_frames(levels)
        else:
            silent = frames_with_gaps(signal.broken, stft, x.shape[-1])
        self.working = segments.working_channels(silent)
        self.lead = first_working(self.working, -1)
        self._single = _per_frame(single_microphone(self.working.mT))
        self._level = levels.mT.sum(1).mT * ~self._single
        self._mixture_power = self.power_of(signal.taps.heard)
        # A long window would leak into a mute, and the next stage take that for the noise's level.
        self._sounding = call.without_padding(_sounding(signal.mixture, hop))

    def power_of(self, waveform: Any) -> Tensor:
        return power(padded_spectrogram(self.stft, waveform))[:, 0]

    def weights(self, speech_power: Tensor, columns: Tensor) -> Tensor:
        """The power is at one microphone, and ``columns`` are the output channels."""
        x, working, settings = self.spectrogram, self.working, self._settings
        heard = self._mixture_power > 1 / huge(speech_power.dtype)
        share = (speech_power / torch.where(heard, self._mixture_power, 1)).clamp(max=1)
        if x.shape[1] > 1:
            refined = segments.refined(x, self._level, share, self._backend)
            share = torch.where(self._single, share, refined)
        speech, noise = segments.masks_of(share)
        masks, mu = (speech * heard, noise * heard), settings["mu"]
        loading = settings["loading"] + segments.shrinkage(working, heard)
        return segments.weights(x, masks, working, columns, loading, mu, self._backend)

    def gain(self, speech_power: Tensor, y: Tensor) -> Tensor:
        """It turns the filter's output y down to the estimate, or by ``least_gain``."""
        passed = torch.maximum(power(y), speech_power).clamp(min=huge(speech_power.dtype) ** -0.5)
        least = self._settings["least_gain"].square()
        return torch.maximum(speech_power / passed, least).sqrt()[:, None]

    def waveform(self, y: Tensor, gain: Tensor) -> Tensor:
        return self.stft.inverse((y.mT * gain.mT).mT, self._sounding.shape[-1]) * self._sounding


class _Round(FilterStage):
    """``long`` is the filter's STFT, and ``hop`` the guide's."""

    causal = False

    def __init__(self, long: STFT, slow: SegmentFilter, hop: int) -> None:
        super().__init__()
        self.inner_stft, self.slow, self.hop = long, slow, hop


class FilteredEstimate(_Round):
    """A first round of the filter, whose output becomes the estimate of the speech."""

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        if signal.audio.shape[1] == 1:
            return with_taps(), None
        shared = _Segments(signal, self.slow, self.inner_stft, call, self.hop)
        speech_power = shared.power_of(signal.taps.speech)
        weights = recomputed(shared.weights, speech_power, shared.lead)
        y = segments.filtered(shared.spectrogram, weights)
        gain = shared.gain(speech_power, y[:, 0])
        speech = shared.waveform(y, gain)
        heard = _picked(signal.mixture, shared.lead, self.inner_stft)
        return with_taps(speech=speech, heard=heard, segments=(shared, gain)), None


class SegmentFiltering(_Round):
    """A filter with a long window for each segment, steered by the estimate of the speech."""

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        stft, taps = self.inner_stft, signal.taps
        shared, gain = taps.segments or (_Segments(signal, self.slow, stft, call, self.hop), None)
        columns, speech_power = segment_columns(shared.working, call), shared.power_of(taps.speech)
        # Without a first round, the gain needs the output at the estimate's microphone too.
        wanted = torch.cat([shared.lead, columns], -1) if gain is None else columns
        weights = recomputed(shared.weights, speech_power, wanted)
        y, first_round = segments.filtered(shared.spectrogram, weights), None
        if gain is None:
            gain, weights, y = shared.gain(speech_power, y[:, 0]), weights[..., 1:], y[:, 1:]
        else:
            assert taps.speech is not None
            first_round = torch.stack([_picked(signal.audio, shared.lead, stft), taps.speech])
            # The network runs again, and two gains cost words. But one microphone has no filter.
            gain = torch.where(_per_frame(shared.working.sum(-1) == 1)[:, None, None], gain, 1)
        taps = taps._replace(speech=None, heard=None, segments=None, first_round=first_round)

        def chosen(audio: Tensor) -> Tensor:
            automatic = isinstance(call.reference, Tensor)
            return _picked(audio, columns, stft) if automatic else call.at_reference(audio)

        def filtered(other: Signal) -> Signal:
            found = y
            if other is not signal:
                found = segments.filtered(padded_spectrogram(stft, other.audio), weights)
            parts = [shared.waveform(found, gain), chosen(other.mixture), chosen(other.audio)]
            if call.reference is None:
                parts = [with_copies(part, taps) for part in parts]
            known = taps._replace(dereverberated=parts[2])
            return other._replace(audio=parts[0], mixture=parts[1], taps=known)

        return filtered, None
