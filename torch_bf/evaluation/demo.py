"""The demo: a scene made from the package's own clips, enhanced with no knowledge of it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torch_bf import metrics
from torch_bf.enhancer import Enhancer
from torch_bf.evaluation import figures
from torch_bf.files.ownership import claimed
from torch_bf.files.writing import write_audio
from torch_bf.simulation import rooms, scenes

CONFIG = scenes.SceneConfig(
    seconds=7.0, lead=(1.0,), turns=1.0, noises=("coloured",), noise_seconds=0.1, seed=4
)
MEETING = replace(CONFIG, turns=0.0, utterances=4, overlap=0.25)
ARRAY, RMNR, MEETING_RMNR = "circle:6:0.1", 3.0, 15.0


def demo_room() -> rooms.Room:
    return rooms.modelled_room(np.random.default_rng(0), ARRAY, 0.3, 2, CONFIG.sample_rate)


def run_demo(folder: Path, preset: str) -> str:
    rate, room = CONFIG.sample_rate, demo_room()
    scene = scenes.make_scene(CONFIG, 0, room)
    signals = {name: torch.from_numpy(signal) for name, signal in scene.mix(RMNR).items()}
    enhancer = Enhancer.from_preset(preset, rate, reference_channel=0)
    with torch.no_grad():
        before, after = signals["mixture"].numpy(), enhancer(signals["mixture"])[None].numpy()
    meeting = scenes.make_scene(MEETING, 0, room).mix(MEETING_RMNR)["mixture"]
    files = {"array": before, "before": before[:1], "after": after[:1], "meeting": meeting}
    panels = {"Before: one microphone": before[0], f"After: the {preset} preset": after[0]}
    with claimed(folder, "demo", [*(f"{name}.wav" for name in files), "spectrograms.png"]):
        for name, audio in files.items():
            write_audio(folder / f"{name}.wav", [audio], rate, audio.shape, "PCM_16")
        figures.spectrograms(panels, rate).savefig(folder / "spectrograms.png")
    both = torch.from_numpy(np.stack([before[0], after[0]]))
    first, second = metrics.si_sdr(both, signals["desired"][0]).tolist()
    return (
        f"The speech now stands {second - first:.1f} dB further above the noise and reverberation: "
        f"{second:.1f} dB, from {first:.1f} dB at one microphone.\n"
        f"Wrote before.wav, after.wav, array.wav and spectrograms.png in {folder}, and a "
        f"conversation to try this on: torch-bf separate {folder / 'meeting.wav'} -o tracks"
    )
