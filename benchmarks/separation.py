"""``torch_bf.separate`` beside true turns and AuxIVA, on speakers and noises that set nothing.

``python -m benchmarks.separation DATA count|long|alone|words|clips|hour`` needs ``meeteval`` and
``pyannote.metrics``. ``DATA`` is laid out as for the tests. ``tune`` is ``count`` on the training
speakers.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
import torch

import torch_bf
from benchmarks.corpus import measure
from torch_bf.evaluation import words
from torch_bf.files.turns import Turn
from torch_bf.pipeline.stft import STFT
from torch_bf.pipeline.worker import Worker
from torch_bf.presets import Meeting
from torch_bf.separation.guided import GuidedSeparation
from torch_bf.simulation.scene_sets import overlapped_share
from torch_bf.simulation.scenes import SceneConfig, make_scene

RATE, RECOGNISER = 16000, "facebook/wav2vec2-base-960h"
TEST_SPEAKERS = ("367", "533", "1688", "1998", "2033", "2414", "2609", "3005", "3080", "3331")


def scenes(data, count, held_out=True, **changes):
    """Half in simulated rooms and half in measured ones, on 8 and 4 microphones in turn."""
    simulated = SceneConfig(
        speech=data / "train/speech",
        **{"only_speakers" if held_out else "without_speakers": TEST_SPEAKERS},
        noise_folder=data / "train/noise",
        noise_kinds=(0.7, 1.0) if held_out else (0.0, 0.7),
        **{"seed": 51 if held_out else 61, "rooms": count, "seconds": 10, "lead": (0.5,)},
        **{"talkers": (2, 3, 4, 5), "utterances": 7, "overlap": 0.4, "noise_seconds": 0.1},
        **{"noises": ("recorded",), "arrays": ("circle:8:0.2",), "microphones": (8, 4, 4, 8, 8)},
        **{"t60": (0.2, 0.6), "distance": (0.8, 2.0)},
    )
    measured = replace(simulated, responses=data / "rir", talkers=(2, 3, 4))
    for index in range(count // 2):
        for config in (simulated, measured):
            scene = make_scene(replace(config, **changes), index)
            yield scene, torch.from_numpy(scene.mix((20, 15, 10)[index // 2 % 3])["mixture"])


def annotation(turns):
    from pyannote.core import Annotation, Segment

    found = Annotation()
    for number, (speaker, start, end) in enumerate(turns):
        found[Segment(start, end), number] = speaker
    return found


def true_turns(scene):
    return [(said.talker, said.start / RATE, said.stop / RATE) for said in scene.utterances]


def count(cases):
    from pyannote.core import Segment, Timeline
    from pyannote.metrics.diarization import DiarizationErrorRate

    metric, right, overlaps = DiarizationErrorRate(collar=0, skip_overlap=False), [], []
    for scene, x in cases:
        tracks, turns = torch_bf.separate(x, RATE)
        everything = Timeline([Segment(0, x.shape[1] / RATE)])
        error = metric(annotation(true_turns(scene)), annotation(turns), uem=everything)
        right.append(len(tracks) == len(scene.speakers))
        overlaps.append(overlapped_share(scene))
        print(scene.room.name, len(x), len(scene.speakers), len(tracks), f"{error:.1%}", flush=True)
    parts = {
        name: f"{metric[name] / metric['total']:.1%}"
        for name in ("missed detection", "false alarm", "confusion")
    }
    print(f"Count right in {sum(right)} of {len(right)}; error {abs(metric):.1%}: {parts}")
    print(f"Overlap {min(overlaps):.0%} to {max(overlaps):.0%}")


def alone(data):
    """One utterance, and then its noise with no speech. Two noises in three come from one place."""
    found, noises = [], ("recorded", "recorded-point", "fan")
    for scene, x in scenes(data, 48, talkers=(1,), utterances=1, noises=noises, seed=54):
        noise = torch.from_numpy(scene.noise).float()
        found.append([len(torch_bf.separate(audio, RATE)[0]) for audio in (x, noise)])
    for name, counts in zip(("One talker", "No speech"), np.transpose(found), strict=True):
        print(f"{name}: recordings with 0, 1, … tracks: {np.bincount(counts)}")


def with_turns(turns, x, **settings):
    turns = sorted((Turn("", str(who), a, b) for who, a, b in turns), key=lambda t: t[2:4])
    tracks = torch.zeros(1 + max(int(turn.speaker) for turn in turns), x.shape[1])
    separation = GuidedSeparation(len(x), RATE, "auto", Meeting(**settings), Worker(x.device))
    for turn, (at, audio, *_) in separation.pieces(lambda a, b: x[:, a:b], x.shape[1], turns):
        tracks[int(turn.speaker), at : at + audio.shape[1]] = audio[0]
    return tracks


def auxiva(scene, x):
    """After our WPE, in the same 128 ms windows, and told the count."""
    from pyroomacoustics.bss import auxiva

    stft, talkers = STFT(RATE, 2048, 512), min(len(x), len(scene.speakers))
    spectra = torch_bf.WPE(6, 2, 2, loading=1e-5)(stft(x)).permute(2, 1, 0).numpy()
    found = auxiva(spectra.astype(np.complex128), talkers, n_iter=30)
    return stft.inverse(torch.from_numpy(found).permute(2, 1, 0), x.shape[1]).float()


def heard(track):
    """All of a track. Its digital silence is cut, which spares the recogniser's time."""
    if not track.any():
        return ""
    edges = np.flatnonzero(np.diff(np.r_[0, track.numpy() != 0, 0])).reshape(-1, 2)
    gaps = np.flatnonzero(edges[1:, 0] - edges[:-1, 1] > RATE // 10)
    spans = zip(edges[np.r_[0, gaps + 1], 0], edges[np.r_[gaps, -1], 1], strict=True)
    return " ".join(
        words.recognise(RECOGNISER, track[a:b].numpy(), RATE) for a, b in spans if b - a > 800
    )


def word_errors(cases, systems):
    from meeteval.wer import cp_word_error_rate

    totals = {name: np.zeros(2) for name in systems}
    for scene, x in cases:
        said = [
            words.normalised(" ".join(u.text for u in scene.utterances if u.talker == who))
            for who in range(len(scene.speakers))
        ]
        for name, system in systems.items():
            texts = [words.normalised(heard(track)) for track in system(scene, x)]
            if name == "offline":  # One track holds everyone, so it is scored against all in order.
                found = cp_word_error_rate(
                    [words.normalised(" ".join(u.text for u in scene.utterances))], texts
                )
            else:
                found = cp_word_error_rate(said, texts or [""])
            totals[name] += found.errors, found.length
        print(
            {
                name: f"{errors / length:.1%} of {length:.0f}"
                for name, (errors, length) in totals.items()
            },
            flush=True,
        )


def hour(data):
    """One conversation over and over, through the command. In the hour, ten minutes are silent."""
    from pyannote.database.util import load_rttm
    from pyannote.metrics.diarization import DiarizationErrorRate

    scene, x = next(scenes(data, 2, talkers=(3,), microphones=(4,)))
    room = x[:, : RATE // 2].tile(1 + x.shape[1] // (RATE // 2))[:, : x.shape[1]]
    with tempfile.TemporaryDirectory() as folder:
        for minutes in (6, 60):
            path, truth = Path(folder, "m.wav"), []
            with soundfile.SoundFile(path, "w", RATE, len(x), "FLOAT") as file:
                while (at := file.frames / RATE) < 60 * minutes:
                    is_silent = 1200 < at < 1800
                    file.write((room if is_silent else x).T.numpy())
                    truth += [(w, at + a, at + b) for w, a, b in true_turns(scene) if not is_silent]
            seconds, peak = measure(
                "-m", "torch_bf", "separate", path, "-o", Path(folder, "out"), "-q"
            )
            found = load_rttm(Path(folder, "out/m.rttm"))["m"]
            parts = DiarizationErrorRate()(annotation(truth), found, detailed=True)
            print(
                f"{minutes} minutes: {seconds:.0f} s, {peak:.0f} MiB, {len(found.labels())} of 3 "
                f"labels, confusion {parts['confusion'] / parts['total']:.1%}"
            )


@torch.no_grad()
def main(data, mode):
    blind = {
        "separate": lambda scene, x: torch_bf.separate(x, RATE)[0],
        "true turns": lambda scene, x: with_turns(true_turns(scene), x),
    }
    if mode == "words":
        word_errors(scenes(data, 12), blind | {"WPE and AuxIVA": auxiva})
    elif mode == "hour":
        hour(data)
    elif mode == "alone":
        alone(data)
    elif mode == "clips":
        offline = torch_bf.Enhancer.from_preset("offline", RATE, reference_channel=0)
        clips = scenes(data, 24, talkers=(2,), utterances=2, seconds=8, overlap=0.4, seed=52)
        word_errors(clips, blind | {"offline": lambda scene, x: offline(x)[None]})
    elif mode == "long":
        count(scenes(data, 20, utterances=36, seed=53))
    else:
        count(scenes(data, 36, held_out=mode != "tune"))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
