"""Manifests and turns as toolkits write them, and outputs as toolkits read them."""

import json
import shutil

import numpy as np
import pytest
import soundfile

import torch_bf
from tests.commands import run, wav
from tests.scenes import RATE, hiss, jsonl, rows_of, text, write_rttm
from torch_bf import enhance_files
from torch_bf.files.turns import read_turns

lhotse = pytest.importorskip("lhotse")
AlignmentItem = lhotse.supervision.AlignmentItem
TURNS = [("ann", 0.5, 3.0), ("bob", 2.5, 3.0)]


def noise(path, seconds=6.0, channels=2):
    samples = 0.05 * np.random.default_rng(0).standard_normal((int(seconds * RATE), channels))
    soundfile.write(path, samples, RATE)
    return path


def rttm(path, recording, turns=TURNS, tail="<NA> <NA>"):
    lines = (f"SPEAKER {recording} 1 {a} {d} <NA> <NA> {who} {tail}\n" for who, a, d in turns)
    return text(path, "".join(lines))


def one_cut(tmp_path, **fields):
    recording = lhotse.Recording.from_file(wav(tmp_path / "a.wav"))
    said = lhotse.SupervisionSegment("s", "a", 1.5, 1.0, [0, 1], "hi", speaker="x", **fields)
    cuts = lhotse.CutSet.from_manifests(
        lhotse.RecordingSet.from_recordings([recording]),
        lhotse.SupervisionSet.from_segments([said]),
    )
    return said, cuts[0].truncate(offset=1.5, duration=1.0)


WORDS = {"word": [AlignmentItem("hi", 1.7, 0.3)]}


def word_starts(cut):
    return [round(one.start - cut.start, 3) for one in cut.supervisions[0].alignment["word"]]


def test_alignments_follow_a_cut_to_its_new_start(tmp_path):
    """lhotse/cut/base.py:649: an alignment's times count from the start of the recording."""
    _, cut = one_cut(tmp_path, alignment=WORDS)
    lhotse.CutSet.from_cuts([cut]).to_file(tmp_path / "cuts.jsonl")
    run(tmp_path / "cuts.jsonl", tmp_path / "out")
    [new] = lhotse.load_manifest(tmp_path / "out/cuts.jsonl")
    assert word_starts(new) == word_starts(cut) == [0.2]


def test_a_custom_recording_stays_aligned_or_is_dropped(tmp_path):
    """lhotse/custom.py:138 reads it at cut.start."""
    _, cut = one_cut(tmp_path)
    cut.target_recording = lhotse.Recording.from_file(wav(tmp_path / "clean.wav", 3, 1, seed=1))
    lhotse.CutSet.from_cuts([cut]).to_file(tmp_path / "cuts.jsonl")
    run(tmp_path / "cuts.jsonl", tmp_path / "out")
    [new] = lhotse.load_manifest(tmp_path / "out/cuts.jsonl")
    assert not new.has_custom("target_recording") or np.array_equal(
        new.load_target_recording(), cut.load_target_recording()
    )


@pytest.mark.parametrize("name", ["recordings.json", "recordings.json.gz"])
def test_lhotse_loads_a_json_manifest(name, tmp_path):
    """lhotse/serialization.py:445: .json is one JSON document, not a line each."""
    paths = [wav(tmp_path / f"{n}.wav", 0.5) for n in "ab"]
    lhotse.RecordingSet.from_recordings(map(lhotse.Recording.from_file, paths)).to_file(
        tmp_path / name
    )
    run(tmp_path / name, tmp_path / "out")
    assert len(lhotse.load_manifest(tmp_path / "out" / name)) == 2


def nemo(tmp_path, **row):
    (tmp_path / "m.json").write_text(json.dumps(row) + "\n")
    run(tmp_path / "m.json", tmp_path / "out")
    return json.loads((tmp_path / "out/m.json").read_text())


def test_nemo_target_stays_aligned_or_is_dropped(tmp_path):
    """One offset serves every signal of a row."""
    noisy, clean = wav(tmp_path / "a.wav"), wav(tmp_path / "clean.wav", 3, 1, seed=1)
    row = nemo(
        tmp_path, input_filepath=str(noisy), target_filepath=str(clean), offset=1.5, duration=1.0
    )
    if "target_filepath" in row:
        found = soundfile.read(row["target_filepath"], RATE, round(row["offset"] * RATE))[0]
        assert np.array_equal(found, soundfile.read(clean, RATE, round(1.5 * RATE))[0])


def test_nemo_relative_paths_still_resolve(tmp_path):
    wav(tmp_path / "a.wav", 0.5), wav(tmp_path / "clean.wav", 0.5, 1)
    row = nemo(tmp_path, input_filepath="a.wav", target_filepath="clean.wav", duration=0.5)
    assert (tmp_path / "out" / row["target_filepath"]).exists()


