"""A file per microphone."""

import shlex
from pathlib import Path

import pytest
import soundfile as sf

import torch_bf
from tests.commands import (
    enhance,
    outputs,
    record,
    same,
    write,
)

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def test_join_uses_the_noise_column():
    for seed, name in enumerate(["m1", "m2", "n1", "n2"]):
        record(f"{name}.wav", channels=1, seed=seed)
    write("list.csv", "path,noise", "m1.wav,n1.wav", "m2.wav,n2.wav")
    noise = ["--noise", "n1.wav", "--noise", "n2.wav"]
    enhance("m1.wav", "m2.wav", "--join", *noise, "-o", "want.wav")
    run = enhance("list.csv", "--join", "-o", "got.wav")
    assert run.status == 0 and same("got.wav", "want.wav")


def test_join_keeps_the_order_of_the_manifest():
    paths = [record(f"{name}.wav", channels=1, seed=len(name)) for name in ("right", "left")]
    write("list.csv", "path", *paths)
    enhance(*paths, "--join", "-o", "want.wav")
    enhance("list.csv", "--join", "-o", "got.wav")
    assert same("got.wav", "want.wav")


def test_a_missing_microphone_does_not_shift_the_channels_silently():
    for name, microphones in {"whole": [1, 2, 3], "gappy": [1, 3]}.items():
        for number in microphones:
            record(f"corpus/{name}.CH{number}.wav", channels=1, seed=number)
    run = enhance("corpus", "-o", "out", "--group", r"\.CH\d+", "--channels", "0,1")
    assert "gappy" in run.said


def test_group_keeps_the_ids_of_the_manifest():
    rows = [f"talk7,{record(f'a.CH{n}.wav', channels=1, seed=n)}" for n in (1, 2)]
    write("list.csv", "id,path", *rows)
    enhance("list.csv", "-o", "out", "--group", r"\.CH\d+")
    assert [path.stem for path in outputs()] == ["talk7"]


def test_group_writes_no_hidden_file():
    for number in (1, 2):
        record(f"corpus/monday/CH{number}.wav", channels=1, seed=number)
    run = enhance("corpus", "-o", "out", "--group", r"CH\d+")
    hidden = [path.name.startswith(".") for path in outputs()]
    assert hidden == [False] or (run.refused("CH1.wav") and not hidden), outputs()


def test_mono_files_of_one_array_get_an_option_that_works():
    Path("corpus").mkdir()
    for number, samples in enumerate(sf.read(record("array.wav", channels=3))[0].T, 1):
        sf.write(f"corpus/U1_1M_16k_c{number}.wav", samples, 16000)
    run = enhance("corpus", "-o", "out")
    assert run.refused("--separately") and not outputs()
    option = shlex.split(run.said.split("add ")[1].split(" to join")[0])
    assert enhance("corpus", "-o", "out", *option).status == 0
    assert "U1_1M_16k.wav" in [path.name for path in outputs()]


def test_a_missing_microphone_is_noted_where_no_option_counts_channels():
    for name in ("a.CH1", "a.CH2", "a.CH3", "b.CH2", "b.CH3"):
        record(f"corpus/{name}.wav", channels=1, seed=ord(name[-1]))
    whole, gappy = torch_bf.enhance_files("corpus", "out", group=r"\.CH\d+")
    assert "lacks" not in whole.cause
    assert gappy.status == "done" and "lacks .CH1" in gappy.cause
