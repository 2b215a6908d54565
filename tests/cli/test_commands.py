import re
import shutil
import subprocess

import numpy as np
import pytest
import torch

from tests.helpers import COMMAND, error, read, write_noise
from torch_bf import Enhancer, ModPMWF
from torch_bf.benchmarking.trials import Trials
from torch_bf.cli import configs, main, options
from torch_bf.ops.cpu import launch
from torch_bf.presets import curves


def run(*arguments):
    return main([str(argument) for argument in arguments])


def test_demo(tmp_path, capsys):
    assert run("demo", "-o", tmp_path) == 0
    assert float(re.search(r"stands ([\d.]+) dB further", capsys.readouterr().out)[1]) > 4
    before, after = (read(tmp_path / f"{name}.wav")[:, :12000] for name in ("before", "after"))
    assert after.norm() < 0.3 * before.norm()
    assert (tmp_path / "spectrograms.png").exists()


@pytest.mark.parametrize("method", curves.METHODS)
def test_enhance_with_each_method(method, tmp_path):
    assert method in options.METHODS
    waveform, noise = write_noise(tmp_path / "a.wav"), write_noise(tmp_path / "n.wav", seed=1)
    extra = ("--method", method, "--noise", tmp_path / "n.wav", "--reference-channel", "all")
    assert run("enhance", tmp_path / "a.wav", "-o", tmp_path / "b.wav", *extra) == 0
    assert (
        error(read(tmp_path / "b.wav"), Enhancer(curves.build_method(method))(waveform, noise))
        < 1e-3
    )


