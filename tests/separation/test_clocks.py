"""Devices whose clocks drift."""

import numpy as np
import pytest
import soundfile
import torch

from tests.commands import enhance
from tests.helpers import read
from tests.reports.reported import at, circle, drifted, measured, mixed, spoken, walking
from torch_bf import clocks, metrics

pytestmark = pytest.mark.usefixtures("data", "in_tmp_path")
RATE = 16000


def talk(seconds):
    turns = [(n % 3, 0.5 + 4 * n, 4.3 + 4 * n) for n in range(seconds // 4 - 1)]
    return mixed(spoken(turns, seconds, [3, 8, 12]), measured(2, "ABD"), 15)


def reader(x):
    x = torch.tensor(x, dtype=torch.float32)
    return lambda start, stop: x[:, start:stop]


def drift_of(x):
    return clocks.find_drift(reader(x), x.shape, RATE, 5.0)


@pytest.mark.parametrize(("ppm", "late"), [(5, 0), (-80, 1.5)])
def test_the_rate_is_found_and_undone(ppm, late):
    x = talk(40)[0]
    x[2:] = np.roll(x[2:], round(late * RATE), 1)
    drift = drift_of(recorded := drifted(x, [2, 3], ppm))
    assert 1e6 * drift.delays[:, -1] / x.shape[1] == pytest.approx([0, 0, -ppm, -ppm], abs=0.5)
    mended = clocks.in_step(reader(recorded), drift)
    whole = mended(0, x.shape[1] + 99)
    assert (metrics.si_sdr(whole[2:], torch.tensor(x[2:]).float()) > 15).all()
    assert torch.allclose(mended(70001, 80003), whole[:, 70001:80003], atol=1e-6)


def test_a_clock_that_wanders_is_followed(monkeypatch):
    monkeypatch.setattr(clocks, "SPAN_SECONDS", 40.0)
    x, half = talk(80)[0], 40 * RATE
    fast, faster = drifted(x, [3], 10), drifted(x, [3], 35)
    x = np.hstack([fast[:, :half], faster[:, half:]])
    x[3, half:] = np.roll(faster[3], 16)[half:]  # It goes on from where the first half ended.
    assert np.diff(drift_of(x).delays[3]) / half * 1e6 == pytest.approx([-10, -35], abs=0.5)


def test_one_clock_and_a_walking_talker_show_no_drift():
    assert drift_of(talk(40)[0]) is None
    places = [at(azimuth) for azimuth in np.linspace(20, 140, 30)]
    assert drift_of(walking(circle(4, 0.1), places, 18, 5)) is None


def test_enhance_is_as_good_with_a_drifting_device():
    x, early = talk(36)
    scores, said = [], ""
    for name, samples in (("one", x), ("two", drifted(x, [2, 3], 60))):
        soundfile.write(f"{name}.wav", samples.T, RATE, "FLOAT")
        said = enhance(f"{name}.wav", "-o", "out", "--reference-channel", 0).said
        target = torch.tensor(early[:, 0].sum(0))
        scores.append(float(metrics.si_sdr(read(f"out/{name}.wav")[0], target)))
    assert "channel 3's clock drifted by" in said and scores[1] > scores[0] - 0.3, scores
