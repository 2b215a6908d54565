import csv
import functools
import json
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time

import pytest
import soundfile
import torch

import torch_bf
from tests.commands import Forked
from tests.helpers import error, read, write_noise
from torch_bf import Enhancer, route
from torch_bf.corpus.journal import REPORT
from torch_bf.pipeline import noise
from torch_bf.pipeline.stream import LiveStream
from torch_bf.pipeline.worker import Worker

enhance_files = functools.partial(torch_bf.enhance_files, preset="tuned")


@pytest.fixture
def corpus(tmp_path):
    """Relative name to the expected output, for files under ``in``."""
    sizes = {
        "a.wav": (1.0, 3, 16000),
        "x/b.wav": (0.7, 3, 16000),
        "x/y/c.WAV": (0.4, 2, 8000),
        "d.wav": (0.003, 3, 16000),
    }
    return {
        name: Enhancer.from_preset("tuned", size[2])(
            write_noise(tmp_path / "in" / name, *size, seed=seed)
        )[:1]
        for seed, (name, size) in enumerate(sizes.items())
    }


def assert_complete(folder, corpus):
    for name, expected in corpus.items():
        assert error(read(folder / name), expected) < 1e-3, name


def statuses(results):
    return sorted(result.status for result in results)


@pytest.mark.parametrize("sizes", [{}, {"batch_seconds": 0.1}, {"chunk_seconds": 0.11}])
def test_result_is_independent_of_batch_and_chunk(corpus, tmp_path, sizes):
    (tmp_path / "in" / "._a.wav").write_bytes(b"stray")
    assert statuses(enhance_files(tmp_path / "in", tmp_path / "out", **sizes)) == ["done"] * 4
    assert_complete(tmp_path / "out", corpus)


def test_long_file_takes_the_same_excerpts_as_the_enhancer(tmp_path, monkeypatch):
    monkeypatch.setattr(noise, "EXCERPT_FRAMES", 10)
    expected = Enhancer.from_preset("tuned", 16000)(write_noise(tmp_path / "a.wav", 3))
    enhance_files(
        tmp_path / "a.wav", tmp_path / "b.wav", chunk_seconds=0.37, reference_channel="all"
    )
    assert error(read(tmp_path / "b.wav"), expected) < 1e-4


def test_a_long_files_blocks_give_the_same_audio_and_notes_when_stacked(tmp_path, monkeypatch):
    waveform = write_noise(tmp_path / "a.wav", 3)
    waveform[1, 20000:] = 0
    soundfile.write(tmp_path / "a.wav", waveform.T, 16000, "FLOAT")
    monkeypatch.setattr(route.Route, "block_samples", lambda *_: 20000)
    sizes, stacked = [], route.Route.stacked
    monkeypatch.setattr(route.Route, "stacked", lambda *a: sizes.append(len(a[2])) or stacked(*a))

    def enhanced(name, batch_seconds):
        monkeypatch.setattr(Worker, "batch_seconds", lambda *_: batch_seconds)
        options = {"preset": "offline", "network": "off", "chunk_seconds": 0.5}
        (result,) = enhance_files(tmp_path / "a.wav", tmp_path / name, **options)
        return read(tmp_path / name), result.cause

    (alone, notes), (together, stacked_notes) = enhanced("b.wav", 0), enhanced("c.wav", 60)
    assert sizes == [1, 1, 1, 3] and error(together, alone) < 5e-3
    assert notes == stacked_notes and "left out for 1.8 s" in notes


@pytest.mark.parametrize("chunk_seconds", [30, 0.1])
def test_corrupt_samples_reach_no_stage(tmp_path, chunk_seconds):
    class Doubling(torch_bf.Stage):
        def stream(self, x, state, context):
            return 2 * x, state

    waveform = write_noise(tmp_path / "a.wav", 0.3)
    corrupt = waveform.clone()
    corrupt[0, 7:10], waveform[0, 7:10] = torch.tensor([torch.nan, -torch.inf, 1e30]), 0
    soundfile.write(tmp_path / "a.wav", corrupt.T, 16000, "FLOAT")
    options = {"model": Enhancer.from_stages([Doubling()]), "chunk_seconds": chunk_seconds}
    (result,) = torch_bf.enhance_files(tmp_path / "a.wav", tmp_path / "b.wav", **options)
    assert torch.equal(read(tmp_path / "b.wav"), 2 * waveform[:1])
    assert result.cause == "2 samples were not finite and counted as zeros"


