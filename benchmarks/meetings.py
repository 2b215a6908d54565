"""``torch_bf.separate`` on meetings with real timing, whose speakers and rooms set nothing.

``python -m benchmarks.meetings DATA turns`` gives the count and the diarisation error, and any of
``SYSTEMS`` in place of ``turns`` gives its cpWER. They need ``meeteval`` and ``pyannote.metrics``,
``gss`` needs ``pb_bss``, and ``swap-voices`` needs ``resemblyzer``.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import torch
from scipy.signal import resample

import torch_bf
from benchmarks.separation import RATE, annotation, heard, with_turns
from scripts import real_timing
from torch_bf.diarisation.turns import joined_spans
from torch_bf.evaluation import words
from torch_bf.pipeline.stft import STFT

MEETINGS = range(12, 24)  # The first twelve influenced the design.
FILLED_SECONDS, COUNTED_SECONDS, DRIFT_PPM = 0.8, 2.0, 20


def filled(turns):
    return [
        (who, *span)
        for who in {turn[0] for turn in turns}
        for span in joined_spans([turn[1:3] for turn in turns if turn[0] == who], FILLED_SECONDS)
    ]


def counted(turns):
    spoken = np.bincount([turn[0] for turn in turns], [turn[2] - turn[1] for turn in turns])
    return int((spoken >= COUNTED_SECONDS).sum())


def diarisation(meetings):
    from pyannote.core import Segment, Timeline
    from pyannote.metrics.diarization import DiarizationErrorRate

    metric, right, right_of_all = DiarizationErrorRate(collar=0, skip_overlap=False), 0, 0
    for meeting in meetings:
        truth, found = filled(meeting.turns), filled(torch_bf.separate(audio(meeting), RATE)[1])
        error = metric(annotation(truth), annotation(found), uem=Timeline([Segment(0, 120)]))
        talkers = [len({turn[0] for turn in turns}) for turns in (truth, found)]
        right += counted(truth) == counted(found)
        right_of_all += talkers[0] == talkers[1]
        print(len(meeting.mixture), counted(truth), counted(found), talkers, f"{error:.1%}")
    parts = ("missed detection", "false alarm", "confusion")
    print(f"Count right in {right}, and with those who say less in {right_of_all}")
    print(f"Error {abs(metric):.1%}", {n: f"{metric[n] / metric['total']:.1%}" for n in parts})


def audio(meeting):
    return torch.from_numpy(meeting.mixture).float()


def drifting(meeting):
    """The later half of the microphones are another device's."""
    x, half = meeting.mixture.copy(), len(meeting.mixture) // 2
    longer = resample(x[half:], round(x.shape[1] * (1 + DRIFT_PPM / 1e6)), axis=1)
    x[half:] = longer[:, : x.shape[1]]
    return torch_bf.separate(torch.from_numpy(x).float(), RATE)[0]


@functools.cache
def encoder():
    from resemblyzer import VoiceEncoder

    return VoiceEncoder("cpu", verbose=False)


def resemblyzer(speech, rate):
    """Also for ``--voices benchmarks.meetings:resemblyzer``, at 16 kHz."""
    return encoder().embed_utterance((0.03 * speech / speech.std()).numpy())


def gss(meeting):
    """With the settings of gss's command, but one mixture model for the whole meeting."""
    from pb_bss.distribution import CACGMMTrainer
    from pb_bss.extraction import beamformer

    stft, turns = STFT(RATE, 1024, 256), filled(meeting.turns)
    x = torch_bf.WPE(10, 2, 3)(stft(audio(meeting))).permute(1, 0, 2).numpy()
    spans = [(who, slice(int(a * RATE / 256), int(b * RATE / 256) + 4)) for who, a, b in turns]
    active = np.zeros((len(meeting.voices) + 1, x.shape[-1]), bool)
    for who, frames in [*spans, (-1, slice(None))]:
        active[who, frames] = True
    first = np.maximum(active, 1e-10) / active.sum(0)
    masks = np.stack(
        [
            CACGMMTrainer().fit(y.T, first, iterations=10, source_activity_mask=active).predict(y.T)
            for y in x
        ]
    )
    tracks = np.zeros((len(meeting.voices), len(x), x.shape[-1]), x.dtype)
    for who, frames in spans:
        part, mask = x[..., frames].astype(complex), masks[:, who, frames]
        speech, noise = (
            beamformer.get_power_spectral_density_matrix(part, m) for m in (mask, 1 - mask)
        )
        weights = beamformer.get_mvdr_vector_souden(speech, noise, eps=1e-10)
        weights = beamformer.blind_analytic_normalization(weights, noise)
        tracks[who, :, frames] = beamformer.apply_beamforming_vector(weights, part)
    return stft.inverse(torch.from_numpy(np.nan_to_num(tracks)), meeting.mixture.shape[1])


def blind(meeting, embed=None):
    return torch_bf.separate(audio(meeting), RATE, embed=embed)[0]


SYSTEMS = {
    "separate": blind,
    "true": lambda meeting: with_turns(filled(meeting.turns), audio(meeting)),
    "true-dry": lambda meeting: with_turns(
        filled(meeting.turns), audio(meeting), wpe_delay_seconds=0.032
    ),
    "drift": drifting,
    "gss": gss,
    "swap-voices": functools.partial(blind, embed=resemblyzer),
}


def word_errors(meetings, system):
    from meeteval.wer import cp_word_error_rate

    errors = length = 0
    for meeting in meetings:
        said = [
            words.normalised(" ".join(turn.text for turn in meeting.turns if turn.talker == who))
            for who in range(len(meeting.voices))
        ]
        texts = [words.normalised(heard(track)) for track in system(meeting)]
        found = cp_word_error_rate(said, texts or [""])
        errors, length = errors + found.errors, length + found.length
        print(found.errors, found.length, len(texts), f"{errors / length:.1%}", flush=True)
    print(f"cpWER {errors / length:.1%} of {length} words")


@torch.no_grad()
def main(data, mode):
    swaps = mode.startswith("swap")
    meetings = (real_timing.meeting(data, n, True, swaps_seats=swaps) for n in MEETINGS)
    diarisation(meetings) if mode == "turns" else word_errors(meetings, SYSTEMS[mode])


if __name__ == "__main__":
    for name in sys.argv[2:]:
        main(Path(sys.argv[1]), name)
