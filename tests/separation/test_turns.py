"""Guided separation, when the turns or the microphones are not what it hopes for."""

import numpy as np
import pytest
import soundfile
import torch

from tests.scenes import (
    EIGHT,
    FOUR,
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
from torch_bf import enhance_files, separate

pytestmark = pytest.mark.usefixtures("data")


@pytest.mark.parametrize(
    ("mics", "device", "seconds"),
    [(FOUR, [2, 3], 0.06), (FOUR, [1], -0.4), (EIGHT, [4, 5, 6, 7], 2)],
)
def test_turns_survive_a_second_device_that_is_early_or_late(tmp_path, mics, device, seconds):
    """xanguera/BeamformIt#22"""
    turns = [("A", 0.5, 6), ("B", 4.5, 10), ("A", 10.5, 14)]
    x, targets = meeting(turns, 15, mics)
    y, note = separated(tmp_path, early(x, device, seconds), turns)[0]
    target = cut(targets["A"], turns[0])
    assert si_sdr(y, target) > si_sdr(cut(x[0], turns[0]), target)
    assert f"{abs(seconds):.3f} s" in note


@pytest.mark.parametrize(
    ("said", "given", "wrong"), [("ABAB", "ABBB", 2), ("CDCD", "DDCD", 0), ("ACDA", "ACCA", 2)]
)
def test_a_turn_with_the_wrong_label_keeps_its_speech(tmp_path, said, given, wrong):
    """m-bain/whisperX#386. Nobody else speaks in the turn."""
    times = [(0.5, 4), (4.2, 8), (8.2, 10.2), (10.4, 16)]
    turns, labelled = ([(w, *t) for w, t in zip(who, times, strict=True)] for who in (said, given))
    x, _ = meeting(turns, 16.5)
    y, _ = separated(tmp_path, x, labelled)[wrong]
    change = level(y, cut(x[0], turns[wrong]))
    assert change > -6


@pytest.mark.parametrize(("who", "mics"), [("A", FOUR), ("D", [0, 3, 5])])
def test_one_talker_under_two_labels_is_not_damaged(tmp_path, who, mics):
    """pyannote/pyannote-audio#1742"""
    turns = [(who, 0.5, 5), ("B", 5.2, 9), (who, 9.2, 14)]
    x, targets = meeting(turns, 15, mics)
    y, _ = separated(tmp_path, x, [*turns[:2], ("Z", 9.2, 14)])[2]
    target = cut(targets[who], turns[2])
    assert si_sdr(y, target) > si_sdr(cut(x[0], turns[2]), target) - 3


@pytest.mark.parametrize("who", "AD")
@pytest.mark.parametrize(("first", "second"), [((0.5, 6), (3, 9)), ((0.5, 9), (3, 5))])
def test_two_labels_of_one_talker_at_once_both_keep_the_voice(tmp_path, who, first, second):
    x, targets = meeting([(who, 0.5, 9), ("B", 9.2, 13)], 13.5)
    turns = [(who, *first), ("Z", *second), ("B", 9.2, 13)]
    for turn, (y, _) in zip(turns[:2], separated(tmp_path, x, turns), strict=False):
        target = cut(targets[who], turn)
        assert si_sdr(y, target) > si_sdr(cut(x[0], turn), target) - 3


@pytest.mark.parametrize("mics", [[0, 4], [0, 1], [0, 2, 5]])
def test_few_microphones_do_not_damage_turns_that_nobody_overlaps(tmp_path, mics):
    """lixilinx/IVA4Cocktail#2"""
    turns = [("A", 0.5, 5), ("B", 5.2, 9), ("C", 9.2, 13), ("D", 13.2, 17), ("A", 17.2, 20)]
    x, targets = meeting(turns, 20.5, mics=mics)
    gains = []
    for turn, (y, _) in zip(turns, separated(tmp_path, x, turns), strict=True):
        target = cut(targets[turn[0]], turn)
        gains.append(si_sdr(y, target) - si_sdr(cut(x[0], turn), target))
    assert np.mean(gains) > -2


@pytest.mark.parametrize("gains", [[1, 1], [1, -0.5], [1, 1, 0, 0]])
def test_turns_of_a_mono_recording_saved_as_stereo_are_audible_or_noted(tmp_path, gains):
    x = in_hiss(6, 1)
    soundfile.write(tmp_path / "m.wav", x.T * gains, RATE, "FLOAT")
    turns = write_rttm(tmp_path / "m.rttm", "m", [("A", 0.5, 3.5), ("B", 2.5, 5.5)])
    results = enhance_files(tmp_path / "m.wav", tmp_path / "o", rttm=turns)
    losses = [db(x) - db(soundfile.read(r.output)[0]) for r in results if not r.cause]
    assert max(losses, default=0) < 15, f"turns are {np.round(losses)} dB down, with no note"


def test_labels_that_cannot_say_who_is_who_are_named(tmp_path):
    turns = [("A", 0.5, 4), ("B", 0.7, 4.1), ("C", 3, 6)]
    notes = [note for _, note in separated(tmp_path, meeting(turns, 6.5)[0], turns)]
    assert "may hold B's voice" in notes[0] and "may hold A's voice" in notes[1]
    assert "may hold" not in notes[2]


def test_a_quiet_talker_who_says_little_gets_a_track():
    turns = [("A", 0.5, 6), ("B", 5, 8), ("A", 7.5, 12)]
    loud, quiet = (meeting(part, 12.5)[0] for part in (turns[::2], turns[1:2]))
    found = separate(torch.tensor(loud + 0.25 * quiet).float(), RATE)[1]
    assert [turn[0] for turn in found] == [0, 1, 0]
    assert found[1][1:] == pytest.approx(turns[1][1:], abs=0.25)


def test_one_talkers_hisses_and_vowels_are_one_track(data):
    """On a small array in noise, the two share no frequency in which to compare their places."""
    x = soundfile.read(data / "recordings/respeaker/a180e20_150cm.wav", dtype="float32")[0].T
    assert [len(separate(torch.tensor(x[mics]), RATE)[0]) for mics in ([0, 1, 2, 3], [0, 2])] == [
        1,
        1,
    ]


@pytest.mark.parametrize(("who", "mics"), [("AB", FOUR), ("CD", FOUR), ("BC", EIGHT)])
def test_talkers_who_only_ever_speak_at_once_are_separated(who, mics):
    x, targets = meeting([(one, 0.5, 7.5) for one in who], 8, mics)
    tracks = separate(torch.tensor(x).float(), RATE)[0].numpy()
    assert len(tracks) == 2
    for target in targets.values():
        assert max(si_sdr(track, target) for track in tracks) > si_sdr(x[0], target) + 5