def test_bad_files_stop_nothing_else(corpus, tmp_path):
    folder = tmp_path / "in"
    (folder / "zero.wav").touch()
    (folder / "text.wav").write_text("not audio")
    (folder / "cut.wav").write_bytes((folder / "a.wav").read_bytes()[:5000])
    write_noise(folder / "empty.wav", 0)
    write_noise(folder / "mono.wav", channels=1)
    spoilt = write_noise(folder / "nan.wav")
    spoilt[0, :3] = torch.nan
    soundfile.write(folder / "nan.wav", spoilt.T, 16000, "FLOAT")
    enhance_files(folder, tmp_path / "out")
    assert_complete(tmp_path / "out", corpus)
    with (tmp_path / "out" / REPORT).open() as file:
        report = {
            os.path.basename(row["input"]): f"{row['status']} {row['cause']}"
            for row in csv.DictReader(file)
        }
    for name, words in {
        "zero": "0 bytes",
        "text": "not recognised",
        "cut": "truncated",
        "empty": "no samples",
    }.items():
        assert report[f"{name}.wav"].startswith("failed")
        assert words in report[f"{name}.wav"]
    assert report["mono.wav"].startswith("done one channel")
    assert report["nan.wav"].startswith("done 3 samples were not finite")
    assert read(tmp_path / "out" / "nan.wav").isfinite().all()


def test_rerun_skips_only_what_is_still_valid(corpus, tmp_path):
    arguments = (tmp_path / "in", tmp_path / "in" / "out")
    enhance_files(*arguments)
    assert statuses(enhance_files(*arguments)) == ["skipped"] * 4
    write_noise(tmp_path / "in" / "a.wav", seed=9)
    (arguments[1] / "d.wav").write_bytes(b"")
    assert statuses(enhance_files(*arguments)) == ["done"] * 2 + ["skipped"] * 2
    assert statuses(enhance_files(*arguments, noise="online")) == ["done"] * 4
    assert statuses(enhance_files(*arguments)) == ["done"] * 4


def test_outputs_keep_off_inputs_each_other_and_the_outside(tmp_path):
    for name in ("a.wav", "a.flac", "other/a.wav"):
        write_noise(tmp_path / name, subtype="PCM_16")
    before = (tmp_path / "a.wav").read_bytes()
    results = enhance_files(
        [tmp_path / n for n in ("a.wav", "a.flac", "other/a.wav")], tmp_path / "out"
    )
    assert [r.status for r in results] == ["done", "done", "failed"]
    (tmp_path / "link.wav").symlink_to(tmp_path / "a.wav")
    for output in (tmp_path, tmp_path / "a.wav", tmp_path / "link.wav"):
        assert "overwrite an input" in enhance_files(tmp_path / "a.wav", output)[0].cause
    (tmp_path / "wav.scp").write_text(f"ok a.wav\n../escape a.wav\nrun touch {tmp_path}/ran |\n")
    ok, escape, command = enhance_files(tmp_path / "wav.scp", tmp_path / "out")
    assert (ok.status, "outside" in escape.cause, "never run" in command.cause) == (
        "done",
        True,
        True,
    )
    assert not {"ran", "escape.wav"} & set(os.listdir(tmp_path))
    assert (tmp_path / "a.wav").read_bytes() == before


@pytest.mark.parametrize("column", ["path", "noise", "id"])
@pytest.mark.parametrize("name", ["a\0.wav", "a\ud800.wav", "a" * 300], ids=["nul", "half", "long"])
def test_an_impossible_name_fails_alone(tmp_path, caplog, column, name):
    write_noise(tmp_path / "a.wav")
    rows = [{"path": "a.wav", "id": "bad", column: name}, {"path": "a.wav"}]
    (tmp_path / "m.jsonl").write_text("\n".join(map(json.dumps, rows)))
    bad, good = enhance_files(tmp_path / "m.jsonl", tmp_path / "out")
    assert (bad.status, good.status) == ("failed", "done")
    assert ascii(name)[1:-1] in bad.cause
    assert ascii(name)[1:-1].encode() in caplog.text.encode()


