"""Guided source separation: one talker's turn from a stretch of a meeting.

WPE removes the late reverberation, a cACGMM that is told who speaks when gives each talker's mask,
and the filter of :mod:`torch_bf.ops.recursions.guided` is fitted to each turn. That is MVDR for a
talker with one direction, and keeps more of a real one's early reflections.
"""

import torch
from torch import Tensor

from torch_bf.audio.chain import Reference
from torch_bf.audio.echo import OfflineDereverberation
from torch_bf.audio.microphones import MicrophoneCheck, best_reference
from torch_bf.audio.noise import Noise
from torch_bf.audio.presets import fast_length
from torch_bf.audio.stage import Context
from torch_bf.audio.stft import STFT, sanitised
from torch_bf.modules import CACGMM, WPE, checks
from torch_bf.ops import whole
from torch_bf.precision import product

VERSION = 2  # In the journal's keys: raise it when the outputs change.
STRETCH_SECONDS, CONTEXT_SECONDS, HOP_SECONDS = 45.0, 7.5, 0.032
# A talker may be heard this long outside a turn: boundaries are never exact, and rooms ring.
MARGIN_SECONDS = 0.1
# A microphone that is broken for more than this share of a stretch is left out of all of it.
BROKEN_SHARE = 0.03
TAPS, DELAY, ITERATIONS, ROUNDS = 6, 2, 2, 10
MU, LOADING = 2.0, 1e-6
# A shorter turn's filter is fitted to this much audio around it.
LEAST_FITTED_SECONDS = 4.0


class Separation:
    """What the turns of one stretch share.

    Args:
        waveform: ``(channel, time)``.
        rate: In Hz.
        turns: Each a speaker, with the samples at which they start and stop.
        reference: A channel, ``"auto"``, or None for all.
    """

    def __init__(
        self, waveform: Tensor, rate: int, turns: list[tuple[str, int, int]], reference: Reference
    ) -> None:
        hop, waveform = fast_length(HOP_SECONDS * rate), sanitised(waveform)
        self.stft, self._channels = STFT(rate, 4 * hop, hop), len(waveform)
        if reference == "auto":
            reference = int(best_reference(waveform, rate))
        self.reference = checks.check_reference(reference, len(waveform))
        context = Context(rate, None, Noise("online"))
        waveform = MicrophoneCheck()(waveform[None], context)
        assert context.left_out is not None
        self._broken = context.left_out[0]
        shares = (self._broken.count_nonzero(-1) / waveform.shape[-1]).tolist()
        most = max(BROKEN_SHARE, sorted(shares)[: 1 + len(shares) // 2][-1])
        self._kept = [c for c, share in enumerate(shares) if share <= most or c == self.reference]
        wpe = OfflineDereverberation(WPE(TAPS, DELAY, ITERATIONS, loading=1e-5), *self.stft.form)
        x = wpe(self.stft(waveform[:, self._kept]), context)[0]
        heard = [turn for turn in turns if turn[2] > 0 and turn[1] < waveform.shape[-1]]
        self._speakers = sorted({speaker for speaker, _, _ in heard})
        activity = torch.zeros(len(self._speakers) + 1, x.shape[-1], dtype=torch.bool)
        activity[-1], margin = True, round(MARGIN_SECONDS * rate)
        for speaker, start, stop in heard:
            activity[self._speakers.index(speaker), self._frames(start - margin, stop + margin)] = 1
        self._masks = CACGMM(iterations=ROUNDS, last_unguided=True)(x, activity.to(x.device))
        self._x, self._least_samples = x.transpose(0, 1), round(LEAST_FITTED_SECONDS * rate)

    def _frames(self, start: int, stop: int) -> slice:
        """Those that cover any of these samples."""
        return slice(max(0, start) // self.stft.hop, self.stft.frame_count(stop))

    def left_out(self, start: int, stop: int) -> list[int]:
        """For how many of these samples each microphone was not used."""
        counts = self._broken[:, start:stop].count_nonzero(-1).tolist()
        return [n if channel in self._kept else stop - start for channel, n in enumerate(counts)]

    def turn(self, speaker: str, start: int, stop: int) -> Tensor:
        """``(channel, stop − start)``, with one channel unless all were asked for."""
        reach = max(0, self._least_samples - (stop - start)) // 2
        frames = self._frames(start - reach, stop + reach)
        x, mask = self._x[..., frames], self._masks[self._speakers.index(speaker), :, frames]
        speech, noise = (whole.weighted_covariance(x, weights) for weights in (mask, 1 - mask))
        snr = whole.trace(whole.loaded_solve(noise + LOADING * speech, speech, LOADING))
        root = snr.clamp(min=1).sqrt()
        weights = whole.loaded_solve(speech + MU * root * noise, speech, LOADING) * (1 + MU / root)
        if self.reference is not None:
            weights = weights[..., self._kept.index(self.reference), None]
        y = product(weights.mH.to(x.dtype), x) if len(self._kept) > 1 else x
        first = frames.start * self.stft.hop
        output = self.stft.inverse(y.transpose(0, 1), stop - first)[:, start - first :]
        if self.reference is not None:
            return output
        spread = output.new_zeros(self._channels, stop - start)
        spread[self._kept] = output
        return spread
