"""Score: awkward recordings, folders and tables."""

from pathlib import Path

import numpy as np
import pytest

from tests.reports.awkward import (
    RATE,
    circle,
    clip,
    gain,
    noisy,
    rows,
    scene,
    score_in_a_process,
    voice,
    write,
)
from torch_bf.cli import main

pytestmark = pytest.mark.usefixtures("data", "in_tmp_path")


def test_score_survives_three_minutes_with_a_target():
    clean = np.concatenate([voice(n - 2) for n in range(20)])[: 180 * RATE]
    for name, samples in (("before", noisy(clean, 8)), ("after", noisy(clean, 24)), ("t", clean)):
        write(f"{name}/talk.wav", samples)
    assert score_in_a_process("before", "after", "--targets", "t", "-o", "out") == 0
    assert gain(rows("out/scores.csv")[0]) > 10


def test_score_follows_the_reference_that_enhance_chose():
    mixture, images = scene([30], [(0, 0.2, 5.8)], 6, circle(4, 0.2), snr=10)
    mixture[0] += 0.03 * np.random.default_rng(1).standard_normal(mixture.shape[1])
    write("before/u.wav", mixture), write("t/u.wav", images[0])
    assert main(["enhance", "before", "-o", "after", "-q"]) == 0
    main(["score", "before", "after", "--targets", "t", "-o", "out", "-q"])
    [row] = rows("out/scores.csv")
    assert gain(row) > 0


def test_score_does_not_pair_a_missing_file_with_another_folders():
    write("before/s1/u.wav", noisy(clip(0), 5)), write("before/s2/u.wav", noisy(clip(1), 5))
    write("after/s1/u.wav", noisy(clip(0), 25))
    main(["score", "before", "after", "-o", "out", "-q"])
    assert [row["status"] for row in rows("out/scores.csv")] == ["done", "failed"]


def test_score_takes_the_target_column_of_a_pairs_table():
    write("mixture/u.wav", noisy(clip(0), 5)), write("after/u.wav", noisy(clip(0), 25))
    write("target/u.wav", clip(0))
    Path("pairs.csv").write_text("mixture,target\nmixture/u.wav,target/u.wav\n")
    status = main(["score", "pairs.csv", "after", "--targets", "pairs.csv", "-o", "out", "-q"])
    assert status == 0 and gain(rows("out/scores.csv")[0]) > 10


def test_score_does_not_count_a_silent_output_as_a_gain():
    write("before/u.wav", noisy(clip(0), 5) + clip(1) * 2), write("t/u.wav", clip(0))
    write("after/u.wav", clip(0) * 0)
    main(["score", "before", "after", "--targets", "t", "-o", "out", "-q"])
    [row] = rows("out/scores.csv")
    assert row["status"] == "failed" or gain(row) < 0


def test_score_never_replaces_the_manifest_that_it_reads():
    write("before/u.wav", noisy(clip(0), 5)), write("after/u.wav", noisy(clip(0), 25))
    Path("scores.csv").write_text(text := "path,rating\nbefore/u.wav,4\n")
    main(["score", "scores.csv", "after", "-o", ".", "-q"])
    assert Path("scores.csv").read_text() == text
