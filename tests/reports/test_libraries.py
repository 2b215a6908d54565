"""The limits of PESQ, STOI, Whisper and RTTM."""

import contextlib
import csv
import json

import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve

from tests.commands import Forked
from torch_bf.cli import main
from torch_bf.evaluation import words

RATE, WHISPER = 16000, "openai/whisper-tiny"


def speech(data, count):
    paths = sorted((data / "speech").glob("*.flac"))[:count]
    return [soundfile.read(path, dtype="float32")[0] for path in paths]


def write(path, samples):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, RATE)


def noise(shape, level):
    return level * np.random.default_rng(0).standard_normal(shape)


def scored(folder):
    with (folder / "scores.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["file"]: row for row in csv.DictReader(file)}


def run(*arguments):
    return main([str(word) for word in arguments])


def test_score_survives_a_file_with_more_utterances_than_pesq_holds(data, tmp_path):
    """pesq.h has MAXNUTTERANCES 50, and writes past its arrays beyond that."""
    everything = np.concatenate(speech(data, 14))
    for name, seconds in (("a.wav", 3), ("b.wav", 180)):
        clean = everything[: seconds * RATE]
        for folder, level in (("clean", 0), ("before", 0.01), ("after", 0.002)):
            write(tmp_path / folder / name, clean + noise(len(clean), level))
    with contextlib.chdir(tmp_path):
        done = Forked("score", "before", "after", "--targets", "clean", "-o", "out", "-q").wait()
    assert done.status == 0, f"exit status {done.status}; -11 is a segmentation fault"
    rows = scored(tmp_path / "out")
    assert [row["status"] for row in rows.values()] == ["done", "done"]
    assert float(rows["b.wav"]["si_sdr_after"]) > float(rows["b.wav"]["si_sdr_before"]) + 10


def test_whisper_hears_all_of_a_long_file(data):
    """transformers warns against chunk_length_s for Whisper. Its own long form makes 32 errors."""
    table = next((data / "train").rglob("transcripts.tsv")).read_text("utf-8").splitlines()
    texts = dict(line.split("\t") for line in table)
    ids = sorted(name for name in texts if name.startswith("3080-"))[:9]
    paths = [data / "train/speech" / f"{name}.flac" for name in ids]
    audio = np.concatenate([soundfile.read(path, dtype="float32")[0] for path in paths])
    name = f"{WHISPER}:en"
    found = words.count_errors(
        " ".join(map(texts.get, ids)), words.recognise(name, audio, RATE), name
    )
    assert found["words"] == 213
    assert found["word_errors"] <= 45


@pytest.mark.parametrize(
    ("said", "heard"),
    [
        (
            "“I don't know,” said Mr. Brown — “it's twenty.”",
            "I don't know, said Mr. Brown. It's twenty.",
        ),
        ("Mister Smith did not pay twenty pounds", "Mr. Smith didn't pay £20."),
    ],
    ids=["curly quotes", "pound sign"],
)
def test_both_texts_get_the_same_normaliser(said, heard):
    """docs/experiment.md: in English, Whisper's own normaliser is applied to both texts."""
    assert words.count_errors(said, heard, f"{WHISPER}:en")["word_errors"] == 0
    assert words.count_errors(said, heard, WHISPER)["word_errors"] == 0


def test_vowel_signs_are_part_of_a_word():
    """To Python's re, combining marks are not \\w. Three of these four Hindi words differ."""
    assert words.count_errors("किताब मेज़ पर है", "कुतुब मौज़ पर हो") == {"words": 4, "word_errors": 3}


def test_a_file_too_short_for_stoi_does_not_score_zero(data, tmp_path):
    """pystoi returns 1e-5 to say that it has under 30 frames. Here the output is the target."""
    clean = speech(data, 1)[0]
    for name, part in (("long.wav", clean[: 3 * RATE]), ("word.wav", clean[RATE : RATE + 5600])):
        write(tmp_path / "before" / name, part + noise(len(part), 0.01))
        write(tmp_path / "clean" / name, part)
    clean, out = tmp_path / "clean", tmp_path / "out"
    assert run("score", tmp_path / "before", clean, "--targets", clean, "-o", out, "-q") == 0
    found = [float(row["stoi_after"] or "nan") for row in scored(out).values()]
    assert np.nanmean(found) == pytest.approx(1, abs=1e-3)


def test_recordings_of_one_file_name_get_their_own_rttm_ids(data, tmp_path):
    """Readers of RTTM tell recordings apart by the second field alone."""
    response = soundfile.read(data / "rir/RIR_SimRoom1_near_AnglA.wav")[0][:6000, ::2]
    for day, voice in zip(("monday", "tuesday"), speech(data, 2), strict=True):
        x = fftconvolve(np.pad(voice[8000:56000], 8000)[:, None], response, axes=0)
        write(tmp_path / "in" / day / "array.wav", 0.5 * x / abs(x).max() + noise(x.shape, 1e-3))
    out = tmp_path / "out"
    assert run("separate", tmp_path / "in", "-o", out, "--turns", "-q") == 0
    ids = [path.read_text().split()[1] for path in sorted(out.rglob("*.rttm"))]
    cuts = [json.loads(line) for line in (out / "cuts.jsonl").read_text().splitlines()]
    origins = {cut["custom"]["source_recording"] for cut in cuts}
    assert (len(set(ids)), len(origins)) == (2, 2), (ids, origins)
