"""Find broken microphones, and choose a reference."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, max_pool1d, pad

from torch_bf.ops.whole import power
from torch_bf.pipeline.deciding import may_be_any
from torch_bf.pipeline.signal import Call, Signal, Taps
from torch_bf.pipeline.stage import Filter, FilterStage
from torch_bf.pipeline.stft import STFT
from torch_bf.spatial.levels import (
    LOW_BINS,
    along_time,
    band_levels,
    mean_where,
    per_sample,
    smoothed,
)
from torch_bf.spatial.noise_floor import running_floor
from torch_bf.stages import devices, nearest

FRAME_SECONDS, PARTS = 0.02, 5
DEAD_DB = 25.0
# A microphone hears no speech if its level varies this much less than the others', in dB².
FLAT_SHARE, LIVELY = 0.15, 3.0
# Unrelated signals reach a coherence of about 1 / frames.
COHERENCE_FRAMES, COHERENT = 25, 0.3
MUTED_DB = 30.0
LEAST_LEADING_FRAMES = 15
# The first working microphone stays the reference unless another is this much better.
BETTER_DB = 3.0


class Survey(NamedTuple):
    """Of one waveform, per frame: ``(batch, channel, time)``, and for the levels also ``band``."""

    waveform: Tensor
    levels: Tensor
    broken: Tensor
    usable: Tensor
    leads: nearest.Leads  # Summed over time.


def single_microphone(working: Tensor) -> Tensor:
    """``(batch, 1, time)``: where an array is down to one microphone.

    Such frames have no direction, and would mislead what is fitted to the others.
    """
    return (working.sum(1, keepdim=True) == 1) & (working.any(-1, True).sum(1, keepdim=True) > 1)


def first_working(working: Tensor, axis: int) -> Tensor:
    return working.to(torch.uint8).argmax(axis, keepdim=True)


def frames_with_gaps(broken: Tensor, stft: STFT, frames: int) -> Tensor:
    """The frames that cover any sample that was left out."""
    hops = pad(broken, (stft.overlap, frames * stft.hop - broken.shape[-1]))
    return hops.unflatten(-1, (-1, stft.hop)).any(-1).unfold(-1, stft.window // stft.hop, 1).any(-1)


def seldom_broken(broken: Tensor, lengths: Tensor | None, most_share: float) -> Tensor:
    """``(batch, channel)``: the microphones that are, or else the better half of those that work.

    ``broken`` marks samples, ``(batch, channel, time)``, and none in the padding.
    """
    shares = broken.count_nonzero(-1) / (broken.shape[-1] if lengths is None else lengths[:, None])
    middle = shares.sort()[0].gather(-1, (shares < 1).sum(-1, keepdim=True) // 2)
    return shares <= middle.clamp(min=most_share)


def _frames(waveform: Tensor, rate: int) -> Tensor:
    size = round(FRAME_SECONDS * rate / PARTS) * PARTS
    return pad(waveform.detach(), (0, -waveform.shape[-1] % size)).unflatten(-1, (-1, size))


def _spectra(frames: Tensor) -> Tensor:
    """``(batch, channel, time, freq)``, up to 4 kHz."""
    window = torch.hann_window(frames.shape[-1], dtype=frames.dtype, device=frames.device)
    return torch.fft.rfft(frames * window)[..., :LOW_BINS]


def _follows_a_neighbour(spectra: Tensor, lively: Tensor) -> Tensor:
    """Where a microphone's phase keeps step with a lively one's, so that it hears the same room."""
    frames, phases = spectra.shape[2], spectra[..., 1::4].sgn()
    steps = pad(phases * phases.roll(1, 1).conj(), (0, 0, 0, -frames % COHERENCE_FRAMES))
    coherence = power(steps.unflatten(2, (-1, COHERENCE_FRAMES)).mean(3)).mean(-1)
    linked = (coherence > COHERENT).repeat_interleave(COHERENCE_FRAMES, -1)[..., :frames]
    linked = along_time(max_pool1d, linked.float(), COHERENCE_FRAMES) > 0
    return (linked & lively.roll(1, 1)) | (linked & lively).roll(-1, 1)


def _mean(values: Tensor, weights: Tensor, reach: int) -> Tensor:
    total = along_time(avg_pool1d, weights.to(values.dtype), reach)
    return along_time(avg_pool1d, values * weights, reach) / total.clamp(min=1e-6)


def _upper_median(values: Tensor, counted: Tensor, axis: int) -> Tensor:
    ranked = torch.where(counted, values, -torch.inf).sort(axis, descending=True)[0]
    return ranked.gather(axis, ((counted.sum(axis, keepdim=True) - 1) // 2).clamp(min=0))


def _flat(levels: Tensor, heard: Tensor) -> Tensor:
    """Where a level stands still while the others follow speech: hum or hiss alone."""
    count = levels.shape[-1] // 4 * 4 or levels.shape[-1]
    wide = levels[..., :count].unflatten(-1, (-1, min(4, count))).mean(-1).mT
    steady = _mean(wide, heard[:, :, None], 2)
    swings = (steady - _mean(wide, heard[:, :, None], 25)).clamp(-10, 10).square().mean(2)
    overall = mean_where(swings, heard)
    flat = torch.zeros_like(heard)
    for spread, counted in ((overall, heard.any(-1, True)), (_mean(swings, heard, 40), heard)):
        typical = _upper_median(spread, counted, 1)
        flat = flat | ((typical > LIVELY) & (spread < FLAT_SHARE * typical))
    return flat


def _muted(levels: Tensor, working: Tensor) -> Tensor:
    """Where every microphone is far under the noise of the rest, for a good while."""
    heard = working.any(1)
    level = (levels.mean(-1) * working).sum(1) / working.sum(1).clamp(min=1)
    floor = running_floor(level, heard, 25)
    peak = torch.where(heard, level, -1e3).amax(-1, keepdim=True)
    live = heard & (level > peak - 2 * MUTED_DB / 1.5)
    quiet = level < _upper_median(floor, live, -1) - MUTED_DB
    lasting = along_time(max_pool1d, (~quiet & heard).to(level.dtype), 10) == 0
    return (along_time(max_pool1d, lasting.to(level.dtype), 10) > 0)[:, None]


def _speech_levels(levels: Tensor) -> Tensor:
    """``(batch, channel, time)`` over 60 ms, and at most 60 dB under the loudest channel."""
    levels = levels[..., nearest.SPEECH_BANDS].mean(-1)
    return smoothed(torch.maximum(levels, levels.amax(1, keepdim=True) - 60), 1)


def survey(waveform: Tensor, rate: int, known: nearest.Leads | None = None) -> Survey:
    """``known`` are the leads in other parts of the recording."""
    frames = _frames(waveform, rate)
    parts = frames.unflatten(-1, (PARTS, -1))
    moving = parts.amax(-1) > parts.amin(-1)
    heard, spectra = moving.any(-1), _spectra(frames)
    levels = band_levels(power(spectra))
    # A few quiet samples can round to zero, so a dropout counts only where the others are loud.
    peaks = parts.amax(-1).amax(1, keepdim=True)
    loud = peaks > 0.01 * peaks.amax((-2, -1), keepdim=True)
    dropped = (~moving & loud & moving.any(1, keepdim=True)).any(-1)
    flat = _flat(levels, heard) & heard
    if may_be_any(flat):
        flat = flat & ~_follows_a_neighbour(spectra, heard & ~flat)
    lively = heard & ~flat
    loudest = torch.where(lively[..., None], levels, -1e3).amax(1, keepdim=True)
    # In most bands. A median would do, but on CUDA it is not deterministic.
    weak = 2 * (levels < loudest - DEAD_DB).sum(-1) >= levels.shape[-1]
    weak = weak & (_mean(weak.to(levels.dtype), heard, 3) > 0.5)
    broken = (dropped | flat | weak | ~heard) & lively.any(1, keepdim=True)
    speech = _speech_levels(levels)
    active = heard & (speech > mean_where(speech, heard.any(1, True)) + nearest.ACTIVE_DB)
    leads = nearest.Leads.of(speech, active).total().pooled(known)
    # A talker's own microphone is quiet while another talker speaks.
    broken = broken & ~broken.all(1, keepdim=True) & ~leads.apart(LEAST_LEADING_FRAMES).any(2)
    usable = heard & ~broken & ~_muted(levels, heard & ~broken)
    return Survey(waveform, levels, broken, usable, leads)


def best_reference(waveform: Tensor, rate: int) -> tuple[Tensor, Survey | None]:
    """Of the microphones that work longest, the one whose loud parts stand furthest above its
    quiet ones. The result has the waveform's leading axes."""
    leading = waveform.shape[:-2]
    if waveform.shape[-1] == 0:
        return torch.zeros(leading, dtype=torch.int64, device=waveform.device), None
    batch = waveform if waveform.ndim == 3 else waveform.reshape(-1, *waveform.shape[-2:])
    found = survey(batch, rate)
    levels, usable = found.levels, found.usable
    counts = usable.sum(-1, keepdim=True)
    whole, bands = counts[..., 0] >= 0.98 * counts.amax(1), levels.mT
    places = torch.arange(bands.shape[-1], device=counts.device) + 0.5
    rank = places / counts[..., None].clamp(min=1)

    def snr(ranked_by: Tensor) -> Tensor:
        ranked = bands.gather(-1, torch.where(usable[:, :, None], ranked_by, torch.inf).argsort())
        quiet = mean_where(ranked, rank < 0.25)[..., 0]
        loud = mean_where(ranked, (rank > 0.75) & (rank < 1))[..., 0]
        return torch.where(whole, (loud - quiet).mean(-1), -torch.inf)

    # A talker is loud at every microphone, and a crackle at one. So the array must agree on when.
    relative = bands - mean_where(bands, usable[:, :, None])
    own, shared = snr(bands), snr(-_upper_median(-relative, usable[:, :, None], 1))
    first = first_working(whole, -1)
    better = own > own.gather(-1, first) + BETTER_DB
    better = better & (shared > shared.gather(-1, first) + BETTER_DB / 2)
    best = torch.where(better, own, -torch.inf).argmax(-1, keepdim=True)
    # A first microphone that crackles is not kept either.
    crackles = shared.amax(-1, keepdim=True) > shared.gather(-1, first) + 1.5 * BETTER_DB
    first = torch.where(crackles, shared.argmax(-1, keepdim=True), first)
    return torch.where(better.any(-1, keepdim=True), best, first).reshape(leading), found


