"""Directions in a file of any length: the job behind ``torch-bf locate``."""

import io

import numpy as np
import torch
from torch import Tensor

from torch_bf import directions
from torch_bf.diarisation.front_end import speech_detector
from torch_bf.files.arrays import Array, line_azimuth
from torch_bf.files.recording import Recording
from torch_bf.modules.steered import bin_frequencies, check_array
from torch_bf.ops import whole
from torch_bf.pipeline import runner
from torch_bf.pipeline.signal import Call
from torch_bf.pipeline.stft import STFT, sanitised
from torch_bf.presets.parts import long_stft
from torch_bf.spatial.levels import smoothed
from torch_bf.spatial.locating import BAND_HERTZ, Source, find_sources
from torch_bf.spatial.noise_floor import loud_points
from torch_bf.stages.microphones import MicrophoneCheck
from torch_bf.stages.toward import TooFewMicrophones, trusted_channels

WINDOW_SECONDS = 0.032
# A long file is judged by about this many excerpts.
EXCERPTS, EXCERPT_SECONDS = 120, 0.5
MOST_COLUMNS, COLUMN_SECONDS = 400, 0.15


def _excerpts(recording: Recording, most: int, seconds: float) -> list[Tensor]:
    """They tile a recording that is short enough."""
    size = round(seconds * recording.sample_rate)
    count = min(most, -(-recording.frames // size))
    last, steps = recording.frames - size, max(1, count - 1)
    starts = [max(n * size, n * last // steps) for n in range(count)]
    return [sanitised(torch.from_numpy(recording.part(at, at + size).read())) for at in starts]


def _with_sound(recording: Recording) -> list[Tensor]:
    """Excerpts from all over the parts that stand out from the noise, however sparse those are."""
    size = round(EXCERPT_SECONDS * recording.sample_rate)
    if recording.frames <= EXCERPTS * size:
        return _excerpts(recording, EXCERPTS, EXCERPT_SECONDS)
    slopes = (np.diff(np.nan_to_num(block, posinf=0, neginf=0)) for block in recording.blocks(size))
    powers = np.array([np.median(np.square(one, dtype=float).sum(1)) for one in slopes])
    floor = np.quantile(powers[powers > 0], 0.1) if powers.any() else 0
    loud = np.flatnonzero(powers >= min(2 * floor, np.sort(powers)[-EXCERPTS // 10]))
    quiet = np.argsort(np.abs(powers - floor))  # They show the floor to what follows.
    chosen = {*loud[:: -(-len(loud) // EXCERPTS)], *quiet[: min(len(loud), EXCERPTS) // 3]}
    parts = (recording.part(n * size, (n + 1) * size).read() for n in sorted(chosen))
    return [sanitised(torch.from_numpy(part)) for part in parts]


def _trusted(waveform: Tensor, positions: Array, rate: int) -> list[int]:
    """The microphones that work, are no copies, and keep the time of most others."""
    signal = runner.once([MicrophoneCheck()], waveform[None], Call(rate))
    if signal.broken is None or signal.taps.faults is None or not signal.audio.any():
        return [*range(len(waveform))]
    return trusted_channels(signal.broken[0], signal.taps.faults[0], positions)


@torch.no_grad()
def _speech_share(waveform: Tensor, stft: STFT, rate: int) -> Tensor:
    speech = speech_detector(rate).to(waveform.device)(waveform[:1].float())[0]
    return (whole.power(stft(speech)) / whole.power(stft(waveform[0]))).nan_to_num(0).clamp(max=1)


def sources_in(waveform: Tensor, positions: Array, rate: int, count: int | None) -> list[Source]:
    kept, stft = _trusted(waveform, positions, rate), long_stft(WINDOW_SECONDS, rate)
    waveform, places = waveform[kept], torch.from_numpy(positions[kept])
    return find_sources(stft(waveform), places, rate, count, _speech_share(waveform, stft, rate))


def locate(recording: Recording, positions: Array, count: int | None) -> list[Source]:
    check_array(torch.from_numpy(positions), recording.channels)
    if recording.frames == 0:
        raise ValueError(f"{recording} holds no samples")
    waveform = torch.cat(_with_sound(recording), -1)
    return sources_in(waveform, positions, recording.sample_rate, count)


def direction_of(voice: Tensor, mixture: Tensor, positions: Array, rate: int) -> Source | None:
    """Of one separated voice, ``(time,)``, if the microphones that can be trusted tell it.

    The part of each microphone that follows the voice holds no noise, however loud that is.
    """
    try:
        kept, stft = _trusted(mixture, positions, rate), long_stft(WINDOW_SECONDS, rate)
    except TooFewMicrophones:
        return None
    x, y = stft(mixture[kept]), stft(voice)
    rising = (whole.power(y) > smoothed(whole.power(y), 1).roll(2, -1)) * y
    image = (x * rising.conj()).sum(-1, keepdim=True).sgn() * y
    found = find_sources(image, torch.from_numpy(positions[kept]), rate, 1)
    return found[0] if found else None


def picture(recording: Recording, positions: Array, sources: list[Source]) -> bytes:
    """SRP-PHAT over time, as PNG."""
    from matplotlib.figure import Figure

    rate, axis = recording.sample_rate, line_azimuth(positions)
    stft = long_stft(WINDOW_SECONDS, rate)
    parts = _excerpts(recording, MOST_COLUMNS, COLUMN_SECONDS)
    x = stft(torch.nn.utils.rnn.pad_sequence([part.T for part in parts], batch_first=True).mT)
    hertz, (low, high) = bin_frequencies(x, rate), (0, 360) if axis is None else (axis, axis + 180)
    band = (hertz >= min(BAND_HERTZ[0], rate / 8)) & (hertz <= BAND_HERTZ[1])
    power = whole.power(x[:, :, band]).sum(1).transpose(0, 1)
    loud = loud_points(power.flatten(1)).view_as(power).transpose(0, 1)
    places, azimuths = torch.from_numpy(positions).float(), torch.linspace(low, high, 181)
    steering = directions.steering_vector(places, hertz[band], azimuths)
    spectra = directions.srp_phat(steering, x[:, :, band], loud)
    spectra = (spectra - spectra.mean(-1, keepdim=True)).relu() * loud.mean((1, 2))[:, None].sqrt()
    figure = Figure(figsize=(10, 4), layout="constrained")
    plot, extent = figure.subplots(), (0, recording.frames / rate, low, high)
    image = plot.imshow(spectra.T, origin="lower", aspect="auto", extent=extent, cmap="magma")
    for source in sources:
        plot.axhline(low + (source.azimuth - low) % 360, color="cyan", linewidth=0.8, linestyle=":")
    plot.set(xlabel="Time (s)", ylabel="Azimuth (degrees)", yticks=np.arange(low, high + 1, 45))
    figure.colorbar(image, label="Steered response power over its mean")
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
