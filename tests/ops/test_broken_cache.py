"""A kernel cache that is full, corrupt or unwritable fails no recording."""

import resource
import shutil
from pathlib import Path

import pytest

import torch_bf
from tests.commands import (
    durations,
    enhance_apart,
    record,
)

pytestmark = pytest.mark.usefixtures("in_tmp_path")
# All kernels share one cache, so the method that compiles soonest serves.
SMALL = ("a.wav", "--method", "mod-pmwf")


def test_a_cache_with_no_room_fails_no_recording():
    record("a.wav", 0.25)
    room = {resource.RLIMIT_FSIZE: 2**14}  # Enough for the output, and not for compiled code.
    run = enhance_apart(*SMALL, "-o", "out", limits=room, TORCH_BF_CACHE="cache")
    assert durations() == [0.25], run.said


def test_empty_cache_files_fail_no_recording():
    record("a.wav")
    assert enhance_apart(*SMALL, "-o", "first", TORCH_BF_CACHE="cache").status == 0
    for path in Path("cache").rglob("*"):
        if path.is_file():
            path.write_bytes(b"")
    run = enhance_apart(*SMALL, "-o", "out", TORCH_BF_CACHE="cache")
    assert durations() == [1], run.said


def test_an_unwritable_cache_puts_nothing_in_the_package(tmp_path):
    installed = tmp_path / "site" / "torch_bf"
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(torch_bf.__file__).parent, installed, ignore=skip)
    before = set(installed.rglob("*"))
    places = {"TORCH_BF_CACHE": f"{record('a.wav')}/cache", "PYTHONPATH": str(installed.parent)}
    run = enhance_apart(*SMALL, "-o", "out", XDG_CACHE_HOME=str(tmp_path / "home"), **places)
    assert durations() == [1], run.said
    assert [path.name for path in set(installed.rglob("*")) - before] == []
