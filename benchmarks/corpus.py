"""``torch-bf enhance`` end to end: throughput, growth with length and file count, and start-up.

``python benchmarks/corpus.py [files] [host] [plan] [long] [meeting] [segments]`` runs those parts,
or all. It writes about 3 GB under the temporary folder. Memory is read on Linux only.
"""

import itertools
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

RATE = 16000
PLAIN_SCRIPT = """
import sys, pathlib, soundfile, torch
from torch_bf.benchmarking.baselines import torchaudio_solve
window = torch.hann_window(320)
def stft(path):
    waveform = torch.from_numpy(soundfile.read(path, dtype="float32")[0].T)
    return torch.stft(waveform, 320, 80, window=window, return_complex=True)[None]
noise = stft(sys.argv[2]).transpose(1, 2)
noise_scm = noise @ noise.mH / noise.shape[-1]
for path in pathlib.Path(sys.argv[1]).iterdir():
    y = torch.istft(torchaudio_solve(stft(path), noise_scm)[0, 0], 320, 80, window=window)
    soundfile.write(pathlib.Path(sys.argv[3], path.name), y.numpy(), 16000)
"""


def write(path, seconds, channels):
    path.parent.mkdir(exist_ok=True)
    piece = np.random.default_rng(0).integers(
        -3000, 3000, (min(seconds, 60) * RATE, channels), np.int16
    )
    with soundfile.SoundFile(path, "w", RATE, channels, "PCM_16") as file:
        for _ in range(max(1, seconds // 60)):
            file.write(piece)
    return path


def measure(*arguments):
    """Seconds and peak MiB of a Python process."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def enhance(source, output, *options):
    return measure("-m", "torch_bf", "enhance", source, "-o", output, "--quiet", *options)


def files(root):
    short, noise = write(root / "short.wav", 10, 5), write(root / "noise.wav", 2, 5)
    known = ("--method", "mod-pmwf", "--noise", noise)
    for source, options in ((short, ()), (short, known), (write(root / "eight.wav", 10, 8), ())):
        enhance(source, root / "warm.wav", *options)
    pairs = [
        (measure("-c", "import torch")[0], enhance(short, root / "out.wav")[0]) for _ in range(5)
    ]
    bare, ours = (statistics.median(times) for times in zip(*pairs, strict=True))
    print(f"import torch {bare:.2f} s; a 10 s file {ours:.2f} s; difference {ours - bare:.2f} s")

    for index in range(180):
        write(root / "half-hour" / f"{index}.wav", 8 + index % 5, 5)
    (root / "plain").mkdir()
    ours, plain = (
        enhance(root / "half-hour", root / "ours", *known)[0],
        measure("-c", PLAIN_SCRIPT, root / "half-hour", noise, root / "plain")[0],
    )
    print(
        f"Half an hour of files: {ours:.1f} s, the plain script {plain:.1f} s, ratio "
        f"{plain / ours:.1f}"
    )

    for count in (100, 1000):
        for index in range(count):
            write(root / f"files-{count}" / f"{index}.wav", 2, 5)
        print(
            "{} files of 2 s: {:.1f} s, {:.0f} MiB".format(
                count, *enhance(root / f"files-{count}", root / f"out-{count}", "--preset", "tuned")
            )
        )


def host(root):
    """A stage that does nothing, beside a loop that reads and writes, five times in turn."""
    import torch_bf

    class Nothing(torch_bf.Stage):
        def stream(self, x, state, context):
            return x, state

    for suffix, reference in itertools.product(("wav", "flac"), (0, "all")):
        folder, times = root / f"host-{suffix}", []
        paths = [write(folder / f"{n}.{suffix}", 10, 8) for n in range(200)]
        options = {
            "model": torch_bf.Enhancer.from_stages([Nothing()]),
            "reference_channel": reference,
        }
        for _ in range(5):
            (root / "plain").mkdir()
            start = time.perf_counter()
            for path in paths:
                x, rate = soundfile.read(path, dtype="float32")
                soundfile.write(root / "plain" / path.name, x if reference else x[:, 0], rate)
            middle = time.perf_counter()
            torch_bf.enhance_files(folder, root / "ours", **options)
            times.append((middle - start, time.perf_counter() - middle))
            for name in ("plain", "ours"):
                shutil.rmtree(root / name)
        plain, ours = np.median(times, 0)
        print(
            f"{suffix}, channel {reference}: {ours:.2f} s, {ours / plain:.2f} times the plain loop"
        )


def plan(root):
    from torch_bf.corpus import discovery, jobs

    for count in (10_000, 100_000):
        rows = (f"u{n},audio/{n // 100}/{n}.wav,some words\n" for n in range(count))
        (root / "list.csv").write_text("".join(["id,path,text\n", *rows]))
        start = time.perf_counter()
        found = discovery.discover([root / "list.csv"], root / "out", discovery.Reading())
        jobs.place(found.jobs, root / "out", set(map(jobs.identity, found.named)))
        print(f"Planning {count} rows: {time.perf_counter() - start:.1f} s")


def meeting(root):
    for minutes in (1, 6, 60):  # The first fills the kernel cache.
        starts = range(0, 60 * minutes - 7, 5)
        turns = (f"SPEAKER talk 1 {at} 7 <NA> <NA> {at % 3} <NA> <NA>\n" for at in starts)
        (root / "talk.rttm").write_text("".join(turns))
        source = write(root / "talk.wav", 60 * minutes, 8)
        seconds, peak = enhance(source, root / f"turns-{minutes}", "--rttm", root / "talk.rttm")
        print(f"A meeting of {minutes} minutes: {seconds:.1f} s, {peak:.0f} MiB")


def segments(root):
    """Ten segments of unequal length in each file, in one process, so that no start-up hides."""
    import torch_bf

    for suffix in ("wav", "mp3"):
        seconds = []
        for files in (1, 6, 60):  # The first fills the kernel cache.
            folder, rows, rng = (
                root / f"{suffix}-{files}",
                ["path,start,end"],
                np.random.default_rng(0),
            )
            folder.mkdir()
            for n in range(files):
                soundfile.write(folder / f"{n}.{suffix}", rng.normal(0, 0.1, (30 * RATE, 2)), RATE)
                rows += [
                    f"{n}.{suffix},{3 * k}.5,{3 * k + rng.uniform(1, 3):.2f}" for k in range(10)
                ]
            (folder / "list.csv").write_text("\n".join(rows))
            start = time.perf_counter()
            results = torch_bf.enhance_files(folder / "list.csv", f"{folder}-out", preset="paper")
            seconds.append(time.perf_counter() - start)
            assert [result.status for result in results] == ["done"] * 10 * files
        print(
            f"{suffix}: {seconds[1]:.2f} s; for tenfold, {seconds[2] / seconds[1]:.1f} times that"
        )


def long(root):
    for minutes in (1, 2, 20):  # The first fills the kernel cache.
        source = write(root / "long.wav", 60 * minutes, 8)
        print(
            "{} minutes of 8 channels: {:.1f} s, {:.0f} MiB".format(
                minutes, *enhance(source, root / "long-out.wav")
            )
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for part in (files, host, plan, long, meeting, segments):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(Path(folder))
