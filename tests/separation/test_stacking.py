"""Stretches of meetings on one batch axis, as a GPU takes them."""

import pytest
import soundfile
import torch

import torch_bf
from tests.helpers import read
from torch_bf import metrics
from torch_bf.corpus.meetings import MeetingWorker
from torch_bf.separation.excerpts import Separator

pytestmark = pytest.mark.usefixtures("in_tmp_path")
RATE, SECONDS = 16000, {"a": 7.5, "b": 4.5, "c": 6.5, "d": 10}


@pytest.fixture
def enhanced(conversation, tmp_path):
    """Of unlike lengths. b has one talker, c a dead microphone, and d a turn with a wrong label."""
    (tmp_path / "in").mkdir()
    with (tmp_path / "turns.rttm").open("w") as rttm:
        for name, seconds in SECONDS.items():
            x = conversation.mixture[::2, : round(seconds * RATE)].clone()
            x[1] *= name != "c"
            soundfile.write(tmp_path / f"in/{name}.wav", x.T, RATE, "FLOAT")
            turns = [(who, a, min(b, seconds)) for who, a, b in conversation.turns if a < seconds]
            if name == "d":
                turns = [(0, turns[0][1], 2), (1, 2, 3), (0, 3, turns[0][2]), *turns[1:]]
            for who, a, b in turns:
                print(f"SPEAKER {name} 1 {a:.2f} {b - a - 0.01:.2f} <NA> <NA> {who}", file=rttm)

    def run(folder, **options):
        results = torch_bf.enhance_files("in", folder, rttm="turns.rttm", **options)
        return sorted(results, key=lambda result: result.output)

    return run


def stack_with(monkeypatch, seconds, most=99):
    """The list receives the size of each stack. Larger ones than ``most`` run out of memory."""
    sizes, run = [], Separator.run

    def separator(self, channels, rate):
        return Separator(rate, self.reference, self.settings, seconds)

    def limited(self, stack):
        sizes.append(len(stack))
        if len(stack) > most:
            raise torch.OutOfMemoryError("no room")
        return run(self, stack)

    monkeypatch.setattr(MeetingWorker, "separator", separator)
    monkeypatch.setattr(Separator, "run", limited)
    return sizes


@pytest.mark.parametrize("reference", ["auto", None])
def test_stacked_meetings_sound_and_report_as_alone(enhanced, monkeypatch, reference):
    alone = enhanced("alone", reference_channel=reference)
    sizes = stack_with(monkeypatch, 100)
    together = enhanced("together", reference_channel=reference)
    assert sizes == [4, 1], "the one with a dead microphone goes again"
    assert [one.cause for one in together] == [one.cause for one in alone]
    assert any("taken for theirs" in one.cause for one in together)
    for one, other in zip(together, alone, strict=True):
        found, expected = (read(result.output).flatten() for result in (one, other))
        assert metrics.si_sdr(found, expected) > 30


def test_a_stack_that_runs_out_of_memory_is_named_and_halved(enhanced, monkeypatch, caplog):
    sizes = stack_with(monkeypatch, 100, most=2)
    assert {result.status for result in enhanced("out")} == {"done"}
    assert sizes[0] == 4 and max(sizes[1:]) <= 2
    assert "4 stretches failed" in caplog.text and "no room" in caplog.text
