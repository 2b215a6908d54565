"""Methods on meetings, which give one waveform for each turn."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_bf.corpus.enhance import enhance_files
from torch_bf.evaluation import methods
from torch_bf.files.recording import Recording
from torch_bf.files.turns import Turn, rttm_line
from torch_bf.files.writing import write_audio
from torch_bf.simulation.scene_sets import Case, talker_of

CLEAN, SEPARATED = "clean", "turns"
USUAL_METHODS = (CLEAN, SEPARATED)


def _cut(signal: Tensor, turn: Turn, rate: int) -> Tensor:
    return signal[round(turn.start * rate) : round(turn.end * rate)]


def clean(case: Case) -> list[Tensor]:
    """Each talker's own early sound."""
    voices = torch.from_numpy(case.signals["voices"])
    return [_cut(voices[talker_of(turn)], turn, case.sample_rate) for turn in case.turns]


def _separated(case: Case, error: float = 0.0) -> list[Tensor]:
    """Through the files that a user would have, with each boundary off by ``error`` seconds.

    What a turn then misses of the true one is silence.
    """
    mixture, rate, outputs = case.signals["mixture"], case.sample_rate, []
    shifts = error * np.random.default_rng(len(case.turns)).choice([-1, 1], (len(case.turns), 2))
    told, last = [], mixture.shape[1] / rate - 1e-3
    for turn, (early, late) in zip(case.turns, shifts.tolist(), strict=True):
        start, end = max(0, turn.start + early), min(turn.end + late, last)
        told.append(Turn("a", turn.speaker, round(start, 3), round(end, 3)))
    with tempfile.TemporaryDirectory() as name:
        audio, rttm = Path(name, "a.wav"), Path(name, "a.rttm")
        write_audio(audio, [mixture], rate, mixture.shape)
        rttm.write_text("\n".join(map(rttm_line, told)))
        results = enhance_files(audio, Path(name, "out"), rttm=rttm, reference_channel=0)
        if failed := [result.cause for result in results if result.status == "failed"]:
            raise ValueError(f"cannot separate {case.facts['id']}: {failed[0]}")
        for turn, given in zip(case.turns, told, strict=True):
            stem = f"{given.speaker}-{round(1000 * given.start):08}-"
            path = next(Path(r.output) for r in results if Path(r.output).name.startswith(stem))
            track = torch.zeros(mixture.shape[1])
            _cut(track, given, rate)[:] = torch.from_numpy(Recording(path).read()[0])
            outputs.append(_cut(track, turn, rate))
    return outputs


def run(spec: str, case: Case) -> list[Tensor]:
    """Any other method enhances the whole meeting, which is then cut."""
    name, options = methods.parse(spec)
    if name == SEPARATED and not set(options) <= {"error"}:
        raise ValueError(f"the method {spec!r} takes only the option error")
    if name in USUAL_METHODS:
        return clean(case) if name == CLEAN else _separated(case, **options)
    output = methods.first_channel(spec, case)
    return [_cut(output, turn, case.sample_rate) for turn in case.turns]
