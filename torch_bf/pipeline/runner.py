"""The one runner, for whole files, blocks, streams and export. A whole file is one final chunk."""

import itertools
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from torch_bf.pipeline.framing import Analyser, Synthesiser
from torch_bf.pipeline.signal import Call, Signal
from torch_bf.pipeline.stage import Stage, looks_ahead
from torch_bf.pipeline.stft import STFT


def run(steps: Sequence[Any], signal: Any, states: Any, call: Call) -> tuple[Any, list[Any]]:
    """The first states are None, as is the signal after a chunk too short to give any output."""
    states = [None] * len(steps) if states is None else list(states)
    for index, step in enumerate(steps):
        signal, states[index] = step._step(signal, states[index], call)
    return signal, states


def once(steps: Sequence[Any], x: Tensor, call: Call, apply_to: Tensor | None = None) -> Signal:
    """On a whole signal."""
    other = None if apply_to is None else Signal(apply_to, apply_to)
    return run(steps, Signal(x, x, other), None, call)[0]


class Framing:
    """What a stream keeps of an STFT between chunks: the audio's part, then the mixture's."""

    def __init__(self, stft: STFT, signal: Signal, reuse: bool) -> None:
        self.analysers = Analyser(stft, signal.audio, reuse), Analyser(stft, signal.mixture)
        self.synthesisers = Synthesiser(stft, signal.audio), Synthesiser(stft, signal.audio)
        self.received = self.returned = 0


class Pass:
    """Neighbouring stages that share one STFT, or that all take waveforms."""

    def __init__(self, stages: list[Stage], first: bool, last: bool, causal: bool) -> None:
        self.stages, self.stft, self.first, self.last = stages, stages[0].stft, first, last
        self._narrows = not first and (causal or self.stft is not None)
        self._selects = last and not any(stage.separates for stage in stages)

    def _entering(self, signal: Signal, call: Call) -> Signal:
        """Once the audio is down to the reference, so is the mixture."""
        audio, mixture, other = signal[:3]
        if self._narrows and audio.shape[-2] == 1:
            mixture = call.at_reference(mixture)
        if not self.first and call.lengths is not None:
            mixture_is_audio, audio = mixture is audio, call.without_padding(audio)
            mixture = audio if mixture_is_audio else mixture
        return Signal(audio, mixture, other and self._entering(other, call), *signal[3:])

    def _step(self, signal: Any, state: Any, call: Call) -> tuple[Signal | None, Any]:
        if signal is not None and not self.first:
            signal = self._entering(signal, call)
        framing, states = state or (None, None)
        if self.stft is not None and call.streaming:
            return self._chunk(self.stft, signal, framing, states, call)
        if self.stft is not None:
            spectra = _analysed(self.stft, signal)
            found, states = run(self.stages, spectra, None, call)
            return self._synthesised(self.stft, signal, spectra, found, call), None
        if signal is None or (call.streaming and not signal.audio.shape[-1]):
            return None, state
        signal, states = run(self.stages, signal, states, call)
        return self._leaving(signal, call), (None, states)

    def _leaving(self, signal: Signal, call: Call) -> Signal:
        """The last pass returns the result alone, at the reference."""
        if not self.last:
            return signal
        audio = (signal.apply_to or signal).audio
        selected = call.at_reference(audio) if self._selects else audio
        return Signal(selected, audio, None, *signal[3:])

    def _synthesised(
        self, stft: STFT, waveforms: Any, spectra: Any, found: Signal, call: Call
    ) -> Signal:
        samples, found = waveforms.audio.shape[-1], self._leaving(found, call)
        kept = self.last or found.mixture is spectra.mixture
        mixture = waveforms.mixture if kept else stft.inverse(found.mixture, samples)
        other = found.apply_to and self._synthesised(
            stft, waveforms.apply_to, spectra.apply_to, found.apply_to, call
        )
        return Signal(stft.inverse(found.audio, samples), mixture, other, *found[3:])

    def _chunk(
        self, stft: STFT, signal: Any, framing: Any, states: Any, call: Call
    ) -> tuple[Signal | None, Any]:
        if signal is None and (framing is None or not call.final):
            return None, (framing, states)
        if framing is None:
            framing = Framing(stft, signal, all(stage._borrows for stage in self.stages))
        if call.final:
            x, mixture = signal[:2] if signal else (one.nothing() for one in framing.analysers)
            total = framing.received + x.shape[-1]
            x, mixture = (pad(part, (0, stft.tail_padding(total))) for part in (x, mixture))
        else:
            x, mixture = signal[0], signal[1]
            framing.received += x.shape[-1]
        x = framing.analysers[0](x)
        mixture = x if self.first else framing.analysers[1](mixture)
        if x is None:
            return None, (framing, states)
        found, states = run(self.stages, Signal(x, mixture), states, call)
        y = framing.synthesisers[0](call.at_reference(found[0]) if self._selects else found[0])
        mixture = y if self.last else framing.synthesisers[1](found.mixture)
        if call.final:
            y, mixture = (part[..., : total - framing.returned] for part in (y, mixture))
        framing.returned += y.shape[-1]
        return Signal(y, mixture), (framing, states)


def _analysed(stft: STFT, signal: Signal) -> Signal:
    audio: Tensor = stft(signal.audio)
    mixture = audio if signal.mixture is signal.audio else stft(signal.mixture)
    return Signal(audio, mixture, signal.apply_to and _analysed(stft, signal.apply_to), *signal[3:])


def passes_of(stages: Sequence[Stage]) -> list[Pass]:
    causal = not any(map(looks_ahead, stages))
    by_stft = itertools.groupby(stages, key=lambda s: None if s.stft is None else s.stft.key)
    groups = [[*group] for _, group in by_stft]
    return [Pass(group, n == 0, n == len(groups) - 1, causal) for n, group in enumerate(groups)]
