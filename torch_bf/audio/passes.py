"""A pass: neighbouring stages that share one STFT, or that all take waveforms."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from torch_bf.audio.stage import Context, Stage
from torch_bf.audio.stft import STFT, sanitised
from torch_bf.modules import checks


class Pass(NamedTuple):
    stft: STFT | None
    stages: list[Stage]


def passes_of(stages: Sequence[Stage]) -> list[Pass]:
    def form(stage: Stage) -> object:
        return None if stage.stft is None else stage.stft.form

    groups = [list(group) for _, group in itertools.groupby(stages, key=form)]
    return [Pass(group[0].stft, group) for group in groups]


def check_output(stage: Stage, x: Tensor, y: Any) -> Tensor:
    axes = 2 if x.is_complex() else 1
    fits = isinstance(y, Tensor) and y.dtype == x.dtype and y.ndim >= x.ndim
    if (
        not fits
        or y.shape[-axes:] != x.shape[-axes:]
        or y.shape[-axes - 1] not in (1, x.shape[-axes - 1])
    ):
        raise ValueError(
            f"the stage {type(stage).__name__} received {checks.describe(x)} and must return the "
            f"same, or one channel of it; found {checks.describe(y)}"
        )
    return y


def _through(stage: Stage, x: Tensor, context: Context) -> Tensor:
    before = context.apply_to
    y = check_output(stage, x, stage(x, context))
    if before is not None and context.apply_to is before:
        raise ValueError(
            f"apply_to needs each stage to filter context.apply_to; {type(stage).__name__} does not"
        )
    return y


def _spectral(stft: STFT, x: Tensor, spectrogram: Tensor, context: Context) -> Context:
    mixture = context.at_reference(context.mixture) if x.shape[-2] == 1 else context.mixture
    other = None if context.apply_to is None else stft(context.apply_to)
    return replace(context, mixture=spectrogram if mixture is x else stft(mixture), apply_to=other)


def run_whole(
    passes: list[Pass], waveform: Tensor, apply_to: Tensor | None, context: Context
) -> tuple[Tensor, Tensor | None]:
    """The output at the reference, and where microphones were left out."""
    x, samples = sanitised(waveform), waveform.shape[-1]
    apply_to = None if apply_to is None else sanitised(apply_to)
    context = replace(context, mixture=x, apply_to=apply_to, unfiltered=apply_to)
    for position, (stft, stages) in enumerate(passes):
        if position:
            x = context.without_padding(x)
            if context.apply_to is not None:
                context.apply_to = context.without_padding(context.apply_to)
        if stft is None:
            for stage in stages:
                x = _through(stage, x, context)
            continue
        y = stft(x)
        if not position and context.noise.excerpts is waveform and stages[0].estimates_noise:
            context.noise.analysed[stft.form] = y
        inner = _spectral(stft, x, y, context)
        for stage in stages:
            y = _through(stage, y, inner)
        last = position == len(passes) - 1
        if inner.apply_to is not None:
            context.apply_to = stft.inverse(inner.apply_to, samples)
        if not last or inner.apply_to is None:
            x = stft.inverse(context.at_reference(y) if last else y, samples)
    output = x if context.apply_to is None else context.apply_to
    return context.at_reference(output).to(waveform.dtype), context.left_out
