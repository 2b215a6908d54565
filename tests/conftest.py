import contextlib
import functools
import gc
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from tests import shortcuts

settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
# Tracing and fake tensors make many objects, and faulting in freed memory again is slow.
gc.set_threshold(50_000)
os.environ.update(MALLOC_MMAP_THRESHOLD_=str(2**25), MALLOC_TRIM_THRESHOLD_=str(2**28))

needs_gpu = [pytest.mark.cuda, pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")]
REPORTED_FOLDERS = ("reports", "defaults")  # Reported faults are tried with no stand-in.
SLOWEST_FILES = ["test_cuda_on_cpu", "test_fit", "test_cuda", "test_broken_cache", "test_originals"]
SLOWEST_FILES += ["test_corpus", "test_in_a_network", "test_sound", "test_installed"]
SLOWEST_FILES += ["test_experiment", "test_libraries", "test_turns", "test_lightning"]


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """The workers fill the cores. Libraries read this as they load, so it must be inherited."""
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_modifyitems(items):
    """Start the slowest files first, so that no worker is left running one alone at the end."""
    ranks = {name: rank for rank, name in enumerate(SLOWEST_FILES)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


def pytest_collection_finish():
    gc.freeze()  # Every full collection would otherwise walk all of torch and Lightning.


@pytest.fixture(scope="session", autouse=True)
def one_onnx_registry():
    """Torch's exporter builds the same table of operators for each graph, in most of a second."""
    with contextlib.suppress(ImportError):
        from torch.onnx._internal.exporter._registration import ONNXRegistry

        ONNXRegistry.from_torchlib = staticmethod(functools.cache(ONNXRegistry.from_torchlib))


@pytest.fixture
def in_full():
    """With none of :mod:`tests.shortcuts`."""


@pytest.fixture(autouse=True)
def with_shortcuts(request):
    is_reported = request.path.parent.name in REPORTED_FOLDERS
    usual = shortcuts.FEWER_WINDOWS if is_reported else shortcuts.STAND_INS
    with shortcuts.taken({} if "in_full" in request.fixturenames else usual):
        yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(
    params=[
        pytest.param(("numba", "cpu"), id="numba"),
        pytest.param(("torch", "cpu"), id="torch"),
        pytest.param(("cuda", "cuda"), id="cuda-cuda", marks=needs_gpu),
        pytest.param(("torch", "cuda"), id="torch-cuda", marks=needs_gpu),
    ]
)
def where(request):
    """A backend and a device."""
    return request.param


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_gpu)])
def device(request):
    return request.param


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def data():
    if "TORCH_BF_DATA" not in os.environ:
        pytest.skip("TORCH_BF_DATA does not name the folder of real audio")
    return Path(os.environ["TORCH_BF_DATA"]).resolve()


@pytest.fixture(scope="session")
def conversation():
    """The demo's: two synthetic voices, in four turns that overlap. With their true azimuths."""
    from torch_bf.evaluation import demo
    from torch_bf.simulation.scenes import make_scene

    scene = make_scene(demo.MEETING, 0, demo.demo_room())
    mixture = torch.from_numpy(scene.mix(demo.MEETING_RMNR)["mixture"])
    turns = [(one.talker, one.start / 16000, one.stop / 16000) for one in scene.utterances]
    voices = torch.from_numpy(scene.voices).float()
    return SimpleNamespace(
        mixture=mixture,
        voices=voices,
        turns=turns,
        azimuths=scene.room.azimuths,
        array=demo.ARRAY,
    )


@pytest.fixture(scope="session")
def untrained_whisper(tmp_path_factory):
    """The folder of a very small one, which spares the tests a download."""
    transformers, folder = pytest.importorskip("transformers"), tmp_path_factory.mktemp("whisper")
    sizes = {"layers": 1, "attention_heads": 1, "ffn_dim": 8}
    sizes = {f"{side}_{name}": n for side in ("encoder", "decoder") for name, n in sizes.items()}
    transformers.WhisperModel(transformers.WhisperConfig(d_model=8, **sizes)).save_pretrained(
        folder
    )
    transformers.WhisperFeatureExtractor().save_pretrained(folder)
    return str(folder)
