"""The measures of one output."""

import math

import torch
from pesq import PesqError
from torch import Tensor
from torchmetrics.functional import audio as audio_metrics

from torch_bf import metrics
from torch_bf.evaluation import words
from torch_bf.simulation import speech

PESQ_RATE = 16000


def _pesq(output: Tensor, desired: Tensor, rate: int) -> float:
    found, wanted = (
        torch.from_numpy(speech.resample(s.numpy(), rate, PESQ_RATE)) for s in (output, desired)
    )
    try:
        return float(
            audio_metrics.perceptual_evaluation_speech_quality(found, wanted, PESQ_RATE, "wb")
        )
    except (PesqError, ValueError):  # It found no speech.
        return math.nan


def segmental(parts: Tensor, filtered: Tensor, rate: int) -> dict[str, float]:
    """The paper's, from the desired signal and the interference before and after the filters."""
    before, after = (
        metrics.seg_dir(p[0], p[1], parts[0], sample_rate=rate) for p in (parts, filtered)
    )
    return {
        "seg_dir_gain": float(after - before),
        "seg_ddr": float(metrics.seg_ddr(parts[0], filtered[0], sample_rate=rate)),
    }


def of_one_channel(
    output: Tensor, desired: Tensor, rate: int, text: str, recogniser: str | None
) -> dict[str, float]:
    scores = {
        "si_sdr": float(audio_metrics.scale_invariant_signal_distortion_ratio(output, desired)),
        "stoi": float(audio_metrics.short_time_objective_intelligibility(output, desired, rate)),
        "pesq": _pesq(output, desired, rate),
    }
    if recogniser is not None and text:
        scores |= words.count_errors(
            text, words.recognise(recogniser, output.numpy(), rate), recogniser
        )
    return scores
