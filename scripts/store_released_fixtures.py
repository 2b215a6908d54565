"""Write ``tests/fixtures/v1``: every stored format, and outputs, as commit 84c1cfc made them.

Run it from an empty folder, with that commit's package first on the path and this repository
after it: ``PYTHONPATH=RELEASE:REPOSITORY python REPOSITORY/scripts/store_released_fixtures.py``
"""

import json
import os
import shutil
from pathlib import Path

import soundfile
import torch

import torch_bf
from torch_bf.cli import main

CONFIG = """format_version: 1
model:
  enhancer:
    class_path: torch_bf.Enhancer
    init_args:
      beamformer:
        class_path: torch_bf.ModPMWF
        init_args: {reference_channel: 0, learnable: [beta, gamma]}
data:
  scenes: {count: 1, rooms: 1, seconds: 0.5, noise_seconds: 0.1, t60: [0.2, 0.2], rmnr: [10]}
trainer: {default_root_dir: run, max_epochs: 1, enable_progress_bar: false}
"""
SCENE = "--count 1 --rooms 1 --seconds 0.5 --noise_seconds 0.1 --rmnr [10] --sample_rate 8000"


def command(line: str) -> None:
    if main(line.split()):
        raise SystemExit(f"torch-bf {line} failed")


def store(calls) -> None:
    outputs = {**calls.module_outputs(), **calls.preset_outputs()}
    torch.manual_seed(0)
    steered = torch_bf.Enhancer(
        torch_bf.HybridMWF(reference_channel=0), estimator=torch_bf.MaskEstimator(4)
    )
    for parameter in steered.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    plain = torch_bf.Enhancer(torch_bf.GEVMVDR(learnable=("beta",), reference_channel=2))
    for name, enhancer in {"plain": plain, "steered": steered}.items():
        enhancer.save(f"{name}.safetensors")
        outputs[name] = calls.stored_output(enhancer)

    Path("config.yaml").write_text(CONFIG)
    command("fit --config config.yaml")
    shutil.move("run/lightning_logs/version_0/config.yaml", "run/config.yaml")
    shutil.rmtree("run/lightning_logs")
    Path("run/settings.png").unlink()
    outputs["run"] = calls.stored_output(torch_bf.Enhancer.load("run/enhancer.safetensors"))
    torch.save(outputs, "outputs.pt")

    Path("corpus").mkdir()
    for seed, name in enumerate("ab"):
        soundfile.write(f"corpus/{name}.wav", calls.waveform(seed, 1600, 2).T, 16000)
    command("enhance corpus -o enhanced")
    audio = [*Path("corpus").glob("*.wav"), *Path("enhanced").glob("*.wav")]
    # Git keeps no modification times, and the journal's keys hold them.
    Path("times.json").write_text(json.dumps({str(p): os.stat(p).st_mtime_ns for p in audio}))

    command(f"simulate {SCENE} --arrays [line:2:0.1]")
    command("evaluate scenes --method mod-pmwf --jobs 1")
    Path("results/report.html").unlink()
    rating = {"trial": "0000_10dB", "rmnr": 10, "condition": "mod-pmwf", "score": 70}
    ratings = {"format_version": 1, "listener": "made up", "ratings": [rating]}
    Path("ratings.json").write_text(json.dumps(ratings))
    sizes = "--microphones=[2] --batch=1 --seconds=1 --repeats=1"
    command(f"benchmark -o . {sizes} --methods=[ur-mwf] --modes=[forward]")
    for name in ("benchmark.md", "forward.png"):
        Path(name).unlink()


if __name__ == "__main__":
    from tests.released import calls

    store(calls)
