"""Devices whose clocks run at slightly different rates: finding that, and undoing it.

A channel's coherence with another, times the conjugate of itself some seconds earlier, has a phase
that shows how far the two have drifted since (Gburrek et al., ICASSP 2022). Who speaks cancels.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import fold, pad

from torch_bf.ops import whole
from torch_bf.pipeline.stft import sanitised
from torch_bf.pipeline.windows import Reader, blocks_of
from torch_bf.stages import devices

LEAST_SECONDS = 15.0  # Less neither shows a drift nor suffers from it.
# Clocks wander, so each span of up to this has rates of its own. It is read in chunks.
SPAN_SECONDS, CHUNK_STEPS = 120.0, 20
FRAME_SECONDS, FRAMES_PER_STEP, HIGHEST_HZ = 0.128, 8, 3000.0
DELAYS_PER_BIN = 16
# In parts per million: the rates that are tried, and those that count as one clock's.
MOST_PPM, STEP_PPM, SAME_PPM = 250.0, 0.05, 0.6
# A drift is believed if it fits this much better than none, and so many deviations beyond chance.
BETTER, DEVIATIONS = 1.1, 12.0
NEAR_STEPS = 3  # Lags that count for the rate, but not as evidence of one.
DIRECT_SECONDS = 0.004  # What lies further from the strongest delay is the room's echoes.
SHIFT_FRAME = 512


class Drift(NamedTuple):
    """By how many samples each channel has fallen behind, ``(channel, knot)``, at ``knots``."""

    knots: list[int]
    delays: np.ndarray

    def at(self, samples: np.ndarray) -> Tensor:
        return torch.from_numpy(np.stack([np.interp(samples, self.knots, d) for d in self.delays]))

    def notes(self) -> list[str]:
        return [
            f"channel {channel}'s clock drifted by {abs(ppm):.1f} ppm, which was undone"
            for channel, ppm in enumerate(1e6 * self.delays[:, -1] / self.knots[-1])
            if self.delays[channel].any()
        ]


def _read_padded(read: Reader, start: int, stop: int) -> Tensor:
    x = sanitised(read(max(0, start), max(0, stop)))
    return pad(x, (max(0, -start), stop - max(0, start) - x.shape[1]))


def _moved(read: Reader, start: int, stop: int, offsets: list[int]) -> Tensor:
    """Each channel from that much later in the recording."""
    low = min(offsets)
    x = _read_padded(read, start + low, stop + max(offsets))
    return torch.stack([x[n, at - low :][: stop - start] for n, at in enumerate(offsets)])


def _coherences(x: Tensor, rate: int, anchor: int) -> Tensor:
    """``(channel, step, freq)``: with the anchor, times its own magnitude."""
    size = round(FRAME_SECONDS * rate)
    frames = x.float().unflatten(1, (-1, FRAMES_PER_STEP, size))
    frames = frames / frames.abs().amax((2, 3), keepdim=True).clamp(min=1e-30)
    spectra = torch.fft.rfft(frames * torch.hann_window(size, device=x.device))
    spectra = spectra[..., : round(HIGHEST_HZ * FRAME_SECONDS)]
    powers = whole.power(spectra).sum(2)
    coherence = (spectra * spectra[anchor].conj()).sum(2) / (powers * powers[anchor] + 1e-20).sqrt()
    return coherence * coherence.abs()


def _fits(coherence: Tensor, step_seconds: float, rates: Tensor) -> Tensor:
    """``(lag, rate)``: how well each explains ``(step, freq)``. Their sum is in deviations."""
    steps, bins = coherence.shape
    products = torch.fft.ifft(whole.power(torch.fft.fft(coherence, 2 * steps, 0)), dim=0)[1:steps]
    size = 1 << (DELAYS_PER_BIN * bins).bit_length()
    by_delay = torch.fft.irfft(products, size).cpu()  # (lag, delay)
    places = torch.arange(1, steps)[:, None] * rates * (1e-6 * step_seconds * size / FRAME_SECONDS)
    low, high = (by_delay.gather(1, (places.floor().long() + n) % size) for n in (0, 1))
    return torch.lerp(low, high, places % 1) / (by_delay.var(1).sum() + 1e-30).sqrt()


def _echoes(coherence: Tensor) -> Tensor:
    """Without the direct sound, whose delay also changes when another talker speaks, or one walks.
    The room's echoes are then new ones, whereas a drift moves the same echoes."""
    bins, device = coherence.shape[1], coherence.device
    by_delay = torch.fft.ifft(coherence * torch.hann_window(bins, device=device).sqrt())
    gaps = torch.arange(bins, device=device) - whole.power(by_delay).argmax(1)[:, None]
    is_echo = torch.minimum(gaps % bins, -gaps % bins) > DIRECT_SECONDS * bins / FRAME_SECONDS
    return torch.fft.fft(by_delay * is_echo)