def test_nemo_channel_selector_is_not_left_on_a_mono_output(tmp_path):
    """NeMo asserts that a mono input has the selector [0], or none."""
    wav(tmp_path / "a.wav", 0.5, 3)
    row = nemo(tmp_path, input_filepath="a.wav", duration=0.5, input_channel_selector=[1, 2])
    assert row.get("input_channel_selector") in (None, [0])


def test_nemo_rows_are_cut_by_offset_alone(tmp_path):
    """start_time and end_time are metadata to NeMo: here, where the clip lay in its session."""
    wav(tmp_path / "a.wav", 3)
    row = nemo(tmp_path, audio_filepath="a.wav", duration=3.0, start_time=0.4, end_time=3.4)
    assert row["duration"] == 3.0


def kaldi(folder, names):
    folder.mkdir()
    for name, line in (("wav.scp", "{0} {1}"), ("utt2spk", "{0} s"), ("text", "{0} hi")):
        lines = [line.format(n, wav(folder / f"{n}.wav", 0.5)) for n in names]
        (folder / name).write_text("\n".join(lines) + "\n")
    return folder / "wav.scp"


def test_two_kaldi_folders_give_sorted_unique_tables(tmp_path):
    """utils/validate_data_dir.sh: every table is sorted, with unique keys."""
    run([kaldi(tmp_path / "x", ["s-2"]), kaldi(tmp_path / "y", ["s-1"])], tmp_path / "out")
    keys = {
        name: [line.split()[0] for line in (tmp_path / "out" / name).read_text().splitlines()]
        for name in ("wav.scp", "spk2utt")
    }
    assert keys == {"wav.scp": ["s-1", "s-2"], "spk2utt": ["s"]}


def test_a_second_meeting_keeps_the_first_in_the_manifest(tmp_path, caplog):
    for name in "ab":
        turns = rttm(tmp_path / f"{name}.rttm", name)
        enhance_files(noise(tmp_path / f"{name}.wav"), tmp_path / "o", rttm=turns)
    ids = [row["id"] for path in (tmp_path / "o").rglob("cuts*.jsonl") for row in rows_of(path)]
    assert len(ids) == 4


def test_train_and_test_manifests_are_not_merged(tmp_path):
    manifests = []
    for part in ("train", "test"):
        row = {"audio_filepath": str(noise(tmp_path / f"{part}.wav", 1)), "text": part}
        manifests.append(jsonl(tmp_path / part / "manifest.json", [row]))
    enhance_files(manifests, tmp_path / "o")
    texts = [[row["text"] for row in rows_of(path)] for path in (tmp_path / "o").rglob("*.json")]
    assert sorted(texts) == [["test"], ["train"]]


@pytest.mark.parametrize("tail", ["0.93 <NA>", "<NA>"], ids=["confidence", "nine-fields"])
def test_speakers_with_spaces_are_not_merged(tmp_path, tail):
    turns = rttm(tmp_path / "m.rttm", "m", [("Speaker 1", 0.5, 3), ("Speaker 2", 2.5, 3)], tail)
    results = enhance_files(noise(tmp_path / "m.wav"), tmp_path / "o", rttm=turns)
    assert [result.status for result in results] == ["done"] * 2
    speakers = {row["supervisions"][0]["speaker"] for row in rows_of(tmp_path / "o/cuts.jsonl")}
    assert speakers == {"Speaker 1", "Speaker 2"}


def test_further_fields_are_no_part_of_a_speakers_name(tmp_path):
    turns = rttm(tmp_path / "m.rttm", "m", [("Ann Lee", 0.5, 3)], "<NA> <NA> my note")
    assert [turn.speaker for turn in read_turns(turns)] == ["Ann Lee"]


def test_nemos_diarisation_manifest_works_with_its_rttm(tmp_path):
    row = {"audio_filepath": str(noise(tmp_path / "m.wav")), "offset": 0, "duration": None}
    turns = rttm(tmp_path / "m.rttm", "m")
    results = enhance_files(jsonl(tmp_path / "m.json", [row]), tmp_path / "o", rttm=turns)
    assert [r.cause for r in results if r.status != "done"] == []


def test_kaldis_end_of_minus_one_works_as_a_turn(tmp_path):
    text(tmp_path / "d/utt2spk", "u1 ann\n")
    segments = text(tmp_path / "d/segments", "u1 m 3 -1\n")
    [result] = enhance_files(noise(tmp_path / "m.wav"), tmp_path / "o", rttm=segments)
    assert (result.status, result.seconds) == ("done", 3), result.cause


def test_a_corrected_rttm_leaves_no_stale_turn(tmp_path):
    audio = noise(tmp_path / "m.wav")
    for who in ("spk0", "ann"):
        enhance_files(audio, tmp_path / "o", rttm=rttm(tmp_path / "m.rttm", "m", [(who, 1, 3)]))
    names = [path.name for path in (tmp_path / "o/m").glob("*.wav")]
    assert [name[:3] for name in names] == ["ann"]


