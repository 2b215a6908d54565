"""Nothing but our own outputs is replaced, and a rerun is never mistaken."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import torch_bf
from tests.commands import (
    ENHANCE,
    Forked,
    enhance,
    outputs,
    record,
    same,
    write,
)

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def test_an_output_folder_inside_the_corpus_keeps_its_recordings():
    record("corpus/a.wav", seed=1)
    original = record("corpus/day2/a.wav", seed=2).read_bytes()
    assert enhance("corpus", "-o", "corpus/day2").refused("would overwrite an input")
    kept = Path("corpus/day2/a.wav").read_bytes() == original
    assert kept, "an original was overwritten"


def test_a_recording_that_the_manifest_names_in_another_column_is_kept():
    record("noisy/a.wav", seed=1)
    original = record("clean/a.wav", seed=2).read_bytes()
    write("list.csv", "id,mixture,target", "a,noisy/a.wav,clean/a.wav")
    assert enhance("list.csv", "-o", "clean").refused("would overwrite an input")
    kept = Path("clean/a.wav").read_bytes() == original
    assert kept, "an original was overwritten"


def test_an_output_named_like_an_audio_file_is_no_folder():
    run = enhance(record("a.wav"), "-o", "clean.m4a")
    assert not Path("clean.m4a").is_dir()
    assert run.refused("m4a") and not Path("clean.m4a").exists()


def test_float_asked_of_flac_is_not_dropped_silently():
    run = enhance(record("a.wav"), "-o", "clean.flac", "--subtype", "FLOAT")
    assert "float" in run.said.lower()


def test_a_rerun_tells_apart_inputs_of_equal_name_size_and_time():
    for seed, folder in enumerate(["monday", "tuesday"]):
        os.utime(record(f"{folder}/a.wav", seed=seed), (1e9, 1e9))
    enhance("tuesday/a.wav", "-o", "want.wav")
    enhance("monday", "-o", "out")
    run = enhance("tuesday", "-o", "out")
    assert run.refused("monday") and not same("out/a.wav", "want.wav")
    assert enhance("tuesday", "-o", "out", "--overwrite").status == 0
    assert same("out/a.wav", "want.wav")


def test_two_runs_that_write_one_output_leave_a_whole_one():
    def growing():
        with contextlib.suppress(FileNotFoundError):
            sizes = {p.stat().st_ino: p.stat().st_size for p in Path("out").rglob("*")}
            return {inode for inode, size in sizes.items() if size > 8192}
        return set()

    runs = {}
    for name in "ab":
        enhance(record(f"{name}.wav", 9, seed=ord(name)), "-o", f"want-{name}.wav")
    try:
        for name in "ab":  # Pause each while it writes, unless it ends or waits for the other.
            before, deadline = growing(), time.monotonic() + 30
            line = [*ENHANCE, f"{name}.wav", "-o", "out/clean.wav", "--chunk-seconds", "0.01"]
            runs[name] = run = subprocess.Popen(line)
            while growing() <= before and run.poll() is None and time.monotonic() < deadline:
                time.sleep(0.002)
            run.send_signal(signal.SIGSTOP)
        for run in runs.values():
            run.send_signal(signal.SIGCONT)
            run.wait(120)
    finally:
        for run in runs.values():
            run.kill()
    succeeded = [name for name, run in runs.items() if run.returncode == 0]
    assert any(same("out/clean.wav", f"want-{name}.wav") for name in succeeded), succeeded


def test_another_programs_file_needs_overwrite():
    record("corpus/a.wav")
    theirs = record("out/a.wav", seed=1).read_bytes()
    assert enhance("corpus", "-o", "out").refused("--overwrite")
    assert Path("out/a.wav").read_bytes() == theirs
    assert enhance("corpus", "-o", "out", "--overwrite").status == 0
    assert enhance("corpus", "-o", "out", "--preset", "paper").status == 0  # Now it is ours.
    record("out/a.wav", channels=1, seed=2)  # The user has edited it, to the same size.
    assert enhance("corpus", "-o", "out").refused("--overwrite")


@pytest.mark.parametrize("way", ["inside", "linked folder", "linked file", "hard link", "column"])
def test_overwrite_replaces_no_input(way):
    record("corpus/a.wav")
    original = record("corpus/day2/a.wav", seed=1).read_bytes()
    source, output = "corpus", "corpus/day2" if way in ("inside", "column") else "out"
    if way == "linked folder":
        Path("out").symlink_to("corpus/day2")
    elif way == "column":
        write(
            source := "list.jsonl",
            json.dumps({"id": "a", "path": "corpus/a.wav", "more": {"x": ["corpus/day2/a.wav"]}}),
        )
    elif way != "inside":
        Path("out").mkdir()
        (os.symlink if way == "linked file" else os.link)(
            Path("corpus/day2/a.wav").resolve(), "out/a.wav"
        )
    assert enhance(source, "-o", output, "--overwrite").refused("overwrite an input")
    assert Path("corpus/day2/a.wav").read_bytes() == original


def test_a_rerun_notices_one_changed_sample_in_the_noise_but_not_a_move():
    record("corpus/a.wav")
    data = bytearray(record("noise.wav", 20).read_bytes())

    def rerun(source, output):
        os.utime("noise.wav", (1e9, 1e9))
        return torch_bf.enhance_files(source, output, noise="noise.wav", preset="paper")[0].status

    assert rerun("corpus", "out") == "done"
    data[len(data) // 3] ^= 1
    Path("noise.wav").write_bytes(data)
    assert rerun("corpus", "out") == "done"
    assert (
        rerun(shutil.copytree("corpus", "moved"), shutil.copytree("out", "moved-out")) == "skipped"
    )


def test_kills_at_random_moments_end_in_the_folder_of_an_unbroken_run():
    for seed in range(24):
        record(f"corpus/{seed % 3}/{seed}.wav", 0.5 + seed / 10, seed=seed, subtype="FLOAT")
    enhance("corpus", "-o", "whole")
    rng, killed = np.random.default_rng(0), 0
    for _ in range(3):
        before = len(outputs())
        run = Forked("enhance", "-q", "corpus", "-o", "out")
        while len(outputs()) == before and run.process.is_alive():
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.1))
        run.process.kill()
        killed += run.wait().status == -signal.SIGKILL
    assert killed and enhance("corpus", "-o", "out").status == 0

    def contents(folder):
        files = [*Path(folder).glob("[0-9]/*")]
        return {path.relative_to(folder): path.read_bytes() for path in files}

    assert contents("out") == contents("whole")


def test_names_stay_text_in_the_report():
    record("corpus/=1+1.wav")
    os.chdir("corpus")
    enhance("=1+1.wav", "-o", "../out")
    assert Path("../out/torch-bf-report.csv").read_text().splitlines()[1].startswith("'=1+1.wav,")
