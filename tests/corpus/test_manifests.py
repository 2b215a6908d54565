"""Manifests as people and toolkits write them."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from tests.commands import (
    RATE,
    command,
    durations,
    enhance,
    outputs,
    record,
    same,
    write,
)

pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.mark.parametrize(("name", "gap"), [("list.csv", ","), ("list.tsv", "\t")])
def test_an_unmatched_quote_loses_no_rows(name, gap):
    texts = ["hello", '"well he said', "and then", "goodbye"]
    write(name, f"path{gap}text", *(f"{record(f'{n}.wav')}{gap}{t}" for n, t in enumerate(texts)))
    run = enhance(name, "-o", "out")
    assert run.status == 0 and len(outputs()) == 4


def test_offset_and_duration_select_a_segment():
    rows = [{"audio_filepath": str(record(f"{n}.wav", 5)), "offset": 1.0} for n in range(2)]
    write("list.jsonl", *(json.dumps({**row, "duration": n + 1.5}) for n, row in enumerate(rows)))
    run = enhance("list.jsonl", "-o", "out")
    assert durations() == [1.5, 2.5], run.said


def test_start_and_stop_in_samples_select_a_segment():
    record("a.wav", 5)
    write("list.csv", "ID,duration,wav,start,stop", "x,1,a.wav,0,16000", "y,2,a.wav,32000,64000")
    run = enhance("list.csv", "-o", "out")
    assert durations() == [1, 2], run.said


def test_kaldi_segments_beside_wav_scp_select_segments():
    write("wav.scp", f"meeting {record('a.wav', 5)}")
    write("segments", "first meeting 0.50 1.50", "second meeting 2.00 4.00")
    run = enhance("wav.scp", "-o", "out")
    assert durations() == [1, 2], run.said


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("list.json", {"audio_filepath": "both.wav"}),
        ("list.jsonl", {"audio_filepath": ["left.wav", "right.wav"]}),
        ("list.jsonl", {"input_filepath": "both.wav"}),
    ],
    ids=["named-json", "path-per-channel", "input_filepath"],
)
def test_nemo_manifests_are_read(name, row):
    samples = sf.read(record("both.wav"), dtype="int16")[0]
    sf.write("left.wav", samples[:, 0], RATE)
    sf.write("right.wav", samples[:, 1], RATE)
    write(name, json.dumps({**row, "duration": 1.0}))
    enhance("both.wav", "-o", "want.wav")
    run = enhance(name, "-o", "out")
    assert [same(path, "want.wav") for path in outputs()] == [True], run.said


@pytest.mark.parametrize("suffix", ["jsonl", "jsonl.gz"])
@pytest.mark.parametrize("kind", ["recordings", "cuts"])
def test_lhotse_manifests_are_read(kind, suffix):
    lhotse = pytest.importorskip("lhotse")

    recording = lhotse.Recording.from_file(record("a.wav", 3))
    if kind == "cuts":
        entries = lhotse.CutSet.from_cuts([recording.to_cut().truncate(offset=0.5, duration=2)])
    else:
        entries = lhotse.RecordingSet.from_recordings([recording])
    entries.to_file(f"{kind}.{suffix}")
    run = enhance(f"{kind}.{suffix}", "-o", "out")
    assert durations() == [2 if kind == "cuts" else 3], run.said


def test_a_manifest_in_windows_1252_is_read():
    write("list.csv", "path,text", f"{record('réunion.wav')},déjà vu", encoding="cp1252")
    run = enhance("list.csv", "-o", "out")
    assert [path.name for path in outputs()] == ["réunion.wav"], run.said


def test_a_scene_manifest_with_semicolons_and_decimal_commas_is_read():
    paths = ";".join(str(record(f"{seed}.wav", 2, seed=seed)) for seed in range(4))
    header = "id;rmnr;talkers;mixture;desired;interference;noise"
    write("list.csv", header, f"a;7,5;1;{paths}")
    run = command("evaluate", "list.csv", "-o", "out", "--method", "mod-pmwf", "--jobs", "1")
    assert run.status == 0, run.said


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("path;start;end", "a.wav;0,5;2"),
        ("path;offset;duration", "a.wav;0,5;1,5"),
        ("path;start;stop", "a.wav;8000;32000"),
    ],
)
def test_a_segment_holds_the_right_samples(header, row):
    sf.write("part.wav", sf.read(record("a.wav", 3))[0][8000:32000], RATE)
    write("list.csv", header, row)
    enhance("part.wav", "-o", "want.wav")
    run = enhance("list.csv", "-o", "out")
    assert [same(path, "want.wav") for path in outputs()] == [True], run.said


@pytest.mark.parametrize("row", ["a.wav,2,1", "a.wav,soon,2", "a.wav,0.5,9.5"])
def test_an_impossible_segment_fails_alone(row):
    record("a.wav", 3)
    write("list.csv", "path,start,end", row, "a.wav,0.5,1.5")
    assert enhance("list.csv", "-o", "out").status == 1
    assert durations() == [1]


@pytest.mark.parametrize("reference", ["0", "all"])
def test_lhotse_loads_the_manifests_that_come_out(reference):
    lhotse = pytest.importorskip("lhotse")
    paths = [record(f"CH{n}.wav", 3, channels=1, seed=n) for n in range(2)]
    sources = [lhotse.AudioSource("file", [n], str(path)) for n, path in enumerate(paths)]
    recording = lhotse.Recording("talk", sources, RATE, 3 * RATE, 3.0)
    said = lhotse.SupervisionSegment("s", "talk", 1.0, 1.0, [0, 1], "déjà vu", speaker="ann")
    cut = lhotse.MultiCut("c", 0, 3.0, [0, 1], [said], recording=recording)
    lhotse.CutSet.from_cuts([cut.truncate(offset=0.5, duration=2, preserve_id=True)]).to_file(
        "cuts.jsonl.gz"
    )
    lhotse.RecordingSet.from_recordings([recording]).to_file("recordings.jsonl")
    run = enhance(
        "cuts.jsonl.gz", "recordings.jsonl", "-o", "out", "--reference-channel", reference
    )
    assert run.status == 0, run.said
    (new,), (whole,) = (
        lhotse.load_manifest(f"out/{n}") for n in ("cuts.jsonl.gz", "recordings.jsonl")
    )
    for one in (new, whole):
        lhotse.validate(one, read_data=True)
    kept = new.supervisions[0]
    assert (new.id, whole.id, kept.text, kept.speaker, kept.start) == (
        "c",
        "talk",
        "déjà vu",
        "ann",
        0.5,
    )
    assert np.array_equal(new.load_audio(), sf.read("out/c.wav", always_2d=True)[0].T)


def test_nemo_and_kaldi_manifests_come_out():
    lhotse = pytest.importorskip("lhotse")
    row = {"audio_filepath": str(record("a.wav", 3)), "offset": 1, "duration": 1.5, "text": "hi"}
    write("nemo.json", json.dumps(row))
    assert enhance("nemo.json", "-o", "nemo").status == 0
    new = json.loads(Path("nemo/nemo.json").read_text())
    assert new == {**row, "audio_filepath": str(outputs("nemo")[0].resolve()), "offset": 0}
    recording = lhotse.Recording.from_file(record("mono.wav", 3, channels=1))
    said = [
        lhotse.SupervisionSegment(f"u{n}", "mono", n, 1.0, 0, f"say {n}", speaker="ann")
        for n in (0, 1)
    ]
    lhotse.kaldi.export_to_kaldi(
        lhotse.RecordingSet.from_recordings([recording]),
        lhotse.SupervisionSet.from_segments(said),
        "data",
    )
    run = enhance("data/wav.scp", "-o", "out")
    assert run.status == 0, run.said
    recordings, supervisions, _ = lhotse.load_kaldi_data_dir("out", RATE)
    assert [(s.id, s.text, s.speaker, s.duration) for s in supervisions] == [
        (f"u{n}", f"say {n}", "ann", 1) for n in (0, 1)
    ]
    assert recordings["u1"].sources[0].source == str(Path("out/u1.wav").resolve())


def test_an_output_manifest_does_not_replace_the_input():
    write("list.jsonl", line := json.dumps({"audio_filepath": str(record("in/a.wav")), "id": "b"}))
    assert enhance("list.jsonl", "-o", ".").status == 0
    assert Path("list.jsonl").read_text().strip() == line
    assert "b.wav" in Path("enhanced-manifests/list.jsonl").read_text()
