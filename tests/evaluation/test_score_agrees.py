"""``score`` against the libraries called directly, and under changes that should not matter."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.commands import command, enhance, write
from torch_bf.evaluation import before_after, words

pytestmark = pytest.mark.usefixtures("in_tmp_path")
RATE, MEASURES = 16000, ("si_sdr", "stoi", "pesq", "dnsmos")


@pytest.fixture
def clips(data):
    """Two of each in the folders before, after and clean."""
    rng, found = np.random.default_rng(0), {}
    for name, path in zip("ab", sorted((data / "speech").glob("*.flac"))[5:], strict=False):
        clean = soundfile.read(path, frames=4 * RATE)[0]
        for folder, level in (("clean", 0), ("before", 0.02), ("after", 0.004)):
            found[folder, name] = clean + level * rng.standard_normal(len(clean))
            saved(f"{folder}/{name}.wav", found[folder, name])
    return found


def saved(path, samples):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, RATE, "FLOAT")


def scored(*arguments, status=0):
    run = command("score", *arguments, "-o", "out", "-q")
    assert run.status == status, run.said
    with open("out/scores.csv", encoding="utf-8-sig", newline="") as file:
        return [*csv.DictReader(file)]


def figures(row):
    return [float(row[f"{name}_after"]) for name in MEASURES]


def test_it_gives_what_pesq_pystoi_and_jiwer_give(clips, monkeypatch):
    pesq, pystoi, jiwer = map(pytest.importorskip, ("pesq", "pystoi", "jiwer"))
    said, heard = "the cat sat on the mat", "the cat that on mat today"
    monkeypatch.setattr(words, "_named", lambda name: (None, "en"))
    monkeypatch.setattr(words, "recognise", lambda *_: heard.upper())
    write("list.csv", "path,text", f"before/a.wav,{said}.")
    [row] = scored("list.csv", "after", "--targets", "clean", "--recogniser", "any")
    clean, after = clips["clean", "a"], clips["after", "a"]
    assert float(row["pesq_after"]) == pytest.approx(pesq.pesq(RATE, clean, after, "wb"), abs=1e-3)
    assert float(row["stoi_after"]) == pytest.approx(pystoi.stoi(clean, after, RATE), abs=1e-3)
    assert float(row["word_error_after"]) == pytest.approx(100 * jiwer.wer(said, heard), abs=1e-3)


def test_a_delay_or_a_gain_moves_no_figure(clips, in_full, monkeypatch):
    monkeypatch.setattr("torch_bf.evaluation.blind_scores.MOST_WINDOWS", 1)
    for name, (delay, gain) in enumerate([(0, 1), (0, 0.03), (771, 1), (2000, -4)]):
        saved(f"same/{name}/a.wav", clips["before", "a"])
        saved(f"t/{name}/a.wav", clips["clean", "a"])
        saved(f"moved/{name}/a.wav", gain * np.pad(clips["after", "a"], (delay, 0)))
    plain, *others = map(figures, scored("same", "moved", "--targets", "t"))
    assert others == [pytest.approx(plain, abs=0.01)] * 3


def test_a_rerun_scores_only_what_has_changed(clips, monkeypatch):
    first, fresh, row = scored("before", "after"), [], before_after.Comparison.row
    monkeypatch.setattr(before_after.Comparison, "row", lambda *a: fresh.append(a) or row(*a))
    shutil.copy("clean/b.wav", "after/b.wav")
    again = scored("before", "after")
    assert len(fresh) == 1 and again[0] == first[0] and again[1] != first[1]


def test_a_missing_or_silent_file_fails_alone(clips):
    Path("after/a.wav").unlink()
    saved("clean/b.wav", 0 * clips["clean", "b"])
    rows = scored("before", "after", "--targets", "clean", status=1)
    assert [row["status"] for row in rows] == ["failed"] * 2 and "silent" in rows[1]["cause"]


def test_espnets_lists_are_read_by_enhance_and_by_score(clips):
    write("wav.scp", "a before/a.wav after/a.wav", "b sox -M before/b.wav after/b.wav -t wav - |")
    assert enhance("wav.scp", "-o", "enhanced", "--reference-channel", 0).status == 0
    rows = scored("wav.scp", "enhanced", "--targets", "clean")
    assert [float(row["si_sdr_after"]) > float(row["si_sdr_before"]) for row in rows] == [True] * 2


def test_turns_are_scored_against_their_own_part(clips):
    saved("meeting/a.wav", np.stack([clips["before", "a"], clips["after", "a"]], 1))
    turn = {"id": "u", "recording_id": "a", "speaker": "ann", "start": 1.0, "duration": 2.5}
    write("turns.jsonl", json.dumps(turn))
    line = "--supervisions", "turns.jsonl", "--reference-channel", 0
    assert enhance("meeting", "-o", "turns", *line).status == 0
    [row] = scored("meeting", "turns", "--targets", "clean")
    clean, before = (clips[folder, "a"][RATE : 7 * RATE // 2] for folder in ("clean", "before"))
    snr = 10 * np.log10(clean.var() / (before - clean).var())
    assert float(row["si_sdr_before"]) == pytest.approx(snr, abs=0.1)


@pytest.mark.parametrize(
    ("said", "heard", "errors", "count"),
    [
        ("今日は晴れです", "今日は雨です。", 2, 7),
        ("நான் வீட்டுக்கு போகிறேன்", "நீ வீட்டில் போகிறேன்", 2, 3),
        ("Привет, Мир!", "привет мир", 0, 2),
    ],
)
def test_words_of_any_script_are_counted(said, heard, errors, count):
    pytest.importorskip("jiwer")
    assert words.count_errors(said, heard) == {"words": count, "word_errors": errors}
