"""What commit 7caa35d stored still opens, and gives what it gave then."""

import json
import os
import shutil

import numpy as np
import pytest
import torch

import torch_bf
from tests.helpers import ROOT, error
from tests.released import second_calls as calls
from torch_bf import Enhancer, storage
from torch_bf.choice import EnhancerChoice
from torch_bf.corpus.fingerprints import released_fingerprints
from torch_bf.presets import curves

STORED = ROOT / "tests/fixtures/v2"
OUTPUTS = torch.load(STORED / "outputs.pt")


@pytest.fixture
def stored(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for name, time in json.loads((STORED / "times.json").read_text()).items():
        os.utime(name, ns=(time, time))


def statuses(*arguments, **options):
    return [result.status for result in torch_bf.enhance_files(*arguments, **options)]


@pytest.mark.parametrize("name", ["offline", "live"])
def test_saved_presets(name, tmp_path):
    (saved := Enhancer.load(STORED / f"{name}.safetensors")).save(tmp_path / "again")
    again = Enhancer.load(tmp_path / "again")
    assert storage.fingerprint(saved) == storage.fingerprint(again)
    for enhancer in (saved, again):
        for call, found in calls.chain_outputs(name, enhancer).items():
            assert error(found, OUTPUTS[call]) < 2e-3, call


@pytest.mark.parametrize("name", ["offline", "live"])
def test_a_state_dict_still_fits_its_preset(name):
    old = Enhancer.load(STORED / f"{name}.safetensors")
    new = Enhancer.from_preset(
        name, 16000, network=torch_bf.PostFilterNetwork(4, 4, 4 * (name != "live"))
    )
    assert new.state_dict().keys() == old.state_dict().keys()


def test_a_users_stages():
    own = [calls.PreEmphasis(), calls.SomeMixture(256)]
    for enhancer in (calls.own_chain(), Enhancer.load(STORED / "own.safetensors", modules=own)):
        for call, found in calls.own_outputs(enhancer).items():
            assert error(found, OUTPUTS[call]) < 1e-3, call


def test_journals_resume(stored):
    assert statuses("corpus", "tuned", preset="tuned") == ["skipped"]
    assert statuses("corpus", "saved", model="offline.safetensors") == ["skipped"]
    assert statuses("corpus", "saved", preset="tuned") == ["done"]


def test_a_meetings_folder_is_known_as_ours(stored):
    assert statuses("corpus", "meeting", rttm="a.rttm") == ["done"]
    assert not os.path.exists("meeting/enhanced-manifests")
    assert statuses("corpus", "meeting", rttm="a.rttm") == ["skipped"]


def test_no_fingerprint_depends_on_a_last_bit():
    def rounded_up(value):
        return np.nextafter(np.exp(value), 1)

    first, second = (
        Enhancer(curves.build("tuned", 16000, {}, exp)[0]) for exp in (np.exp, rounded_up)
    )
    assert storage.exact_fingerprint(first) != storage.exact_fingerprint(second)
    assert storage.fingerprint(first) == storage.fingerprint(second)
    assert storage.fingerprint(first) != storage.fingerprint(
        Enhancer.from_preset("tuned", 16000, loading=1e-4)
    )


@pytest.mark.parametrize(
    ("rate", "starts"), [(16000, {"f5291019", "11315bd0"}), (48000, {"f2cef023", "e2cb059a"})]
)
def test_released_fingerprints_with_and_without_avx512_are_known_on_any_cpu(rate, starts):
    assert starts <= {
        one[:8] for one in released_fingerprints(EnhancerChoice(preset="tuned"), rate)
    }
