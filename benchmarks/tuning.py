"""``fit --init`` on 24 pairs of one room and noise, scored on 12 of other speakers.

``python benchmarks/tuning.py DATA OUT live offline tuned``.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import soundfile
import torch

from torch_bf import Enhancer, metrics
from torch_bf.cli import main
from torch_bf.simulation.scenes import SceneConfig, make_scene, room_for


def pairs(data, folder, count, speakers):
    """A measured room and a kind of noise that the shipped networks have not heard."""
    config = SceneConfig(
        speech=data / "speech",
        speakers=speakers,
        noise_folder=data / "train/noise",
        noise_kinds=(0.975, 1.0),
        responses=data / "rir",
        seed=count,
        seconds=5,
        lead=(0.3,),
        talkers=(1,),
        noises=("recorded",),
        arrays=("circle:8:0.2",),
        microphones=(4,),
        noise_seconds=0.1,
    )
    room = room_for(replace(config, seed=0), 1)
    for index in range(count):
        scene = make_scene(config, index, room)
        signals = scene.mix((0, 5, 10)[index % 3])
        for name, samples in (("mixture", signals["mixture"]), ("target", signals["desired"][0])):
            (folder / name).mkdir(parents=True, exist_ok=True)
            soundfile.write(
                folder / name / f"{scene.speakers[0]}-{index}.wav", samples.T, 16000, "FLOAT"
            )
        yield torch.from_numpy(signals["mixture"]), torch.from_numpy(signals["desired"][0])


if __name__ == "__main__":
    data, out = map(Path, sys.argv[1:3])
    list(pairs(data, out / "train", 24, (0, 0.6)))
    test = list(pairs(data, out / "test", 12, (0.6, 1)))
    for name in sys.argv[3:]:
        start, line = time.perf_counter(), f"--pairs {out / 'train'} -o {out / name}".split()
        assert main(["fit", "--init", name, *line, "--trainer.enable_progress_bar=false"]) == 0
        seconds, stock = (
            time.perf_counter() - start,
            Enhancer.from_preset(name, 16000, reference_channel=0),
        )
        with torch.no_grad():
            scores = [
                torch.stack([metrics.si_sdr(enhancer(x), target) for x, target in test]).mean()
                for enhancer in (stock, Enhancer.load(out / name / "enhancer.safetensors"))
            ]
        print(f"| {name} | {scores[0]:.2f} | {scores[1]:.2f} | {seconds:.0f} |", flush=True)
