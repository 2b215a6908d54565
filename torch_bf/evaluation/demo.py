"""The demo: a scene made from the package's own clips, enhanced with no knowledge of it."""

from pathlib import Path

import numpy as np
import torch

from torch_bf import metrics
from torch_bf.enhancer import Enhancer
from torch_bf.evaluation import figures
from torch_bf.files.writing import write_audio
from torch_bf.simulation import rooms, scenes

CONFIG = scenes.SceneConfig(
    seconds=7.0, lead=(1.0,), turns=1.0, noises=("coloured",), noise_seconds=0.1, seed=4
)
RMNR = 3.0


def run_demo(folder: Path, preset: str) -> str:
    rate = CONFIG.sample_rate
    room = rooms.modelled_room(np.random.default_rng(0), "circle:6:0.1", 0.3, 2, rate)
    signals = {
        n: torch.from_numpy(s) for n, s in scenes.make_scene(CONFIG, 0, room).mix(RMNR).items()
    }
    enhancer = Enhancer.from_preset(preset, rate, reference_channel=0)
    with torch.no_grad():
        before, after = signals["mixture"].numpy(), enhancer(signals["mixture"])[None].numpy()
    for name, audio in (("array", before), ("before", before[:1]), ("after", after[:1])):
        write_audio(folder / f"{name}.wav", [audio], rate, audio.shape, "PCM_16")
    panels = {"Before: one microphone": before[0], f"After: the {preset} preset": after[0]}
    figures.spectrograms(panels, rate).savefig(folder / "spectrograms.png")
    first, second = (
        float(metrics.si_sdr(torch.from_numpy(audio[0]), signals["desired"][0]))
        for audio in (before, after)
    )
    return (
        f"The speech now stands {second - first:.1f} dB further above the noise and echo: "
        f"{second:.1f} dB, from {first:.1f} dB at one microphone.\n"
        f"Wrote before.wav, after.wav, array.wav and spectrograms.png in {folder}"
    )
