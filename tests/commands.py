"""Run the command as a user would, on files in the working directory."""

import contextlib
import io
import multiprocessing
import os
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import soundfile as sf

from tests import shortcuts
from tests.helpers import COMMAND, ROOT
from torch_bf import enhance_files
from torch_bf.cli import main

RATE = 16000
ENHANCE = [*COMMAND, "enhance", "-q"]
MEASURED = """
import pathlib, resource, subprocess, sys
status = subprocess.call(sys.argv[1:], timeout=180)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
pathlib.Path("peak-kilobytes").write_text(str(peak))
sys.exit(status)
"""


class Run(NamedTuple):
    status: int
    said: str

    def refused(self, name):
        return self.status != 0 and name in self.said


def command(*arguments):
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return Run(status, said.getvalue().replace(str(Path.cwd()), "."))


def _redirected(line, path, variables, limits):
    os.environ.update(variables)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for kind, most in limits.items():
        resource.setrlimit(kind, (most, most))
    with open(path, "wb") as file:
        os.dup2(file.fileno(), 2)
    with shortcuts.taken(shortcuts.FEWER_WINDOWS):
        sys.exit(main(line))


class Forked:
    """The command in a process of its own, forked from a server that has done the slow imports."""

    def __init__(self, *arguments, limits=None, **variables):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["tests.preloaded"])
        self._said = tempfile.NamedTemporaryFile("r")  # noqa: SIM115
        line = [*map(str, arguments)], self._said.name, variables, limits or {}
        self.process = context.Process(target=_redirected, args=line)
        with mock.patch.dict(os.environ, PYTHONPATH=str(ROOT)):  # For the server, if it starts now.
            self.process.start()

    def wait(self):
        self.process.join(300)
        self.process.kill()
        with self._said:
            return Run(self.process.exitcode, self._said.read())


def enhance(*arguments):
    return command("enhance", "-q", *arguments)


def enhance_apart(*arguments, limits=None, **variables):
    """In a process of its own, with resource limits and environment variables."""

    def restrict():
        for kind, most in {resource.RLIMIT_CORE: 0, **(limits or {})}.items():
            resource.setrlimit(kind, (most, most))

    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-c", MEASURED, *ENHANCE, *arguments],
        env={**inherited, "OMP_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": "1", **variables},
        preexec_fn=restrict,
        capture_output=True,
        text=True,
    )
    return Run(done.returncode, done.stdout + done.stderr)


def record(path, seconds=1.0, channels=2, seed=0, rate=RATE, **how):
    """Bursts from one direction, in noise."""
    rng, frames = np.random.default_rng(seed), round(seconds * rate)
    talker = rng.standard_normal(frames) * (np.arange(frames) / rate % 0.5 > 0.25)
    samples = np.stack([np.roll(talker, 2 * channel) for channel in range(channels)], axis=1)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    sf.write(path, 0.1 * samples + 0.02 * rng.standard_normal(samples.shape), rate, **how)
    return Path(path)


def wav(path, seconds=3.0, channels=2, seed=0):
    samples = 0.05 * np.random.default_rng(seed).standard_normal((int(seconds * RATE), channels))
    path.parent.mkdir(parents=True, exist_ok=True)
    sf.write(path, samples, RATE, "PCM_16")
    return path


def run(source, output, **options):
    results = enhance_files(source, output, **({"preset": "paper"} | options))
    assert all(result.status == "done" for result in results), results
    return results


def ffmpeg(source, *arguments):
    if not shutil.which("ffmpeg"):
        pytest.skip("ffmpeg is not installed")
    line = ["ffmpeg", "-nostdin", "-v", "error", "-i", str(source), *arguments]
    return subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout


def write(path, *lines, encoding="utf-8"):
    Path(path).write_text("".join(f"{line}\n" for line in lines), encoding=encoding)


def outputs(folder="out"):
    return sorted(p for p in Path(folder).rglob("*") if p.suffix in (".wav", ".flac"))


def durations(folder="out"):
    return sorted(sf.info(path).duration for path in outputs(folder))


def same(first, second):
    first, second = sf.read(first)[0], sf.read(second)[0]
    close = first.shape == second.shape and np.std(first - second) < 5e-3 * np.std(second)
    return bool(close)
