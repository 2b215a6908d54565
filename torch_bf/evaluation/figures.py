"""The pictures of the demo and the report. Names are drawn as text, never as mathematics."""

from collections.abc import Mapping

import numpy as np
import torch
from matplotlib.figure import Figure

from torch_bf.modules import ModPMWF
from torch_bf.pipeline.noise import recorded_scm
from torch_bf.pipeline.stft import STFT
from torch_bf.simulation import acoustics, noises, rooms, speech
from torch_bf.simulation.acoustics import Array
from torch_bf.simulation.config import SceneConfig

RANGE_DB = 65


def spectrograms(signals: Mapping[str, Array], rate: int, columns: int = 1) -> Figure:
    """On one colour scale, set by the first signal."""
    rows = -(-len(signals) // columns)
    figure = Figure(figsize=(8 if columns == 1 else 11, 0.4 + 1.9 * rows), layout="constrained")
    axes, top = figure.subplots(rows, columns, squeeze=False).ravel(), None
    for axis, (name, signal) in zip(axes, signals.items(), strict=False):
        level = 20 * STFT(rate)(torch.from_numpy(signal)).abs().clamp(min=1e-12).log10()
        top = level.max() if top is None else top
        extent = (0, len(signal) / rate, 0, rate / 2000)
        image = axis.imshow(
            level - top,
            origin="lower",
            aspect="auto",
            extent=extent,
            cmap="magma",
            vmin=-RANGE_DB,
            vmax=0,
        )
        axis.set_title(name, parse_math=False, fontsize=10)
        axis.set_ylabel("kHz")
    for axis in axes[len(signals) :]:
        axis.set_visible(False)
    figure.supxlabel("Time (s)", fontsize=10)
    figure.colorbar(image, ax=axes, label="dB", aspect=15 * rows)
    return figure


def histograms(changes: Mapping[str, Array]) -> Figure:
    rows = -(-len(changes) // 3)
    figure = Figure(figsize=(11, 2.2 * rows), layout="constrained")
    axes = figure.subplots(rows, 3, squeeze=False).ravel()
    for axis, (name, values) in zip(axes, changes.items(), strict=False):
        axis.hist(values, min(30, max(5, len(values) // 2)))
        axis.axvline(0, color="black", linewidth=0.6)
        axis.set(xlabel=f"Change in {name}", ylabel="Files")
    for axis in axes[len(changes) :]:
        axis.set_visible(False)
    return figure


def bars(panels: Mapping[str, Mapping[str, Mapping[str, Array]]]) -> Figure:
    """Means with standard deviations, as in the paper, from ``panels[measure][level][method]``."""
    methods = list(
        dict.fromkeys(m for levels in panels.values() for v in levels.values() for m in v)
    )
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
    turns = [
        acoustics.convolve(speech.utterance(rng, voices[n], count, rate), room.responses[n])
        for n in (0, 1, 0, 1)
    ]
    noise = torch.from_numpy(
        0.1 * noises.make_noise(rng, "coloured", SceneConfig(), room, [], 8 * count)
    ).float()
    mixture = torch.from_numpy(np.hstack(turns)).float() + noise[:, : 4 * count]
    weights = ModPMWF(reference_channel=0).weights(
        stft(mixture), recorded_scm(stft, noise[:, 4 * count :])
    )
    hertz, angles = np.arange(stft.bins) * rate / stft.window, np.radians(np.arange(360))
    band = (hertz >= 500) & (hertz <= 4000)
    advances = room.microphones[:, :2] @ [np.cos(angles), np.sin(angles)] / acoustics.SOUND_SPEED
    waves = np.exp(2j * np.pi * hertz[band, None, None] * advances)
    return 10 * np.log10(
        (np.abs(weights.numpy()[band].conj() @ waves) ** 2).mean(0).T
    ), room.azimuths


def directivity(seconds: float = 1.5) -> Figure:
    gains, azimuths = directivity_over_time(seconds)
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    axis = figure.subplots()
    image = axis.imshow(
        gains, origin="lower", aspect="auto", extent=(0, 4 * seconds, 0, 360), vmin=-15, vmax=0
    )
    starts = seconds * np.arange(4)
    axis.hlines(azimuths * 2, starts, starts + seconds, "red", "dashed", label="Active talker")
    axis.set(xlabel="Time (s)", ylabel="Azimuth (degrees)")
    axis.legend(loc="lower right")
    figure.colorbar(image, label="Gain, 0.5 to 4 kHz (dB)")
    return figure
