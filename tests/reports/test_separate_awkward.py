"""Separate: awkward recordings, folders and tables."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_bf
from tests.reports.awkward import (
    RATE,
    drifting,
    rttm_fields,
    scene,
    share_in_no_turn,
    three_talkers,
    write,
)
from torch_bf.cli import main

pytestmark = pytest.mark.usefixtures("data", "in_tmp_path")


def test_separate_in_python_with_a_dead_first_microphone_is_not_silent():
    mixture = three_talkers()[0]
    mixture[0] = 0
    tracks, _ = torch_bf.separate(torch.from_numpy(mixture), RATE)
    assert len(tracks) == 3 and tracks.abs().amax(1).min() > 0.01


def test_too_few_speakers_drops_nobody():
    mixture, images = three_talkers(7.5)
    assert main(["separate", write("m.wav", mixture), "-o", "out", "--speakers", "2", "-q"]) == 0
    spans = [(float(f[3]), float(f[3]) + float(f[4])) for f in rttm_fields("out/m.rttm")]
    assert max(share_in_no_turn(image, spans) for image in images) < 0.2


def test_devices_whose_clocks_drift_do_not_multiply_the_talkers():
    turns = [(n % 3, 0.5 + 6 * n, 6.2 + 6 * n) for n in range(20)]
    mixture = drifting(scene([30, 150, 270], turns, 121)[0], 20)
    assert main(["separate", write("m.wav", mixture), "-o", "out", "-q"]) == 0
    assert len([*Path("out/m").glob("*.wav")]) == 3


def test_two_microphones_on_a_sixteen_channel_interface_are_separated():
    mixture = three_talkers()[0]
    recording = np.zeros((16, mixture.shape[1]))
    recording[:2] = mixture[[0, 2]]
    assert main(["separate", write("m.wav", recording), "-o", "out", "-q"]) == 0
    assert len([*Path("out/m").glob("*.wav")]) >= 2


def test_recordings_of_one_name_in_two_folders_get_their_own_ids():
    for session in ("s1", "s2"):
        write(f"in/{session}/audio.wav", three_talkers(2)[0])
    assert main(["separate", "in", "-o", "out", "--turns", "-q"]) == 0
    cuts = [json.loads(line) for line in Path("out/cuts.jsonl").read_text().splitlines()]
    assert len({cut["id"] for cut in cuts}) == len(cuts)


def test_devices_that_start_four_seconds_apart_and_stop_together_are_aligned():
    mixture = three_talkers(5.5)[0]
    write("a.wav", mixture[:2]), write("b.wav", np.pad(mixture[2:], ((0, 0), (4 * RATE, 0))))
    assert main(["separate", "a.wav", "b.wav", "--join", "-o", "out", "-q"]) == 0


def test_a_rerun_in_place_passes_over_its_own_tracks():
    write("corpus/m.wav", three_talkers(2)[0])
    assert [main(["separate", "corpus", "-o", "corpus", "-q"]) for _ in range(2)] == [0, 0]