def test_an_rttm_id_with_a_space_never_cuts_another_recording(tmp_path):
    """NVIDIA-NeMo/Speech#8100"""
    audio = [hiss(tmp_path / name, 2, 4) for name in ("meeting.wav", "meeting 2.wav")]
    rttm = write_rttm(tmp_path / "t.rttm", "meeting 2", [("A", 0.5, 3)])
    list(torch_bf.enhance_files(audio, tmp_path / "out", rttm=rttm))
    assert [path.name for path in (tmp_path / "out/meeting").glob("*.wav")] == []


def session(folder, lengths):
    """A Lhotse recording with a file per microphone, and one supervision near its start."""
    sources = [
        {"type": "file", "channels": [n], "source": hiss(folder / f"S02.CH{n}.wav", 1, seconds)}
        for n, seconds in enumerate(lengths)
    ]
    recording = {"id": "S02", "sources": sources, "sampling_rate": RATE, "channel_ids": [0, 1]}
    recording |= {"num_samples": round(lengths[0] * RATE), "duration": lengths[0]}
    turn = {"id": "u", "recording_id": "S02", "start": 0.5, "duration": 2.0, "speaker": "P05"}
    turn["channel"] = [0, 1]
    (folder / "supervisions.jsonl").write_text(json.dumps(turn) + "\n")
    return recording, turn


def statuses(folder, name, row):
    (folder / name).write_text(json.dumps(row) + "\n")
    turns = folder / "supervisions.jsonl"
    results = torch_bf.enhance_files(folder / name, folder / "out", rttm=turns)
    return [(result.status, result.cause)[: 1 + (result.status != "done")] for result in results]


def test_devices_that_stop_half_a_second_apart_still_give_their_turns(tmp_path):
    """desh2608/gss#25. The turn ends 3 s before the shorter file does."""
    recording, _ = session(tmp_path, [6.0, 5.5])
    assert statuses(tmp_path, "recordings.jsonl", recording) == [("done",)]


def test_a_whole_session_cut_answers_to_its_recordings_id(tmp_path):
    """desh2608/gss#25. Lhotse names such a cut S02-0, and its supervisions say S02."""
    recording, turn = session(tmp_path, [6.0, 6.0])
    row = {"id": "S02-0", "start": 0, "duration": 6.0, "channel": [0, 1], "type": "MultiCut"}
    row |= {"supervisions": [turn], "recording": recording}
    assert statuses(tmp_path, "cuts.jsonl", row) == [("done",)]


def segments_of(folder, source, files, each):
    random, rows = np.random.default_rng(0), []
    for number in range(files):
        path = shutil.copy(source, folder / f"{number}{source.suffix}")
        for k in range(1, each + 1):
            length = round(random.uniform(0.02, 0.05), 4)
            rows.append({"audio_filepath": str(path), "offset": 0.1 * k, "duration": length})
    return jsonl(folder / "m.json", rows)


def test_a_compressed_file_is_not_decoded_again_for_each_segment(tmp_path, monkeypatch):
    from torch_bf.files.compressed import Decoder

    decoded, real = [], Decoder.__iter__
    monkeypatch.setattr(Decoder, "__iter__", lambda self: decoded.append(1) or real(self))
    manifest = segments_of(tmp_path, noise(tmp_path / "source.ogg", 1.5), 40, 10)
    enhance_files(manifest, tmp_path / "o", preset="live")
    count = len(decoded)
    assert count <= 3 * 40, f"{count} whole decodings of 40 files"


def test_a_file_is_not_checksummed_again_for_each_segment(tmp_path, monkeypatch):
    from torch_bf.corpus import journal

    read, real = [], journal.checksum
    monkeypatch.setattr(journal, "checksum", lambda path: read.append(path) or real(path))
    manifest = segments_of(tmp_path, noise(tmp_path / "source.wav", 0.5), 600, 3)
    enhance_files(manifest, tmp_path / "o", preset="live")
    count = sum(path.suffix == ".wav" for path in read)
    assert count <= 600, f"{count} whole readings of 600 files"


def test_a_failed_journal_write_names_its_file(tmp_path):
    import resource

    turns = rttm(tmp_path / "m.rttm", "m", [("ann", n / 10, 0.05) for n in range(30)])
    audio, before = noise(tmp_path / "m.wav"), resource.getrlimit(resource.RLIMIT_FSIZE)
    enhance_files(audio, tmp_path / "warm", rttm=turns)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, before[1]))
    try:
        causes = [r.cause for r in enhance_files(audio, tmp_path / "o", rttm=turns) if r.cause]
    except OSError as error:
        causes = [str(error)]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert causes and all(str(tmp_path) in cause for cause in causes), causes[0]
