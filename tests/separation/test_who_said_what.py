"""Talkers by voice, their words, pauses and pictures."""

import io
import json
import sys
import warnings
from pathlib import Path

import matplotlib.image
import pytest
import soundfile
import torch

import torch_bf
from tests.commands import command, outputs
from torch_bf import metrics
from torch_bf.corpus import timeline
from torch_bf.diarisation import linking
from torch_bf.diarisation.turns import Spoken
from torch_bf.diarisation.voices import by_voice, speaker_model
from torch_bf.evaluation import words
from torch_bf.files.turns import Turn

pytestmark = pytest.mark.usefixtures("in_tmp_path")
RATE = 16000


def spectrum(speech, rate):
    """Enough of a speaker model for a man's voice and a woman's."""
    power = torch.stft(speech, 512, window=torch.hann_window(512), return_complex=True).abs() ** 2
    return power[2:14].sum(1)


def separate(conversation, *options, seconds=9):
    soundfile.write("m.wav", conversation.mixture[::2, : seconds * RATE].T, RATE, "FLOAT")
    return command("separate", "-q", "m.wav", "-o", "out", *options)


def rttm():
    return [line.split() for line in Path("out/m.rttm").read_text().splitlines()]


def talkers_of(script, speakers=None):
    """From ``(seat, voice, seconds)`` in turn. Each voice's vectors scatter about its own."""
    turns, voices, at, centres = [], [], 0.0, torch.randn(4, 64)
    for seat, voice, seconds in script:
        turns.append(Spoken(at, at + seconds, seat, seat))
        voices.append(voice)
        at += seconds + 1

    def speech_of(piece):
        return centres[voices[sum(turn.start <= piece.start for turn in turns) - 1]]

    found = by_voice(turns, speech_of, lambda v, _: v + 0.5 * torch.randn(64), RATE, speakers)
    assert [turn[:3] for turn in found] == [turn[:3] for turn in turns]
    return [turn.talker for turn in found]


def test_voices_follow_talkers_who_swap_seats_also_in_their_short_turns():
    script = [(0, 0, 6), (1, 1, 6), (0, 0, 0.3), (0, 0, 5), (0, 1, 6), (1, 0, 6), (1, 0, 0.3)]
    assert talkers_of(script) == [0, 1, 0, 0, 1, 0, 0]


def test_two_voices_in_one_seat_are_split_and_one_in_two_is_joined():
    assert talkers_of([(0, 0, 8), (0, 1, 8), (0, 0, 6), (0, 1, 6)]) == [0, 1, 0, 1]
    assert talkers_of([(0, 0, 8), (0, 0, 8), (1, 0, 8), (1, 0, 8)]) == [0, 0, 0, 0]
    assert talkers_of([(0, 0, 9), (1, 1, 9), (2, 2, 0.8), (0, 0, 9)]) == [0, 1, 2, 0]


def test_a_talker_who_changes_seats_is_one_track_by_voice(conversation):
    first = conversation.mixture[::2, : round(4.7 * RATE)]
    x = torch.cat([first, first.roll(1, 0)], 1)
    assert len(torch_bf.separate(x, RATE)[0]) == 2
    tracks, turns = torch_bf.separate(x, RATE, embed=spectrum)
    assert len(tracks) == 1 and [turn[0] for turn in turns] == [0] * len(turns)
    assert all(half.square().mean() > 0.1 * first.square().mean() for half in tracks[0].chunk(2))


def test_the_command_takes_a_function_and_names_a_wrong_one(conversation, monkeypatch):
    monkeypatch.setitem(sys.modules, "my_voices", sys.modules[__name__])
    assert separate(conversation, "--voices", "my_voices:spectrum").status == 0
    assert [path.name for path in outputs()] == ["spk0.wav", "spk1.wav"]
    assert separate(conversation, "--voices", "my_voices:absent").refused("my_voices:absent")
    with pytest.raises(ValueError, match=r"one vector, found shape \(2, 3\)"):
        by_voice(
            [Spoken(0, 3, 0, 0)], lambda _: torch.ones(9), lambda *_: torch.ones(2, 3), 1, None
        )


