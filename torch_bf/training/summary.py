"""What a run learned, in words and as a picture."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torch_bf.enhancer import Enhancer
from torch_bf.modules.settings import FORGETTING
from torch_bf.presets import curves
from torch_bf.training.task import all_settings, learned_settings

MOST_PLOTTED = 6


def setting_values(enhancer: Enhancer) -> dict[str, Any]:
    return {name: setting().tolist() for name, setting, _ in all_settings(enhancer)}


def picture(enhancer: Enhancer, before: dict[str, Any], losses: Sequence[Sequence[float]]) -> bytes:
    """The validation loss at each step, and the settings before and after, β and γ first."""
    shown = learned_settings(enhancer) or all_settings(enhancer)
    shown.sort(key=lambda one: not one[1].name.endswith(("beta", "gamma")))
    del shown[MOST_PLOTTED:]
    figure = Figure(figsize=(7, 2.4 + 1.4 * len(shown)), layout="constrained")
    first, *axes = figure.subplots(1 + len(shown), squeeze=False)[:, 0]
    first.plot(*np.reshape(losses, (-1, 2)).T, marker="o")
    first.set(xlabel="Step", ylabel="Validation (dB)")
    for axis, (name, setting, stft) in zip(axes, shown, strict=True):
        hertz = np.arange(stft.bins) * enhancer.sample_rate / stft.window
        after = np.broadcast_to(setting().detach().cpu().numpy(), hertz.shape)
        start = np.broadcast_to(before.get(name, np.nan), hertz.shape)
        axis.plot(hertz, start, "--", color="grey", label="before")
        axis.plot(hertz, after, label="after")
        wide = after.min() > 0 and after.max() > 30 * after.min()
        axis.set(ylabel=name, yscale="log" if wide else "linear")
    if axes:
        axes[0].legend()
        axes[-1].set_xlabel("Frequency (Hz)")
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


def describe_settings(enhancer: Enhancer) -> list[str]:
    def span(values: np.ndarray, unit: str = "") -> str:
        low, high = (f"{value:.4g}" for value in (values.min(), values.max()))
        return f"{low}{unit}" if low == high else f"{low} to {high}{unit}"

    lines = []
    for name, setting, stft in learned_settings(enhancer):
        if setting.offset is None or not setting.offset.any():  # Nothing that ran depends on it.
            continue
        values = setting().detach().cpu().numpy()
        line = f"  {name} = {span(values)}" + " over frequency" * (values.size > 1)
        if setting.name in FORGETTING:
            milliseconds = 1e3 * curves.time_constant(values, stft.hop / enhancer.sample_rate)
            line += f", a time constant of {span(milliseconds, ' ms')}"
        lines.append(line)
    settings = sum(setting.initial.numel() for _, setting, _ in learned_settings(enhancer))
    weights = sum(p.numel() for p in enhancer.parameters() if p.requires_grad) - settings
    return [*lines, *([f"  a network of {weights:,} weights"] if weights else [])]
