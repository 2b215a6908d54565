"""Files that commit d4b44ef wrote."""

import json

import pytest
import yaml

from tests.helpers import ROOT
from torch_bf import Enhancer, storage
from torch_bf.cli.configs import normalised

FIXTURES = ROOT / "tests/fixtures/v3"


@pytest.mark.parametrize("name", ["triton-plain", "triton-offline"])
def test_a_saved_triton_backend_is_cuda_and_its_journal_still_knows_it(name):
    enhancer = Enhancer.load(FIXTURES / f"{name}.safetensors")
    backends = {part.backend for part in enhancer.modules() if hasattr(part, "backend")}
    assert backends - {"auto"} == {"cuda"}
    fingerprints = json.loads((FIXTURES / "fingerprints.json").read_text())
    assert storage.fingerprint(enhancer) == fingerprints[name]


def test_a_config_that_names_triton(tmp_path):
    path = tmp_path / "config.yaml"
    path.write_text("model: {stages: [{init_args: {backend: triton, name: triton}}]}")
    (option,) = normalised(["--config", str(path)], (), {})
    (stage,) = yaml.safe_load(option.removeprefix("--config="))["model"]["stages"]
    assert stage["init_args"] == {"backend": "cuda", "name": "triton"}