def _rate_of(coherence: Tensor, step_seconds: float) -> float | None:
    """In parts per million. None if nothing shows it."""
    rates = torch.arange(-round(MOST_PPM / STEP_PPM), round(MOST_PPM / STEP_PPM) + 1) * STEP_PPM
    fits = _fits(_echoes(coherence), step_seconds, rates)
    total, far = fits.sum(0), fits[NEAR_STEPS:].sum(0)
    best, none = int(total.argmax()), len(rates) // 2
    # The echoes of a head that moves do not last.
    if not far[best] > DEVIATIONS:
        return None
    return float(rates[best]) if total[best] > BETTER * total[none] else 0.0


def _by_device(rates: np.ndarray) -> np.ndarray:
    """Channels of one device share a clock, so rates that are nearly equal get their median."""
    order, shared = rates.argsort(), rates.copy()
    for device in np.split(order, np.flatnonzero(np.diff(rates[order]) > SAME_PPM) + 1):
        shared[device] = np.median(rates[device]) * (np.abs(rates[device]).min() > 0)
    return shared


@torch.no_grad()
def find_drift(
    read: Reader, shape: tuple[int, int], rate: int, most_seconds: float
) -> Drift | None:
    """Against the first channel that works. Devices may also start up to ``most_seconds`` apart."""
    (channels, samples), step = shape, FRAMES_PER_STEP * round(FRAME_SECONDS * rate)
    if channels == 1 or samples < LEAST_SECONDS * rate:
        return None
    spans, anchor = blocks_of(samples, round(SPAN_SECONDS * rate), 0), None
    delays, rates, starts = [np.zeros(channels)], np.zeros(channels), np.zeros(channels, int)
    for _, start, stop, *_ in spans:
        edges = [*range(start, stop - step + 1, CHUNK_STEPS * step), stop - (stop - start) % step]
        first = _moved(read, edges[0], edges[1], (starts + delays[-1].astype(int)).tolist())[None]
        starts += devices.find_offsets(first, rate, most_seconds, anchor)[0].cpu().numpy()
        anchor = devices.first_working(first, rate) if anchor is None else anchor
        offsets = (starts + delays[-1].astype(int)).tolist()
        chunks = (_moved(read, a, b, offsets) for a, b in itertools.pairwise(edges))
        coherences = torch.cat([_coherences(chunk, rate, anchor) for chunk in chunks], 1)
        found = [0 if n == anchor else _rate_of(c, step / rate) for n, c in enumerate(coherences)]
        if found == [0] * channels and not np.any(delays):
            return None
        latest = [old if new is None else new for old, new in zip(rates, found, strict=True)]
        rates = _by_device(np.array(latest))
        delays.append(delays[-1] + 1e-6 * rates * (stop - start))
    drift = Drift([0, *(span.stop for span in spans)], np.stack(delays, 1))
    return drift if drift.delays.any() else None


def in_step(read: Reader, drift: Drift | None) -> Reader:
    """The recording on one clock. Short frames on a fixed grid are each moved by their delay."""
    if drift is None:
        return read
    hop, drifting = SHIFT_FRAME // 2, np.flatnonzero(drift.delays.any(1)).tolist()

    def resampled(start: int, stop: int) -> Tensor:
        stop = min(stop, drift.knots[-1])
        if stop <= start:
            return read(start, stop)
        firsts = hop * np.arange(start // hop - 1, (stop - 1) // hop + 1)
        delays = drift.at(firsts + hop)[drifting]
        reach = math.ceil(float(delays.abs().max())) + 1
        low = int(firsts[0]) - reach
        x = _read_padded(read, low, int(firsts[-1]) + SHIFT_FRAME + reach)
        places = (torch.from_numpy(firsts) - low + delays.round().long()).to(x.device)
        frames = x[drifting].float().unfold(1, SHIFT_FRAME, 1)
        frames = frames[torch.arange(len(drifting), device=x.device)[:, None], places]
        window = torch.hann_window(SHIFT_FRAME, device=x.device).sqrt()
        frequencies = torch.fft.rfftfreq(SHIFT_FRAME, device=x.device)
        turns = (delays - delays.round()).to(window)[..., None] * frequencies
        frames = torch.fft.irfft(torch.fft.rfft(frames * window) * (2j * math.pi * turns).exp())
        length = hop * (len(firsts) + 1)
        moved = fold((frames * window).mT, (1, length), (1, SHIFT_FRAME), stride=(1, hop))
        x[drifting, reach : reach + length] = moved[:, 0, 0].to(x.dtype)
        return x[:, start - low : stop - low]

    return resampled
