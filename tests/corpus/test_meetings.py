import json
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
import torch

from tests.commands import RATE, enhance, outputs, record, write
from torch_bf import enhance_files, metrics, presets
from torch_bf.corpus import meetings, sharding
from torch_bf.corpus.jobs import Job
from torch_bf.simulation import rooms, scenes

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def line(start, duration, speaker="ann", recording="a", gap=" "):
    return gap.join(
        map(
            str, ["SPEAKER", recording, 1, start, duration, "<NA>", "<NA>", speaker, "<NA>", "<NA>"]
        )
    )


def meeting(spoil=lambda mixture: None):
    room = rooms.modelled_room(np.random.default_rng(0), "circle:4:0.15", 0.3, 2, RATE)
    config = scenes.SceneConfig(utterances=4, overlap=0.4, noises=("coloured",), noise_seconds=0.1)
    scene = scenes.make_scene(config, 0, room)
    mixture = scene.mix(25)["mixture"]
    spoil(mixture)
    sf.write("a.wav", mixture.T, RATE, "FLOAT")
    write(
        "a.rttm",
        *(line(u.start / RATE, (u.stop - u.start) / RATE, u.talker) for u in scene.utterances),
    )
    return scene, mixture


def gains(scene, mixture, results):
    def si_sdr(signal, said):
        voice = scene.voices[said.talker, said.start : said.stop]
        return float(
            metrics.si_sdr(torch.from_numpy(signal).double(), torch.from_numpy(voice).double())
        )

    pairs = zip(scene.utterances, results, strict=True)
    return [
        si_sdr(sf.read(r.output)[0], u) - si_sdr(mixture[0, u.start : u.stop], u) for u, r in pairs
    ]


def test_turns_are_separated_resumed_and_listed_for_lhotse():
    lhotse = pytest.importorskip("lhotse")
    scene, mixture = meeting()
    results = enhance_files("a.wav", "out", rttm="a.rttm")
    assert np.mean(gains(scene, mixture, results)) > 6
    cuts = lhotse.load_manifest("out/cuts.jsonl")
    lhotse.validate(cuts, read_data=True)
    assert [cut.supervisions[0].speaker for cut in cuts] == ["0", "1", "0", "1"]
    before = Path(results[2].output).read_bytes()
    Path(results[2].output).unlink()
    again = enhance_files("a.wav", "out", rttm="a.rttm")
    assert [result.status for result in again] == ["skipped", "skipped", "done", "skipped"]
    assert Path(results[2].output).read_bytes() == before


def test_a_dead_microphone_is_left_out_and_named():
    scene, mixture = meeting(lambda mixture: mixture[2, RATE:].fill(0))
    results = enhance_files("a.wav", "out", rttm="a.rttm")
    assert all("channel 2 is dead or broken" in result.cause for result in results)
    assert np.mean(gains(scene, mixture, results)) > 4


def test_a_turn_longer_than_a_stretch_goes_in_pieces():
    scene, mixture = meeting()
    results = enhance_files(
        "a.wav", "out", rttm="a.rttm", preset=presets.Meeting(stretch_seconds=1.2)
    )
    assert np.mean(gains(scene, mixture, results)) > 4


def test_rttm_as_diarisers_write_it():
    record("corpus/a.wav", 2)
    record("corpus/b.flac", 2)
    lines = [";; a comment", "SPKR-INFO a 1 <NA> <NA> <NA> unknown ann <NA>", line(1.5, 9), ""]
    lines += [line(0.25, 1, "../Bo b", gap="\t"), line("0,5", 0.5, recording="b"), line(1, 0)]
    lines += [line(1, "long"), line(5, 1), line(0, 1, recording="c"), line(1.5, 9)]
    write("all.rttm", *lines)
    run = enhance("corpus", "--rttm", "all.rttm", "-o", "out")
    assert {str(path): sf.info(path).duration for path in outputs()} == {
        "out/a/ann-00001500-00010500.wav": 0.5,
        "out/a/%2E.%2FBo b-00000250-00001250.wav": 1.0,
        "out/b/ann-00000500-00001000.wav": 0.5,
    }
    for words in (
        "3: the turn runs past",
        "7: the turn is empty",
        "8: the duration",
        "9: the turn starts",
    ):
        assert run.refused(f"line {words}")
    assert "'c' matches no input; the ids are a, b" in run.said and "line 11 repeats" in run.said


@pytest.mark.parametrize("toolkit", ["lhotse", "kaldi"])
def test_toolkits_turns_keep_ids_and_transcripts(toolkit):
    write("wav.scp", f"talk {record('a.wav', 2)}")
    if toolkit == "lhotse":
        lhotse = pytest.importorskip("lhotse")
        said = lhotse.SupervisionSegment("u1", "talk", 0.5, 1.0, text="hello", speaker="ann")
        lhotse.SupervisionSet.from_segments([said]).to_file("said.jsonl.gz")
    else:
        for name, text in {"segments": "talk 0.5 1.5", "utt2spk": "ann", "text": "hello"}.items():
            write(name, f"u1 {text}")
    flag = (
        ["--supervisions", "said.jsonl.gz"] if toolkit == "lhotse" else ["--segments", "segments"]
    )
    run = enhance("wav.scp", *flag, "-o", "out")
    assert outputs() == [Path("out/talk/ann-00000500-00001500.wav")], run.said
    kept = json.loads(Path("out/cuts.jsonl").read_text())["supervisions"][0]
    assert (kept["id"], kept["text"], kept["speaker"]) == ("u1", "hello", "ann")


def test_neighbouring_turns_stay_on_one_process():
    write("a.rttm", *(line(5 * n, 7, n % 3) for n in range(40)))
    jobs = meetings.turn_jobs(
        meetings.with_turns([Job((record("a.wav"),), Path("a.wav"), "a")], Path("a.rttm"), False)
    )
    first, second = ({job.stretch for job in share} for share in sharding.shard(jobs, 2))
    assert (len(jobs), len(first), len(second), first & second) == (40, 3, 2, set())
