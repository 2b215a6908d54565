import csv
import shutil
from pathlib import Path

import pytest

from tests.commands import command, write

pytest.importorskip("pyroomacoustics")
pytest.importorskip("jiwer")
from torch_bf.evaluation import tables, words
from torch_bf.simulation import speech

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def test_errors_ignore_case_and_punctuation_and_are_pooled_by_word():
    first = words.count_errors("It’s here, isn't it?", "IT'S HEAR ISN'T IT NOW")
    assert first == {"words": 4, "word_errors": 2}
    rows = [{"study": "set/far", "method": "m", **n} for n in (first, words.count_errors("a", ""))]
    assert tables.summarise(rows)[0].rows == [["all", "m", "60.0"], ["far", "m", "60.0"]]


def test_a_real_recogniser_hears_clean_speech(data):
    pytest.importorskip("transformers")
    try:
        words.load(name := "facebook/wav2vec2-base-960h")
    except ValueError as error:
        pytest.skip(str(error))
    path = sorted((data / "train/speech").rglob("2033-*.*"), key=speech.duration)[4]
    heard = words.recognise(name, speech.whole_utterance(path, 22050), 22050)
    counts = words.count_errors(speech.transcripts(data / "train/speech")[path.stem], heard)
    assert counts["word_errors"] < counts["words"] / 3


def test_simulated_meetings_go_to_enhance_and_to_evaluate(monkeypatch):
    shutil.copytree(speech.CLIPS, "speech")
    write("speech/transcripts.tsv", *(f"{p.stem}\tone two" for p in Path("speech").glob("*.flac")))
    small = "--count 1 --rooms 1 --utterances 3 --t60 0.2 0.2 --arrays circle:4:0.2 --speech speech"
    assert command("simulate", "meetings", *small.split(), "-o", "set").status == 0
    assert (
        "3 done" in command("enhance", "set/mixture", "--rttm", "set/turns.rttm", "-o", "out").said
    )
    monkeypatch.setattr(words, "recognise", lambda *arguments: "one")
    monkeypatch.setattr(words, "load", lambda name: None)
    line = ["evaluate", "set", "--recogniser", "any", "--jobs", 1]
    run = command(*line, "--score", "turns", "--method", "turns,turns:error=0.25")
    assert "3 turns, 6 words" in run.said and "| 50.0 |" in run.said
    with Path("results/results.csv").open() as file:
        rows = list(csv.DictReader(file))
    mean = {
        m: sum(float(r["si_sdr"]) for r in own) / 3
        for m, own in tables.grouped(rows, "method").items()
    }
    assert mean["turns"] > mean["turns:error=0.25"] > mean["unprocessed"] + 2
    pytest.importorskip("nara_wpe")
    run = command(
        *line, "--score", "first-channel", "--method", "nara-wpe+tuned:noise=auto", "offline"
    )
    assert "| 20 | nara-wpe+tuned:noise=auto |" in run.said and "| 83.3 |" in run.said