def test_enhance_with_a_model(tmp_path):
    enhancer, waveform = (
        Enhancer(ModPMWF(0.5, reference_channel=2)),
        write_noise(tmp_path / "a.wav"),
    )
    enhancer.save(tmp_path / "m")
    assert (
        run("enhance", tmp_path / "a.wav", "-o", tmp_path / "b.wav", "--model", tmp_path / "m") == 0
    )
    assert error(read(tmp_path / "b.wav")[0], enhancer(waveform)) < 1e-4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("missing.wav -o b.wav", "missing.wav: no such file"),
        ("a.wav -o a.wav", "overwrite an input"),
        ("a.wav -o two.wav --noise two.wav", "overwrite an input"),
        ("a.wav -o b.wav --noise two.wav", "2 channels at 16000 Hz, and the audio has 3"),
        ("a.wav -o b.wav --noise slow.wav", "8000 Hz"),
        ("a.wav two.wav -o b.wav", "--join"),
        ("a.wav -o b.mp3", ".wav or .flac"),
        ("a.wav -o b.wav --reference-channel 3", "reference_channel is 3"),
        ("a.wav -o b.wav --model a.wav", "not a safetensors file"),
        ("a.wav -o b.wav --device abacus", "'abacus'"),
    ],
)
def test_mistakes_get_a_message(arguments, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, form in {"a": {}, "two": {"channels": 2}, "slow": {"rate": 8000}}.items():
        write_noise(tmp_path / f"{name}.wav", **form)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run("enhance", *arguments.split()) == 1
    assert words in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def quiet_against_loud(paths, output, *preset):
    """How much more the quietest stretches fell than the loudest, in dB."""
    assert run("enhance", *paths, "--join", *preset, "-o", output) == 0
    before, after = (read(p)[0].unfold(0, 800, 800).square().sum(1) for p in (paths[0], output))
    order, count = before.argsort(), len(before)
    quiet, loud = (
        10 * (before[s].sum() / after[s].sum()).log10()
        for s in (order[: count * 15 // 100], order[-count // 4 :])
    )
    print(f"{preset} {paths[0].name}: quiet fell {quiet:.1f} dB, loud {loud:.1f} dB")
    return quiet - loud


def test_real_recordings_lose_more_noise_than_speech(data, tmp_path, caplog):
    folder = data / "recordings"
    recordings = [
        sorted(folder.glob("kinect/*.wav")),
        *([p] for p in sorted(folder.glob("respeaker/*.wav"))),
    ]
    assert len(recordings) == 4
    for paths in recordings:
        default, tuned, paper = (
            quiet_against_loud(paths, tmp_path / "out.wav", *preset)
            for preset in ((), ("--preset", "tuned"), ("--preset", "paper"))
        )
        assert min(tuned, paper) > 4
        assert default >= tuned
    assert "portable" not in caplog.text


def test_doctor_passes_and_notices_a_wrong_kernel(capsys, monkeypatch):
    assert run("doctor", "-c", 3) == 0
    said = capsys.readouterr().out
    assert "hybrid, blind: presence on numba; hybrid_mwf on numba" in said
    assert said.count("ok, a gain of") == 4
    forward = launch.forward

    def wrong(*arguments):
        state = forward(*arguments)
        arguments[-1].mul_(1.1)
        return state

    monkeypatch.setattr(launch, "forward", wrong)
    monkeypatch.setattr(Trials, "on", lambda *_: {"a preset that does nothing": lambda: 0.0})
    assert run("doctor", "-c", 3) == 1
    assert "Mod-PMWF: MISMATCH" in (said := capsys.readouterr().out) and "TOO LITTLE" in said


@pytest.mark.parametrize("words", [["a", "5"], ["a,5"], ["[a, 5]"], ['["a",5]'], ["[a,", "5]"]])
def test_lists_in_any_spelling(words):
    found = configs.normalised(["--noise-kinds", *words, "-o", "x"], ["noise_kinds"], {})
    assert found == ['--noise_kinds=["a", 5]', "--output", "x"]


def test_configs_by_name(capsys):
    with pytest.raises(SystemExit):
        run("fit")
    assert "per-frequency" in (usage := capsys.readouterr().out)
    assert len(usage.splitlines()) < 35
    for command, name in (("fit", "per-frequency"), ("evaluate", "no-harm"), ("simulate", "rooms")):
        with pytest.raises(SystemExit):
            run(command, name, "--print")
        assert capsys.readouterr().out == configs.find(command, name).read_text()
    assert run("benchmark", "fastest") == 1
    assert "presets, speed, sweeps" in capsys.readouterr().err


STREAM = [*COMMAND, "stream", "--channels", "3"]


@pytest.mark.skipif(not shutil.which("sox"), reason="sox is not installed")
def test_stream_between_two_soxes(tmp_path):
    waveform = write_noise(tmp_path / "a.wav", 1, subtype="PCM_16")
    raw = "-t raw -r 16000 -e signed -b 16"
    pipe = f"sox a.wav {raw} - | {' '.join(STREAM)} | sox {raw} -c 1 - b.wav"
    subprocess.run(["bash", "-o", "pipefail", "-c", pipe], cwd=tmp_path, check=True, timeout=200)
    assert (
        error(read(tmp_path / "b.wav"), Enhancer.from_preset("live", 16000)(waveform, "online")[:1])
        < 2e-3
    )


def test_stream_answers_at_once_and_drops_a_partial_sample():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*STREAM, "--format", "f32"], bufsize=0, **pipes) as process:
        process.stdin.write(torch.randn(400, 3).numpy().tobytes() + b"odd")
        first = process.stdout.read(4096)  # While the input is still open.
        rest, message = process.communicate(timeout=200)
    assert (len(first), len(first + rest), process.returncode) == (4 * 160, 4 * 400, 0)
    assert b"partial last sample of 3 bytes" in message


def test_stream_ends_quietly_when_its_listener_leaves(tmp_path):
    np.zeros((160000, 3), np.int16).tofile(tmp_path / "raw")
    with (tmp_path / "raw").open() as raw:
        process = subprocess.Popen(
            STREAM, stdin=raw, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )
    process.stdout.read(10)
    process.stdout.close()
    assert process.wait(200) == 0
    assert b"pipe" not in process.stderr.read().lower()
