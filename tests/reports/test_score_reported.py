"""Score: scenes like those in public bug reports."""

import numpy as np
import pytest

from tests.commands import Forked
from tests.reports.reported import (
    measured,
    mixed,
    noisy_pair,
    score_arguments,
    score_rows,
    scored,
    spoken,
    word_error,
)
from tests.scenes import RATE, si_sdr

pytestmark = pytest.mark.usefixtures("data", "in_tmp_path")


def test_score_survives_a_recording_of_three_minutes(tmp_path):
    """ludlows/PESQ#15."""
    turns = [(n % 4, 0.5 + 2.5 * n, 2.2 + 2.5 * n) for n in range(79)]
    x, early = mixed(spoken(turns, 200, [2, 7, 11, 4]), measured(1, "ABCD", [0]), 10)
    target = early.sum(0)[0]
    long = x[0], target + 0.2 * (x[0] - target), target
    arguments = score_arguments(
        tmp_path, {"brief": [one[: 10 * RATE] for one in long], "long": long}
    )
    assert Forked(*arguments).wait().status == 0
    brief, long = (float(row["pesq_after"]) for row in score_rows(tmp_path).values())
    assert abs(long - brief) < 0.3


def test_score_allows_for_a_tools_latency(tmp_path):
    """fakufaku/fast_bss_eval#14."""
    before, after, target = noisy_pair(2, 5)
    row = scored(tmp_path, before, np.pad(after, (320, 0)), target)
    assert float(row["si_sdr_after"]) == pytest.approx(si_sdr(after, target), abs=1)


def test_score_does_not_take_a_silent_output_for_a_gain(tmp_path):
    """vBaiCai/python-pesq#9."""
    before, after, target = noisy_pair(2, -5)
    row = scored(tmp_path, before, 0 * after, target)
    gain = float(row.get("si_sdr_after") or "nan") - float(row.get("si_sdr_before") or "nan")
    assert not gain > 0 and row["cause"], row


def test_score_does_not_take_turning_down_for_an_improvement(tmp_path, in_full):
    """microsoft/DNS-Challenge#172."""
    before = noisy_pair(2, 5, 6)[0]
    row = scored(tmp_path, before, 0.1 * before)
    assert float(row["dnsmos_after"]) == pytest.approx(float(row["dnsmos_before"]), abs=0.1)


def test_word_error_sees_hindi_vowels(tmp_path):
    """openai/whisper#2849. All four words differ."""
    assert word_error(tmp_path, "काम किया दिन में", "कीम कुया दान मैं") == 100


def test_word_error_counts_chinese_by_character(tmp_path):
    """argmaxinc/OpenBench#101. One character of 14 differs."""
    assert word_error(tmp_path, "今天天气很好我们去公园散步吧", "今天天气很好我们去公园散步把") < 20
