"""Separate: scenes like those in public bug reports."""

import numpy as np
import pytest
import torch

import torch_bf
from tests.reports.reported import (
    CALL,
    at,
    circle,
    drifted,
    measured,
    mixed,
    simulated,
    spoken,
    tracks_of,
    walking,
)
from tests.scenes import RATE, level, si_sdr

pytestmark = pytest.mark.usefixtures("data", "in_tmp_path")


def test_a_call_with_a_talker_on_each_channel_keeps_both(tmp_path):
    """aTrainTranscription/aTrain#94."""
    dry = 0.05 * spoken(CALL, 24, [2, 7])
    tracks = tracks_of(tmp_path, dry + 1.5e-4 * np.random.default_rng(0).standard_normal(dry.shape))
    kept = [max(si_sdr(track, talker) for track in tracks) for talker in dry]
    assert len(tracks) == 2 and min(kept) > 15, (len(tracks), kept)


def test_each_talker_with_a_lapel_microphone_keeps_their_level(tmp_path):
    """tmoroney/auto-subs#851."""
    places = [at(0, 0.8), at(180, 0.8)]
    mics = [np.add(place, [-0.1 * np.sign(place[0]), -0.05, -0.2]) for place in places]
    x, early = mixed(spoken(CALL, 24, [2, 7]), simulated(mics, places), 40)
    tracks = tracks_of(tmp_path, x)
    levels = [level(track, early[who, who]) for who, track in enumerate(tracks)]
    assert len(tracks) == 2 and min(levels) > -4, levels


def test_two_devices_whose_clocks_drift_keep_the_count(tmp_path):
    """chimechallenge/chime6-synchronisation#7."""
    turns = [(n % 3, 0.5 + 4 * n, 5.3 + 4 * n) for n in range(9)]
    x, early = mixed(spoken(turns, 39, [2, 7, 11]), measured(1, "ABC"), 20)
    tracks = tracks_of(tmp_path, drifted(x, [2, 3], 20), "--reference-channel", 0)
    kept = [max(si_sdr(track, talker[0]) for track in tracks) for talker in early]
    assert len(tracks) == 3 and min(kept) > 8, (len(tracks), kept)


def test_who_speaks_once_from_in_front_of_another_keeps_a_track():
    """modelscope/3D-Speaker#121."""
    turns = [(2 if n == 4 else n % 2, 0.5 + 5 * n, 5.2 + 5 * n) for n in range(19)]
    x, early = mixed(spoken(turns, 100, [2, 7, 11]), measured(1, "ABC"), 20)
    tracks = torch_bf.separate(torch.tensor(x, dtype=torch.float32), RATE)[0].numpy()
    kept = max(si_sdr(track, early[2, 0]) for track in tracks)
    assert len(tracks) == 3 and kept > 10, (len(tracks), kept)


def test_a_talker_who_walks_is_at_most_two_tracks(tmp_path):
    """introlab/odas#203. The manual says "may be two"."""
    x = walking(circle(4, 0.064), [at(azimuth) for azimuth in np.linspace(0, 180, 45)], 20, 2)
    assert len(tracks_of(tmp_path, x)) <= 2
