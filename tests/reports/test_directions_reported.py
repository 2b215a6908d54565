"""Directions: scenes like those in public bug reports."""

import json

import numpy as np
import pytest

from tests.reports.reported import (
    SQUARE,
    apart,
    at,
    beside_machines,
    circle,
    located,
    mixed,
    respeaker,
    simulated,
    spoken,
    table,
    toward,
    tracks_of,
)
from tests.scenes import si_sdr

pytestmark = pytest.mark.usefixtures("data", "in_tmp_path")


def test_toward_keeps_the_talker_when_one_microphone_is_6_db_weak(tmp_path):
    """respeaker/seeed-voicecard#177."""
    mics, dry = circle(6, 0.0926), spoken([(0, 0.5, 6), (1, 0.5, 6)], 6.5, [2, 7])
    x, early = mixed(dry, simulated(mics, [at(40), at(160)]))
    x[2] *= 0.5
    assert si_sdr(toward(tmp_path, x, mics, 40), early[0, 0]) > 5


def test_locate_makes_up_no_talker_when_a_microphone_is_dead(tmp_path, capsys):
    """respeaker/seeed-voicecard#177."""
    x = respeaker("a180e20")
    x[2] = 0
    found = located(tmp_path, capsys, x, SQUARE)[0]
    assert len(found) == 1 and apart(found[0], 180) < 3, found


def test_locate_gives_no_wrong_direction_when_the_channels_do_not_fit_the_positions(
    tmp_path, capsys
):
    """LCAV/pyroomacoustics#111."""
    found, notes = located(tmp_path, capsys, respeaker("a180e20")[[0, 1, 3, 2]], SQUARE)
    assert all(apart(azimuth, 180) < 5 for azimuth in found), found
    assert found or "position" in " ".join(notes)


def test_a_talkers_direction_is_not_the_fans(tmp_path):
    """introlab/odas#280."""
    mics, machines = circle(4, 0.064), [at(200, 0.25, -0.1), at(300, 0.25, -0.1)]
    x, target = beside_machines(mics, at(60, 1.5, 0.5), machines, "vacuum", 0, 2)
    (track,) = tracks_of(tmp_path, x, "--array", table(tmp_path, mics), "--reference-channel", 0)
    assert si_sdr(track, target) > 4
    (source,) = json.loads((tmp_path / "out/m.json").read_text())["sources"]
    assert apart(source["azimuth"], 60) < 10


def test_an_upright_array_finds_a_talker_who_sits_below_it(tmp_path, capsys):
    """introlab/odas#84."""
    steps = (-0.063, -0.021, 0.021, 0.063)
    mics = np.array([(across, 0, up) for across in steps for up in steps])
    room = simulated(mics, [at(30, 1.5, -1)], centre=(3.1, 0.3, 1.9))
    found = located(tmp_path, capsys, mixed(spoken([(0, 0.5, 4)], 4.5, [2]), room)[0], mics)[0]
    assert apart(found[0], 30) < 5
