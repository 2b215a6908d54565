"""The ``offline`` preset's first estimate of the speech, and the network's better one."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_bf.modules import HybridMWF
from torch_bf.pipeline.deciding import may_be_any
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Filter, FilterStage, with_taps
from torch_bf.pipeline.stft import STFT
from torch_bf.spatial.levels import low_power, silent_frames
from torch_bf.spatial.noise_floor import evened
from torch_bf.stages import voice_guard
from torch_bf.stages.microphones import first_working, frames_with_gaps, single_microphone
from torch_bf.stages.post_filter import restored, run_network

MOST_CHANNELS = 8


def _reversed(x: Tensor, frames: Tensor | None) -> Tensor:
    """Each item backwards in time, with its padding still at the end."""
    if frames is None:
        return x.mT.flip(-2).mT
    index = (frames[:, None] - 1 - torch.arange(x.shape[-1], device=x.device)) % x.shape[-1]
    return x.mT.take_along_dim(index[:, None, :, None], -2).mT


def _few_channels(waveform: Tensor, gaps: Any, scm: Any) -> tuple[Tensor, Any, Any]:
    """Of a wide array, those that work longest, spread over it."""
    channels = waveform.shape[1]
    step, places = -(-channels // MOST_CHANNELS), torch.arange(channels, device=waveform.device)
    order = places % step + places / channels
    order = order if gaps is None else order + 2 * step * gaps.to(order.dtype).mean(-1)
    kept = order.expand(len(waveform), -1).argsort()[:, :MOST_CHANNELS, None]
    if scm is not None:
        scm = scm.expand(len(kept), -1, -1, -1).take_along_dim(kept[:, None], 2)
        scm = scm.take_along_dim(kept[:, None].mT, 3)
    gaps = None if gaps is None else gaps.take_along_dim(kept, 1)
    return waveform.take_along_dim(kept, 1), gaps, scm


class Guide(FilterStage):
    """A fast beamformer, run forwards and backwards in time, estimates the speech.

    The audio passes unchanged. With ``guards_voices``, the voice guard's phases are kept too.
    """

    causal = False

    def __init__(self, short: STFT, guide: HybridMWF, guards_voices: bool) -> None:
        super().__init__()
        self.inner_stft, self.guide, self.guards_voices = short, guide, guards_voices

    def _both_ways(
        self, x: Tensor, scm: Tensor | None, frames: Tensor | None, channel: Tensor
    ) -> Tensor:
        """The sum of the two runs at one channel, ``(batch, 1, time, freq)``."""
        runs = [x, _reversed(x, frames)]
        if not may_be_any(channel):  # One output costs less than all.
            ahead, back = (self.guide(run, scm, reference_channel=0)[:, None] for run in runs)
            return (ahead + _reversed(back, frames)).mT
        ahead, back = (self.guide(run, scm).mT for run in runs)
        back = back.gather(1, _reversed(channel.mT, frames).mT)
        return ahead.gather(1, channel) + _reversed(back.mT, frames).mT

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        waveform, gaps, stft = signal.audio, signal.broken, self.inner_stft
        scm = call.noise.recorded_scm(stft)
        if waveform.shape[1] > MOST_CHANNELS:
            waveform, gaps, scm = _few_channels(waveform, gaps, scm)
        x = stft(waveform)
        level = low_power(x)
        working = ~silent_frames(level.mT)
        working = working if gaps is None else working & ~frames_with_gaps(gaps, stft, x.shape[-1])
        gain = evened(level, working) if scm is None else torch.ones_like(level[:, 0, :, 0])
        even = (x.mT * (gain[:, None] * working)[..., None]).mT
        frames = None if call.lengths is None else stft.frame_count(call.lengths)
        lead = first_working(working, 1)[..., None].expand(-1, -1, -1, stft.bins)
        guided, is_single = self._both_ways(even, scm, frames, lead), single_microphone(working)
        if may_be_any(is_single):
            single = self._both_ways(even.mT.gather(1, lead).mT, None, frames, 0 * lead)
            guided = torch.where(is_single[..., None], single, guided)
        both = torch.cat([guided * (0.5 / gain[:, None, :, None]), x.mT.gather(1, lead)], 1)
        speech, heard = call.without_padding(stft.inverse(both.mT, waveform.shape[-1])).split(1, 1)
        phases = voice_guard.phase_differences(x) if self.guards_voices else None
        return with_taps(speech=speech, heard=heard, phases=phases), None


class NetworkEstimate(FilterStage):
    """A post-filter's network cleans the estimate: unlike the guide, it can tell speech from a
    noise that comes and goes. One microphone has no filter to steer, so it is passed over."""

    causal = False

    def __init__(self, short: STFT, network: nn.Module) -> None:
        super().__init__()
        self.inner_stft, self.network = short, network

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        if signal.audio.shape[1] == 1:
            return with_taps(), None
        taps: Any = signal.taps
        spectra = self.inner_stft(taps.speech), self.inner_stft(taps.heard)
        found = run_network(self.network, *spectra, None)[0]
        if taps.phases is not None:
            found = restored(found, *spectra, 1.0, taps.phases, None, False)[0]
        speech = self.inner_stft.inverse(found, signal.audio.shape[-1])
        return with_taps(speech=call.without_padding(speech)), None