def test_a_hugging_face_model_gives_a_vector_unless_it_knows_no_voices(tmp_path):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    sizes |= {"conv_dim": [8] * 7, "tdnn_dim": [8] * 5, "xvector_output_dim": 6}
    for kind in (transformers.Wav2Vec2ForXVector, transformers.Wav2Vec2Model):
        kind(transformers.Wav2Vec2Config(**sizes)).save_pretrained(tmp_path / kind.__name__)
        transformers.Wav2Vec2FeatureExtractor().save_pretrained(tmp_path / kind.__name__)
    embed = speaker_model(str(tmp_path / "Wav2Vec2ForXVector"))
    assert embed(torch.randn(4000), 8000).shape == (1, 6)
    with pytest.raises(ValueError, match="no x-vector model"):
        speaker_model(str(tmp_path / "Wav2Vec2Model"))


def test_who_said_what(conversation):
    pytest.importorskip("transformers")
    try:
        words.load(name := "openai/whisper-tiny")
    except ValueError:
        pytest.skip("the recogniser cannot be downloaded")
    assert separate(conversation, "--recogniser", name).status == 0
    rows = json.loads(Path("out/m.seglst.json").read_text())
    assert [(r["session_id"], r["speaker"], r["start_time"]) for r in rows] == [
        ("m", fields[7], float(fields[3])) for fields in rttm()
    ]
    clean = conversation.voices[0, : round(conversation.turns[0][2] * RATE)].numpy()
    counts = words.count_errors(words.recognise(f"{name}:en", clean, RATE), rows[0]["words"])
    assert counts["word_errors"] < counts["words"] / 4
    assert Path("out/m.txt").read_text().splitlines()[0].endswith(f"spk0: {rows[0]['words']}")
    assert separate(conversation).status == 0 and not Path("out/m.txt").exists()


def test_the_pause_that_ends_a_turn_can_be_set(conversation):
    first = conversation.mixture[::2, : round(4.7 * RATE)]
    soundfile.write("m.wav", torch.cat([first, first], 1).T, RATE, "FLOAT")
    counts = []
    for pause in (0.2, 3):
        assert command("separate", "-q", "m.wav", "-o", "out", "--pause", pause).status == 0
        counts.append(len(rttm()))
    assert counts[0] > counts[1] == 1
    assert command("separate", "m.wav", "-o", "out", "--pause", -1).refused("found -1")


def test_with_too_few_speakers_one_track_holds_both_even_where_they_overlap(conversation):
    x, both = conversation.mixture[::2], conversation.voices.sum(0)
    [track], _ = torch_bf.separate(x, RATE, 1, 0)
    assert metrics.si_sdr(track, both) > metrics.si_sdr(x[0], both)


def test_two_classes_of_one_window_are_never_linked():
    def signature(angle, window):
        vector = torch.tensor([1, torch.tensor(1j * angle).exp(), 0, 0])
        scm, mean = (m.expand(8, 4, 4) for m in (vector.outer(vector.conj()), torch.eye(4) + 0j))
        return linking.Signature(scm, torch.full((8,), 99.0), mean, (0, 1, 2, 3), window, 0.0)

    classes = [signature(0, 0), signature(0.8, 0), signature(0.1, 1), signature(0.7, 2)]
    seats = linking.linked(classes, 0.5)
    assert sorted([one.window for one in seat] for seat in seats) == [[0, 1], [0, 2]]


def test_names_in_chinese_are_drawn():
    def drawn(name):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            picture = timeline.picture("会议", [Turn("", name, 0, 1)], 2)
        return matplotlib.image.imread(io.BytesIO(picture))

    assert (drawn("张伟") != drawn("王芳")).any()
