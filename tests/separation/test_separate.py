"""Talkers counted, timed and separated with nothing told."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import torch_bf
from tests import scenes
from tests.commands import command, enhance, outputs
from tests.helpers import read
from torch_bf import metrics
from torch_bf.files.turns import Turn
from torch_bf.pipeline.worker import Worker
from torch_bf.presets import Meeting
from torch_bf.separation.guided import GuidedSeparation

pytestmark = pytest.mark.usefixtures("in_tmp_path")
RATE = 16000


def saved(waveform, name="m.wav"):
    soundfile.write(name, waveform.T, RATE, "FLOAT")
    return name


def separate(*arguments):
    return command("separate", "-q", *arguments)


def assert_turns(found, expected):
    assert [turn[0] for turn in found] == [turn[0] for turn in expected]
    assert np.abs(np.subtract(found, expected)).max() < 0.4


def test_two_talkers_get_a_clean_track_each(conversation, device):
    x, voices = conversation.mixture[::2], conversation.voices
    tracks, turns = torch_bf.separate(x.to(device), RATE)
    assert_turns(turns, conversation.turns)
    assert (metrics.si_sdr(tracks.cpu(), voices) > metrics.si_sdr(x[0], voices) + 8).all()
    assert not tracks[1, : 4 * RATE].any()


def test_labels_hold_across_stretches_and_silence(conversation):
    x = conversation.mixture[::2]
    later = torch.cat([x[:, : 10 * RATE], x[:, :RATE].tile(14), x[:, 14 * RATE :]], -1)
    turns = torch_bf.separate(later, RATE, settings=Meeting(stretch_seconds=8))[1]
    assert [turn[0] for turn in turns if turn[1] > 23] == [1] and turns[0][0] == 0
    assert {turn[0] for turn in turns} == {0, 1}


def tracks_of(x, turns, **settings):
    """With the spans that were read."""
    tracks, reads = torch.zeros(2, x.shape[1]), []

    def reader(start, stop):
        reads.append((start, stop))
        return x[:, start:stop]

    separation = GuidedSeparation(len(x), RATE, 0, Meeting(**settings), Worker(x.device))
    turns = [Turn("", str(who), start, end, record={}) for who, start, end in turns]
    for turn, (at, audio, *_) in separation.pieces(reader, x.shape[1], turns):
        tracks[int(turn.speaker), at : at + audio.shape[1]] += audio[0]
    return tracks, reads


def test_long_turns_that_overlap_share_their_blocks(conversation):
    x, voices = conversation.mixture[::2], conversation.voices
    tracks, reads = tracks_of(x, conversation.turns, stretch_seconds=4, context_seconds=0.5)
    assert (metrics.si_sdr(tracks, voices) > metrics.si_sdr(x[0], voices) + 4).all()
    assert sum(stop - start for start, stop in reads) < 1.5 * x.shape[1]


def test_a_track_has_no_seam_between_blocks_or_touching_turns():
    """One microphone with no WPE passes unfiltered, so whatever differs is a seam."""
    x, plain = torch.randn(1, 8 * RATE), {"dereverberation": False, "microphone_check": False}
    # The first run's blocks overlap from 2.17 to 2.67 s, and from 4.33 to 4.83 s.
    turns = [(0, 0, 7), (1, 1, 2.3), (1, 2.3, 2.5), (1, 2.5, 5.2), (0, 7, 8), (1, 7.5, 9)]
    tracks, reads = tracks_of(x, turns, stretch_seconds=2.6, context_seconds=0.1, **plain)
    for talker, start, end in [(0, 0.01, 7.99), (1, 1.01, 5.19)]:
        span = slice(round(start * RATE), round(end * RATE))
        assert (tracks[talker, span] - x[0, span]).abs().max() < 1e-3
    assert not tracks[1, round(5.2 * RATE) : round(7.5 * RATE)].any() and len(reads) <= 4


def test_a_device_that_starts_late_is_moved_back_and_named(conversation):
    x = conversation.mixture[:, : 10 * RATE].clone()
    x[3:] = x[3:].roll(round(0.7 * RATE), -1)
    run = separate(saved(x), "-o", "out", "--reference-channel", 0)
    assert "0.700 s late" in run.said and "dead" not in run.said, run.said
    track, voice = read("out/m/spk1.wav")[0].float(), conversation.voices[1, : 10 * RATE]
    assert metrics.si_sdr(track, voice) > metrics.si_sdr(x[0], voice) + 8


def test_one_talker_gives_one_track_and_steady_noise_none(conversation):
    x = conversation.mixture[::2, : round(4.7 * RATE)]
    assert len(torch_bf.separate(x, RATE)[0]) == 1
    fan = torch.randn(x.shape[1])
    noise = torch.stack([fan.roll(n) for n in range(3)]) + 0.05 * torch.randn_like(x)
    run = separate(saved(0.05 * noise), "-o", "out")
    assert run.status == 0 and "no speech" in run.said and not outputs()


@pytest.mark.parametrize("channels", [[0], [0, 0]], ids=["mono", "mono as stereo"])
def test_one_microphone_is_refused(conversation, channels):
    x = conversation.mixture[channels, : 3 * RATE]
    assert separate(saved(x), "-o", "out").refused("at least 2 microphones")
    with pytest.raises(ValueError, match="at least 2 microphones"):
        torch_bf.separate(x, RATE)


def test_the_command_writes_tracks_turns_directions_and_a_picture_once(conversation):
    line = saved(conversation.mixture[:, : 9 * RATE]), "-o", "out", "--array", conversation.array
    assert separate(*line).status == 0
    assert [(p.name, soundfile.info(p).duration) for p in outputs()] == [
        ("spk0.wav", 9),
        ("spk1.wav", 9),
    ]
    assert Path("out/m.png").read_bytes().startswith(b"\x89PNG")
    sources = json.loads(Path("out/m.json").read_text())["sources"]
    assert [one["azimuth"] for one in sources] == pytest.approx(conversation.azimuths, abs=4)
    assert "1 skipped" in separate(*line).said

    assert enhance("m.wav", "--rttm", "out/m.rttm", "-o", "guided").status == 0
    assert separate("m.wav", "--turns", "-o", "turns").status == 0
    assert [p.name for p in outputs("turns")] == [p.name for p in outputs("guided")]
    assert len(Path("turns/cuts.jsonl").read_text().splitlines()) == len(outputs("turns")) > 1


def test_a_given_count_and_a_file_of_the_users_are_respected(conversation):
    name = saved(conversation.mixture[::2, : 9 * RATE])
    Path("out/m").mkdir(parents=True)
    Path("out/m/spk0.wav").write_text("mine")
    assert separate(name, "-o", "out", "--speakers", 1).refused("--overwrite")
    assert Path("out/m/spk0.wav").read_text() == "mine"
    assert separate(name, "-o", "out", "--speakers", 1, "--overwrite").status == 0
    assert [path.name for path in outputs()] == ["spk0.wav"]


@pytest.mark.parametrize("kind", ["engine", "helicopter", "stream", "hand_saw"])
def test_a_loud_noise_from_one_place_is_no_talker(data, kind):
    """The judge was trained on none of these kinds."""
    dry = soundfile.read(min(data.glob(f"train/noise/{kind}_*")), frames=5 * RATE)[0]
    x = scenes.heard(dry / dry.std(), 2, "near_AnglA")[0]
    x += 0.05 * scenes.noise(len(dry), 2)
    assert torch_bf.separate(torch.from_numpy(0.05 * x).float(), RATE)[1] == []


@pytest.mark.parametrize("talkers", [1, 2, 3])
def test_real_talkers_who_never_speak_alone_are_counted(data, talkers):
    paths = data.glob("recordings/respeaker/*.wav")
    x, rate = soundfile.read(sorted(paths, key=lambda path: len(path.name))[talkers - 1])
    assert len(torch_bf.separate(torch.from_numpy(x.T).float(), rate)[0]) == talkers