def _mixing_gains(found: Survey, apart: Tensor, samples: int, rate: int) -> Tensor:
    """For each sample. A microphone opens a frame early and closes a frame late."""
    gains = along_time(max_pool1d, found.leads.mixing_gains(_speech_levels(found.levels), apart), 1)
    size = _frames(gains[..., :0], rate).shape[-1]
    return interpolate(gains, scale_factor=size, mode="linear")[..., :samples]


class MicrophoneCheck(FilterStage):
    """Silences microphones while they are broken, and all of them in muted stretches.

    The stages after it leave digital silence out of their estimates. With ``mends``, it also
    removes corrupt samples and silences copies of another channel. Then, for an automatic
    reference, talkers who have microphones of their own are mixed from those into that one
    channel, unless it ``keeps_array``.
    """

    causal = False

    def __init__(
        self, mends: bool = True, most_offset_seconds: float = 5.0, keeps_array: bool = False
    ) -> None:
        super().__init__()
        self.mends, self.most_offset_seconds = mends, most_offset_seconds
        self.keeps_array = keeps_array

    def fit(self, signal: Signal, state: Any, call: Call) -> tuple[Filter, Any]:
        x, found, rate, taps = signal.audio, call.survey, call.sample_rate, Taps()
        if x.shape[-1] < 2:
            return lambda other: other, None
        x = devices.without_clicks(x, rate) if self.mends else x
        anchor = call.reference if isinstance(call.reference, int) else None
        offsets = devices.find_offsets(x, rate, self.most_offset_seconds, anchor)
        x = devices.shifted(x, offsets) if self.most_offset_seconds else x
        if found is None or found.waveform is not x:
            found = survey(x, rate, call.leads)
        broken, usable, gains = found.broken, found.usable, None
        if self.mends:
            originals, copy_gains = devices.find_originals(x, call.reference)
            distance = torch.arange(x.shape[1], device=x.device) - originals
            is_copy = (distance != 0)[..., None]
            broken, usable = broken | is_copy, usable & ~is_copy
            apart = found.leads.apart(LEAST_LEADING_FRAMES)
            mixes = isinstance(call.reference, Tensor) and not self.keeps_array
            is_own = apart.any(2)[..., 0] & mixes
            taps = Taps(originals, copy_gains, torch.stack([offsets, distance, is_own.long()], -1))
            if mixes and may_be_any(is_own):
                gains = _mixing_gains(found, apart, x.shape[-1], rate)
                is_mixed = is_own.any(1)[:, None, None]
                slot = torch.as_tensor(call.reference)[:, None, None]
                is_other = torch.arange(x.shape[1], device=x.device)[:, None] != slot
                broken = torch.where(is_mixed, is_other, broken)
        size = _frames(x[..., :0], rate).shape[-1]
        broken, usable = (per_sample(flags, size, x.shape[-1]) for flags in (broken, usable))

        def mended(other: Signal) -> Signal:
            audio = (x if other is signal else devices.shifted(other.audio, offsets)) * usable
            if gains is not None:
                mix = (audio * gains).sum(-2, keepdim=True)
                audio = torch.where(is_mixed, mix * ~is_other, audio)
            return Signal(audio, audio, None, call.without_padding(broken), taps)

        return mended, None


def with_copies(audio: Tensor, taps: Taps) -> Tensor:
    """All channels, with those that were copies made from their originals again."""
    if taps.originals is None or taps.gains is None:
        return audio
    return audio.gather(-2, taps.originals[..., None].expand(audio.shape)) * taps.gains[..., None]
