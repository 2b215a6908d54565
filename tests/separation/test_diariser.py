"""The parts that find talkers in a spectrogram."""

import importlib
import operator
from pathlib import Path

import pytest
import torch

import torch_bf
from tests.helpers import error, spectrogram
from torch_bf import reference
from torch_bf.diarisation.classifier import WindowClassifier, shipped
from torch_bf.ops import clustering
from torch_bf.pipeline.stft import STFT
from torch_bf.spatial import signatures

RATE = 16000


def test_shared_priors_match_the_reference(device):
    x, activity = spectrogram(2, 3, 5, 40), (torch.rand(3, 40) > 0.3).double()
    activity[-1] = 1
    module = torch_bf.CACGMM(iterations=4, shared_priors=True).double().to(device)
    for found, item in zip(module(x.to(device), activity.to(device)), x, strict=True):
        expected = reference.per_bin.shared_cacgmm(item.numpy(), activity.numpy(), iterations=4)
        assert error(found, expected) < 1e-8


def test_measures_of_place_match_the_reference():
    z, masks, weights = (
        spectrogram(3, 4, 30),
        torch.rand(2, 4, 30).double(),
        torch.rand(4, 30).double(),
    )
    z = z / z.norm(dim=0)
    outer, own = clustering.outer_products(z.transpose(0, 1)), masks.transpose(0, 1)
    expected = reference.per_bin.place_similarity(z.numpy(), masks.numpy())
    directions, counts = (
        signatures.principal_eigenvectors(signatures.scms_of(own, outer)),
        own.sum(-1),
    )
    assert error(signatures.similarity(directions, counts), expected) < 1e-7
    hertz = 200 + 62.5 * torch.arange(4.0).double()
    expected = reference.per_bin.direct_paths(directions.numpy(), counts.numpy(), hertz.numpy())
    assert max(map(error, signatures.direct_paths(directions, counts, hertz), expected)) < 1e-7
    expected = reference.per_bin.held_out_fits(z.numpy(), masks.numpy(), weights.numpy(), 4)
    assert error(signatures.held_out_fits(own, outer, weights, 4), expected) < 1e-7


def test_a_direct_path_gives_its_delays_and_a_diffuse_sound_none():
    hertz, late = 203 + 62.5 * torch.arange(68), torch.tensor([0, 1.3e-4, -5e-3])
    direct = torch.exp(-2j * torch.pi * hertz[:, None] * late)
    directions = torch.stack([direct, torch.randn_like(direct)], 1)
    directness, delays = signatures.direct_paths(directions, torch.full((68, 2), 50.0), hertz)
    assert directness[0] > 0.99 and directness[1] < 0.4
    assert delays[0, :2].tolist() == pytest.approx(late[1:].tolist(), abs=4e-6)


def test_the_module_minds_neither_level_nor_padding_nor_precision(conversation, device):
    x = STFT(RATE, 1024, 256)(conversation.mixture[::2, : 10 * RATE]).to(device)
    diariser, frames = torch_bf.SpatialDiariser(), x.shape[-1]
    alone = diariser(x)
    assert len(alone) == 2 and not diariser.state_dict()
    assert sorted((alone[:, [110, 500]] > 0.5).tolist()) == [[False, True], [True, False]]
    batch = torch.nn.functional.pad(torch.stack([1e-4 * x, 0 * x]), (0, 50))
    found = diariser(batch.to(torch.complex128))
    assert (found[0, :, :frames] - alone).abs().mean() < 0.01
    assert not found[0, :, frames:].any() and not found[1].any()


@pytest.mark.parametrize("chance", [0, 1, -0.5])
def test_a_chance_out_of_range_is_named(chance):
    with pytest.raises(ValueError, match=f"least_chance .* found {chance}"):
        torch_bf.SpatialDiariser(least_chance=chance)


def test_the_judge_fits_the_cues_that_its_training_script_makes(data, tmp_path, monkeypatch):
    """A cue that changed with no new training would show here, on meetings kept for validation."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    script, judge = importlib.import_module("train_judge"), shipped(WindowClassifier, "judge")
    for seed in (7, 17):
        script.prepare(data / "train", tmp_path, seed)
    choices, talkers = map(operator.add, *map(torch.load, sorted(tmp_path.iterdir())))
    assert script.choice_loss(judge, *script.stacked_choices(choices)) < 0.3
    assert script.course_loss(judge, *script.cropped_courses(talkers)) < 0.25
