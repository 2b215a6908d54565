"""Directions: awkward recordings, folders and tables."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.reports.awkward import ARRAY, RATE, is_near, located, note, scene, three_talkers, write
from torch_bf.cli import main

pytestmark = pytest.mark.usefixtures("data", "in_tmp_path")


@pytest.mark.parametrize(
    "table",
    [
        "channel,x,y\n2,-0.05,0\n3,0,-0.05\n1,0,0.05\n0,0.05,0\n",
        "mic_y,mic_x\n0,0.05\n0.05,0\n0,-0.05\n-0.05,0\n",
        "x (cm),y (mm)\n5,0\n0,50\n-5,0\n0,-50\n",
    ],
    ids=["sorted_by_x", "y_first", "two_units"],
)
def test_an_array_table_is_read_by_its_header(table, capsys):
    write("a.wav", scene([60], [(0, 0.2, 3.8)], 4)[0])
    Path("array.csv").write_text(table)
    found = located(capsys, "a.wav", "array.csv")
    assert found and is_near(found[0], [60])


def test_locate_leaves_out_a_dead_microphone(capsys):
    mixture = scene([60], [(0, 0.2, 3.8)], 4)[0]
    mixture[1] = 0
    found = located(capsys, write("a.wav", mixture), ARRAY)
    assert found and is_near(found[0], [60])


def test_directions_of_separate_use_the_aligned_channels():
    mixture = three_talkers(5.5)[0]
    mixture[2:] = np.pad(mixture[2:], ((0, 0), (RATE // 2, 0)))[:, : mixture.shape[1]]
    assert main(["separate", write("m.wav", mixture), "-o", "out", "--array", ARRAY, "-q"]) == 0
    for source in json.loads(Path("out/m.json").read_text())["sources"]:  # Giving none is fine.
        assert any(is_near([source["azimuth"]], [true]) for true in (30, 150, 270))


def test_locate_hears_sparse_speech_in_a_long_recording(capsys):
    turns = [(0, 99, 104.5), (0, 303.5, 309), (0, 499.5, 505)]
    azimuths, _ = located(capsys, write("a.wav", scene([30], turns, 900)[0]), ARRAY)
    assert is_near(azimuths[:1], [30])


def test_toward_says_when_nobody_is_there():
    mixture = scene([30, 150], [(0, 0.2, 7.8), (1, 0.2, 7.8)], 8)[0]
    main(["enhance", write("a.wav", mixture), "-o", "out", "--array", ARRAY, "--toward", "270"])
    assert note("out")


def test_a_rerun_does_not_leave_the_old_directions():
    write("m.wav", three_talkers()[0])
    assert main(["separate", "m.wav", "-o", "out", "--array", ARRAY, "-q"]) == 0
    assert main(["separate", "m.wav", "-o", "out", "--speakers", "2", "-q"]) == 0
    assert not Path("out/m.json").exists()
