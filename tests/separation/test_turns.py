"""Guided separation, when the turns or the microphones are not what it hopes for."""

import numpy as np
import pytest
import soundfile

from tests.scenes import (
    RATE,
    cut,
    db,
    early,
    in_hiss,
    level,
    meeting,
    separated,
    si_sdr,
    write_rttm,
)
from torch_bf import enhance_files

pytestmark = pytest.mark.usefixtures("data")


def test_turns_survive_a_second_device_that_is_60_ms_early(tmp_path):
    """xanguera/BeamformIt#22"""
    turns = [("A", 0.5, 6), ("B", 4.5, 10), ("A", 10.5, 14)]
    x, targets = meeting(turns, 15)
    y, _ = separated(tmp_path, early(x, [2, 3], 0.06), turns)[0]
    target = cut(targets["A"], turns[0])
    assert si_sdr(y, target) > si_sdr(cut(x[0], turns[0]), target)


def test_a_turn_with_the_wrong_label_is_not_erased_in_silence(tmp_path):
    """m-bain/whisperX#386. Nobody else speaks in the turn: keep its speech, or say that it went."""
    turns = [("A", 0.5, 4), ("B", 4.2, 8), ("A", 8.2, 10.2), ("B", 10.4, 16)]
    x, _ = meeting(turns, 16.5)
    y, note = separated(tmp_path, x, [*turns[:2], ("B", 8.2, 10.2), turns[3]])[2]
    change = level(y, cut(x[0], turns[2]))
    assert change > -6 or note, f"{change:.1f} dB, with no note"


def test_one_talker_under_two_labels_is_not_damaged(tmp_path):
    """pyannote/pyannote-audio#1742"""
    turns = [("A", 0.5, 5), ("B", 5.2, 9), ("A", 9.2, 14)]
    x, targets = meeting(turns, 15)
    y, _ = separated(tmp_path, x, [*turns[:2], ("Z", 9.2, 14)])[2]
    target = cut(targets["A"], turns[2])
    assert si_sdr(y, target) > si_sdr(cut(x[0], turns[2]), target) - 3


def test_two_microphones_do_not_damage_turns_that_nobody_overlaps(tmp_path):
    """lixilinx/IVA4Cocktail#2"""
    turns = [("A", 0.5, 5), ("B", 5.2, 9), ("C", 9.2, 13), ("D", 13.2, 17), ("A", 17.2, 20)]
    x, targets = meeting(turns, 20.5, mics=[0, 4])
    gains = []
    for turn, (y, _) in zip(turns, separated(tmp_path, x, turns), strict=True):
        target = cut(targets[turn[0]], turn)
        gains.append(si_sdr(y, target) - si_sdr(cut(x[0], turn), target))
    assert np.mean(gains) > -2


def test_turns_of_a_mono_recording_saved_as_stereo_are_audible_or_noted(tmp_path):
    x = in_hiss(6, 1)
    soundfile.write(tmp_path / "m.wav", x[[0, 0]].T, RATE, "FLOAT")
    turns = write_rttm(tmp_path / "m.rttm", "m", [("A", 0.5, 3.5), ("B", 2.5, 5.5)])
    results = enhance_files(tmp_path / "m.wav", tmp_path / "o", rttm=turns)
    losses = [db(x) - db(soundfile.read(r.output)[0]) for r in results if not r.cause]
    assert max(losses, default=0) < 15, f"turns are {np.round(losses)} dB down, with no note"