def test_manifest_noise_groups_and_channel_selection(tmp_path):
    waveform, recorded = write_noise(tmp_path / "all.wav"), write_noise(tmp_path / "n.wav", seed=1)
    expected = Enhancer.from_preset("tuned", 16000)(waveform[[2, 0]], recorded[[2, 0]])[:1]
    (tmp_path / "m.jsonl").write_text('{"path": "all.wav", "noise": "n.wav"}\n\n')
    enhance_files(tmp_path / "m.jsonl", tmp_path / "out", channels=[2, 0])
    assert error(read(tmp_path / "out" / "all.wav"), expected) < 1e-4
    (tmp_path / "mics").mkdir()
    for number, channel in zip((1, 2, 10), waveform, strict=True):
        soundfile.write(
            tmp_path / "mics" / f"s.CH{number}.wav", channel[: 8000 - (number == 2)], 16000, "FLOAT"
        )
    options = {"group": r"\.CH\d+", "channels": [2, 0], "noise": tmp_path / "n.wav"}
    assert "padded" in enhance_files(tmp_path / "mics", tmp_path / "out", **options)[0].cause
    assert error(read(tmp_path / "out" / "s.wav"), expected) < 1e-4
    soundfile.write(tmp_path / "mics" / "s.CH2.wav", waveform[1, :100], 16000)
    assert (
        "differ in length" in enhance_files(tmp_path / "mics", tmp_path / "out", **options)[0].cause
    )


def test_running_out_of_memory_retries_with_less(corpus, tmp_path, monkeypatch):
    push = LiveStream.push

    def small_device(self, samples):
        if samples.numel() > 10000:
            raise torch.OutOfMemoryError
        return push(self, samples)

    monkeypatch.setattr(LiveStream, "push", small_device)
    assert statuses(enhance_files(tmp_path / "in", tmp_path / "out")) == ["done"] * 4
    assert_complete(tmp_path / "out", corpus)


@pytest.mark.parametrize("launcher", ["devices", "torchrun", "slurm"])
def test_two_processes_write_each_file_once(corpus, tmp_path, launcher):
    pytest.importorskip("lightning_fabric")
    shutil.copy(tmp_path / "in" / "a.wav", tmp_path / "in" / "odd.wav")
    arguments = ["enhance", tmp_path / "in", "-o", tmp_path / "out", "--device", "cpu"]
    arguments += ["--preset", "tuned"]
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
    if launcher == "slurm":
        job = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "SLURM_JOB_NAME": "job"}
        job |= {"SLURM_NTASKS": "2", "SLURM_NNODES": "2", "SLURM_NTASKS_PER_NODE": "1"}
        ranks = [
            Forked(*arguments, **job, SLURM_LOCALID="0", SLURM_PROCID=n, SLURM_NODEID=n)
            for n in "01"
        ]
        assert [rank.wait().status for rank in ranks] == [0, 0]
    elif launcher == "devices":
        done = Forked(*arguments, "--devices", 2, MASTER_ADDR="127.0.0.1", MASTER_PORT=port).wait()
        assert done.status == 0, done.said
    else:
        torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
        torchrun += [f"--master-port={port}", "--master-addr=127.0.0.1"]
        subprocess.run([*torchrun, "-m", "torch_bf", *arguments], check=True, timeout=200)
    assert_complete(tmp_path / "out", corpus)
    journals = [
        path.read_text().count("key") for path in (tmp_path / "out" / ".torch-bf").iterdir()
    ]
    assert (len(journals), sum(journals)) == (2, 5)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGINT, "full disk"])
def test_a_rerun_completes_an_interrupted_set(corpus, tmp_path, fault):
    write_noise(tmp_path / "in" / "long.wav", 60)
    output = tmp_path / "out"
    limits = {resource.RLIMIT_FSIZE: 2**20} if fault == "full disk" else {}
    line = ["enhance", tmp_path / "in", "-o", output, "--chunk-seconds", "1.1", "--preset", "tuned"]
    run = Forked(*line, limits=limits)
    while fault != "full disk" and run.process.is_alive():
        if all((output / name).exists() for name in corpus) and list(output.glob(".*.partial")):
            os.kill(run.process.pid, fault)
            break
        time.sleep(0.002)
    status, said = run.wait()
    assert status != 0 and "Traceback" not in said
    assert not (output / "long.wav").exists()
    assert statuses(enhance_files(tmp_path / "in", output)) == ["done"] + ["skipped"] * 4
    assert read(output / "long.wav").shape == (1, 960000)
    assert not list(output.glob(".*.partial"))
