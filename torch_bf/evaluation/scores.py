"""The measures of one output."""

import contextlib
import itertools
import math
import warnings

import numpy as np
import torch
from pesq import PesqError, pesq
from pystoi import stoi
from torch import Tensor

from torch_bf import metrics
from torch_bf.evaluation import words
from torch_bf.files.arrays import Array
from torch_bf.simulation import speech

PESQ_RATE = 16000
# The library has room for 50 utterances, and writes past it. Each takes 0.4 s or more.
PESQ_SECONDS = 20


def _pesq_edges(desired: Array) -> list[int]:
    """Pieces that are cut where the target is quietest."""
    edges, most, step = [0], PESQ_SECONDS * PESQ_RATE, PESQ_RATE // 10
    while len(desired) - edges[-1] > most:
        first = edges[-1] + most // 2
        powers = np.square(desired[first : first + most // 4]).reshape(-1, step).sum(1)
        edges.append(first + int(powers.argmin()) * step + step // 2)
    return [*edges, len(desired)]


def _pesq(output: Array, desired: Array, rate: int) -> float:
    """The mean over the pieces that hold speech, by their length."""
    found, wanted = (speech.resample(s, rate, PESQ_RATE) for s in (output, desired))
    scores, lengths = [], []
    for start, stop in itertools.pairwise(_pesq_edges(wanted)):
        clean, heard = wanted[start:stop], found[start:stop]
        with contextlib.suppress(PesqError):
            if clean.any():  # A piece that was silenced has the lowest score.
                scores.append(pesq(PESQ_RATE, clean, heard, "wb") if heard.any() else 1.0)
                lengths.append(stop - start)
    return float(np.average(scores, weights=lengths)) if scores else math.nan


def _stoi(output: Array, desired: Array, rate: int) -> float:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Not enough STFT frames")  # It would return 1e-5.
        try:
            return float(stoi(desired, output, rate))
        except (RuntimeWarning, np.exceptions.AxisError):
            return math.nan


def _unit_peak(signal: Tensor) -> Array:
    """The libraries' small constants would otherwise count in a quiet file."""
    return (signal.double() / signal.abs().max().clamp(min=1e-30)).numpy()


def segmental(parts: Tensor, filtered: Tensor, rate: int) -> dict[str, float]:
    """The paper's, from the desired signal and the interference before and after the filters."""
    before = metrics.seg_dir(parts[0], parts[1], sample_rate=rate)
    after = metrics.seg_dir(filtered[0], filtered[1], parts[0], sample_rate=rate)
    distortion = metrics.seg_ddr(parts[0], filtered[0], sample_rate=rate)
    return {"seg_dir_gain": float(after - before), "seg_ddr": float(distortion)}


def of_one_channel(
    output: Tensor,
    desired: Tensor,
    rate: int,
    text: str | None = None,
    recogniser: str | None = None,
) -> dict[str, float]:
    found, wanted = _unit_peak(output), _unit_peak(desired)
    si_sdr = metrics.si_sdr(torch.from_numpy(found), torch.from_numpy(wanted))
    scores = {
        "si_sdr": float(si_sdr) if found.any() and wanted.any() else math.nan,
        "stoi": _stoi(found, wanted, rate),
        "pesq": _pesq(found, wanted, rate),
    }
    if recogniser is not None and text:
        heard = words.recognise(recogniser, output.numpy(), rate)
        scores |= words.count_errors(text, heard, recogniser)
    return scores
