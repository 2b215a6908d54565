"""Directions in a file of any length: the job behind ``torch-bf locate``."""

import io

import numpy as np
import torch
from torch import Tensor

from torch_bf import directions
from torch_bf.files.arrays import Array, line_azimuth
from torch_bf.files.recording import Recording
from torch_bf.modules.locating import BAND_HERTZ, Source, find_sources
from torch_bf.modules.steered import bin_frequencies, check_array
from torch_bf.ops import whole
from torch_bf.ops.levels import loud_points
from torch_bf.pipeline.stft import sanitised
from torch_bf.presets.parts import long_stft

WINDOW_SECONDS = 0.032
# A long file is judged by this many excerpts, evenly spaced.
EXCERPTS, EXCERPT_SECONDS = 120, 0.5
MOST_COLUMNS, COLUMN_SECONDS = 400, 0.15


def _excerpts(recording: Recording, most: int, seconds: float) -> list[Tensor]:
    """They tile a recording that is short enough."""
    size = round(seconds * recording.sample_rate)
    count = min(most, -(-recording.frames // size))
    starts = [
        max(n * size, n * (recording.frames - size) // max(1, count - 1)) for n in range(count)
    ]
    return [sanitised(torch.from_numpy(recording.part(at, at + size).read())) for at in starts]


def sources_in(waveform: Tensor, positions: Array, rate: int, count: int | None) -> list[Source]:
    x = long_stft(WINDOW_SECONDS, rate)(waveform)
    return find_sources(x, torch.from_numpy(positions), rate, count, line_azimuth(positions))


def locate(recording: Recording, positions: Array, count: int | None) -> list[Source]:
    check_array(torch.from_numpy(positions), recording.channels)
    if recording.frames == 0:
        raise ValueError(f"{recording} holds no samples")
    waveform = torch.cat(_excerpts(recording, EXCERPTS, EXCERPT_SECONDS), -1)
    return sources_in(waveform, positions, recording.sample_rate, count)


def direction_of(voice: Tensor, mixture: Tensor, positions: Array, rate: int) -> float | None:
    """The azimuth of one separated voice, ``(time,)``, from the points in which it dominates."""
    stft = long_stft(WINDOW_SECONDS, rate)
    x = stft(mixture)
    level = whole.power(x).mean(0)
    x = x * (whole.power(stft(voice)) / level).nan_to_num(0).clamp(0.01, 1)
    found = find_sources(x, torch.from_numpy(positions), rate, 1, line_azimuth(positions))
    return found[0].azimuth if found else None


def picture(recording: Recording, positions: Array, sources: list[Source]) -> bytes:
    """SRP-PHAT over time, as PNG."""
    from matplotlib.figure import Figure

    rate, axis = recording.sample_rate, line_azimuth(positions)
    stft, parts = (
        long_stft(WINDOW_SECONDS, rate),
        _excerpts(recording, MOST_COLUMNS, COLUMN_SECONDS),
    )
    x = stft(torch.nn.utils.rnn.pad_sequence([part.T for part in parts], batch_first=True).mT)
    hertz, (low, high) = bin_frequencies(x, rate), (0, 360) if axis is None else (axis, axis + 180)
    band = (hertz >= min(BAND_HERTZ[0], rate / 8)) & (hertz <= BAND_HERTZ[1])
    power = whole.power(x[:, :, band]).sum(1).transpose(0, 1)
    loud = loud_points(power.flatten(1)).view_as(power).transpose(0, 1)
    steering = directions.steering_vector(
        torch.from_numpy(positions).float(), hertz[band], torch.linspace(low, high, 181)
    )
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
