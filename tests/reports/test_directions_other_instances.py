"""Directions: the same faults on other arrays and tables."""

import numpy as np
import pytest
import torch

from tests.commands import write
from tests.reports.reported import apart, at, circle, mixed, simulated, spoken
from torch_bf.files.arrays import positions_for_directions
from torch_bf.separation.locate import sources_in

pytestmark = pytest.mark.usefixtures("in_tmp_path")
SIX = circle(6, 0.16)


def heard(mics, place):
    x = mixed(spoken([(0, 0.4, 3.5)], 4, [9]), simulated(mics, [place]))[0]
    return torch.tensor(x, dtype=torch.float32)


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("fault", ["weak", "hiss", "late"])
def test_a_faulty_microphone_makes_up_no_talker(fault):
    x = heard(SIX, at(250))
    x[4] = {"weak": 0.1 * x[4], "hiss": x.std() * torch.randn_like(x[4]), "late": x[4].roll(900)}[
        fault
    ]
    [source] = sources_in(x, SIX, 16000, None)
    assert apart(source.azimuth, 250) < 2


@pytest.mark.usefixtures("data")
def test_a_cube_tells_a_talker_above_it():
    cube = positions_for_directions("cube:8:0.1")
    [source] = sources_in(heard(cube, at(110, 1.2, 1.0)), cube, 16000, None)
    assert apart(source.azimuth, 110) < 2 and source.elevation == pytest.approx(40, abs=3)


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("table", [SIX[[0, 3, 2, 1, 4, 5]], SIX / 2], ids=["swapped", "halved"])
def test_positions_that_do_not_fit_are_refused(table):
    with pytest.raises(ValueError, match="do not fit the sound"):
        sources_in(heard(SIX, at(20)), table, 16000, None)


def test_a_table_is_read_by_its_header():
    rows = ["2;0;-50", "1;50;0", "3;-50;0", "Total;0;-50"]
    write("array.csv", "Channel;Y (mm);X (mm)", *rows)
    found = positions_for_directions("array.csv")
    assert np.allclose(found - found[0], [[0, 0, 0], [-0.05, -0.05, 0], [0, -0.1, 0]])
