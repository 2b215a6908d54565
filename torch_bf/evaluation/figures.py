"""The pictures of the demo and the report. Names are drawn as text, never as mathematics."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from torch_bf.files.arrays import Array
from torch_bf.modules import ModPMWF
from torch_bf.pipeline.noise import recorded_scm
from torch_bf.pipeline.stft import STFT
from torch_bf.simulation import acoustics, noises, rooms, speech
from torch_bf.simulation.config import SceneConfig

RANGE_DB = 65
OVER_TIME: dict[str, Any] = {"origin": "lower", "aspect": "auto"}


def _grid(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    """So many panels, in rows of that height."""
    rows = -(-count // columns)
    figure = Figure(figsize=(width, 0.4 + height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def spectrograms(signals: Mapping[str, Array], rate: int, columns: int = 1) -> Figure:
    """On one colour scale, set by the first signal."""
    figure, axes = _grid(len(signals), columns, 8 if columns == 1 else 11, 1.9)
    top = None
    for axis, (name, signal) in zip(axes, signals.items(), strict=False):
        level = 20 * STFT(rate)(torch.from_numpy(signal)).abs().clamp(min=1e-12).log10()
        top = level.max() if top is None else top
        extent = (0, len(signal) / rate, 0, rate / 2000)
        scale = {"cmap": "magma", "vmin": -RANGE_DB, "vmax": 0}
        image = axis.imshow(level - top, extent=extent, **scale, **OVER_TIME)
        axis.set_title(name, parse_math=False, fontsize=10)
        axis.set_ylabel("kHz")
    figure.supxlabel("Time (s)", fontsize=10)
    figure.colorbar(image, ax=axes, label="dB", aspect=15 * -(-len(axes) // columns))
    return figure


def histograms(changes: Mapping[str, Array]) -> Figure:
    figure, axes = _grid(len(changes), 3, 11, 2.1)
    for axis, (name, values) in zip(axes, changes.items(), strict=False):
        axis.hist(values, min(30, max(5, len(values) // 2)))
        axis.axvline(0, color="black", linewidth=0.6)
        axis.set(xlabel=f"Change in {name}", ylabel="Files")
    return figure


def bars(panels: Mapping[str, Mapping[str, Mapping[str, Array]]]) -> Figure:
    """Means with standard deviations, as in the paper, from ``panels[measure][level][method]``."""
    by_level = [values for levels in panels.values() for values in levels.values()]
    methods = [*dict.fromkeys(method for values in by_level for method in values)]
    height = 1.2 + 0.16 * len(methods) * (1 + len(next(iter(panels.values()))))
    figure = Figure(figsize=(11, height), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axis, (measure, levels) in zip(axes, panels.items(), strict=True):
        for index, (level, values) in enumerate(levels.items()):
            places = [methods.index(m) + (index + 0.5) * 0.8 / len(levels) - 0.4 for m in values]
            means, spreads = ([f(v) for v in values.values()] for f in (np.mean, np.std))
            axis.barh(places, means, 0.8 / len(levels), xerr=spreads, label=level, capsize=2)
        axis.set_xlabel(measure)
        axis.axvline(0, color="black", linewidth=0.6)
    axes[0].set_yticks(range(len(methods)), methods, parse_math=False)
    axes[0].invert_yaxis()
    axes[-1].legend()
    return figure


def directivity_over_time(seconds: float = 1.5, rate: int = 16000) -> tuple[Array, list[float]]:
    """Mod-PMWF's gain in dB, ``(degree, frame)``, while two talkers speak in turn, twice each."""
    rng, stft, count = np.random.default_rng(0), STFT(rate), round(seconds * rate)
    room = rooms.modelled_room(rng, "cube:5:0.04", 0.3, 2, rate)
    voices = list(speech.speakers(None, 0.0, 1.0).values())
    said = [(speech.utterance(rng, voices[n], count, rate), n) for n in (0, 1, 0, 1)]
    turns = [acoustics.convolve(dry, room.responses[talker]) for dry, talker in said]
    field = noises.make_noise(rng, "coloured", SceneConfig(), room, [], 8 * count)
    noise = torch.from_numpy(0.1 * field).float()
    mixture = torch.from_numpy(np.hstack(turns)).float() + noise[:, : 4 * count]
    noise_scm = recorded_scm(stft, noise[:, 4 * count :])
    weights = ModPMWF(reference_channel=0).weights(stft(mixture), noise_scm)
    hertz, angles = np.arange(stft.bins) * rate / stft.window, np.radians(np.arange(360))
    band = (hertz >= 500) & (hertz <= 4000)
    advances = room.microphones[:, :2] @ [np.cos(angles), np.sin(angles)] / acoustics.SOUND_SPEED
    waves = np.exp(2j * np.pi * hertz[band, None, None] * advances)
    powers = np.abs(weights.numpy()[band].conj() @ waves) ** 2
    return 10 * np.log10(powers.mean(0).T), room.azimuths


def directivity(seconds: float = 1.5) -> Figure:
    gains, azimuths = directivity_over_time(seconds)
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    axis = figure.subplots()
    image = axis.imshow(gains, extent=(0, 4 * seconds, 0, 360), vmin=-15, vmax=0, **OVER_TIME)
    starts = seconds * np.arange(4)
    axis.hlines(azimuths * 2, starts, starts + seconds, "red", "dashed", label="Active talker")
    axis.set(xlabel="Time (s)", ylabel="Azimuth (degrees)")
    axis.legend(loc="lower right")
    figure.colorbar(image, label="Gain, 0.5 to 4 kHz (dB)")
    return figure
