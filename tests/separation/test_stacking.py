"""Stretches of meetings on one batch axis, as a GPU takes them."""

import pytest
import soundfile
import torch

import torch_bf
from tests.helpers import read
from torch_bf import metrics
from torch_bf.corpus.enhance import separate_files
from torch_bf.diarisation.front_end import FrontEnd
from torch_bf.pipeline.worker import Worker
from torch_bf.presets import Meeting
from torch_bf.separation.guided import GuidedSeparation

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
    sizes, run = [], GuidedSeparation.on_device

    def limited(self, windows, x):
        sizes.append(len(windows))
        if len(windows) > most:
            raise torch.OutOfMemoryError("no room")
        return run(self, windows, x)

    monkeypatch.setattr(Worker, "batch_seconds", lambda *_: seconds)
    monkeypatch.setattr(GuidedSeparation, "on_device", limited)
    return sizes


@pytest.mark.parametrize("reference", ["auto", None])
def test_stacked_meetings_sound_and_report_as_alone(enhanced, monkeypatch, reference):
    alone = enhanced("alone", reference_channel=reference)
    sizes = stack_with(monkeypatch, 100)
    together = enhanced("together", reference_channel=reference)
    assert sizes == [4], "the one with a dead microphone does not go again"
    assert [one.cause for one in together] == [one.cause for one in alone]
    assert any("taken for theirs" in one.cause for one in together)
    for one, other in zip(together, alone, strict=True):
        found, expected = (read(result.output).flatten() for result in (one, other))
        assert metrics.si_sdr(found, expected) > 30


def test_a_stack_that_runs_out_of_memory_is_named_and_halved(enhanced, monkeypatch, caplog):
    sizes = stack_with(monkeypatch, 100, most=2)
    assert {result.status for result in enhanced("out")} == {"done"}
    assert sizes[0] == 4 and max(sizes[1:]) <= 2
    assert "A batch of 4 failed" in caplog.text and "no room" in caplog.text


def test_the_diarisers_windows_share_a_batch_and_give_the_same_turns(conversation, monkeypatch):
    x, sizes, points = conversation.mixture[:4].clone(), [], FrontEnd.__call__
    x[2, -4 * RATE :] = 0
    settings = Meeting(stretch_seconds=3)
    alone = torch_bf.separate(x, RATE, settings=settings)
    stack_with(monkeypatch, 100)
    monkeypatch.setattr(FrontEnd, "__call__", lambda *a: sizes.append(len(a[1])) or points(*a))
    together = torch_bf.separate(x, RATE, settings=settings)
    assert len(sizes) == 2 and sizes[0] > 1, "a batch for each set of working microphones"
    assert [pytest.approx(turn, abs=0.04) for turn in alone[1]] == together[1]
    assert (metrics.si_sdr(together[0], alone[0]) > 30).all()


def test_samples_that_are_not_finite_are_counted_once(conversation):
    x = conversation.mixture[::2, : 8 * RATE].clone()
    x[1, 5000:5003] = torch.nan
    soundfile.write("a.wav", x.T, RATE, "FLOAT")
    [result] = separate_files("a.wav", "out")
    assert "3 samples were not finite" in result.cause.split("; ")[0]
