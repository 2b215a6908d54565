"""Blind Mod-PMWF against Mod-PMWF with the noise known: steady, after changes, and in long speech.

    python benchmarks/tracker.py SPEECH_FOLDER RESPONSE_FOLDER

The tracker's defaults were chosen on the first 60% of the speakers, in other rooms, with babble,
coloured and point noise. This uses the last 30%.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torch_bf import Enhancer, ModPMWF, SpeechPresenceTracker, metrics
from torch_bf.pipeline.noise import recorded_scm
from torch_bf.simulation import scenes

RATE = 16000
DEFAULT = Enhancer(ModPMWF())
PAPER = Enhancer(ModPMWF(tracker=SpeechPresenceTracker(alpha=0.9998, recovery=0)))


def tensors(scene: scenes.Scene, rmnr: float) -> dict[str, torch.Tensor]:
    return {name: torch.from_numpy(signal) for name, signal in scene.mix(rmnr).items()}


def gain(enhancer: Enhancer, signals: dict, blind: bool, start: float = 0) -> float:
    """The SegDIR gain from ``start`` seconds on."""
    parts = torch.stack([signals["desired"], signals["interference"]])
    filtered = enhancer(signals["mixture"], "online" if blind else signals["noise"], apply_to=parts)
    parts, filtered = parts[..., round(start * RATE) :], filtered[..., round(start * RATE) :]
    return float(metrics.seg_dir(*filtered, parts[0]) - metrics.seg_dir(*parts, parts[0]))


def report(name: str, cases: list[dict], start: float = 0) -> None:
    runs = ((DEFAULT, False), (DEFAULT, True), (PAPER, True))
    known, *blind = (np.mean([gain(e, case, b, start) for case in cases]) for e, b in runs)
    print(f"| {name} | {known:.1f} |", *(f"{g:.1f} ({g / known:.0%}) |" for g in blind), flush=True)


def both_levels(config: scenes.SceneConfig) -> list[dict]:
    made = [scenes.make_scene(config, index) for index in range(config.count)]
    return [tensors(scene, rmnr) for scene in made for rmnr in (10, 20)]


def after_change(config: scenes.SceneConfig, index: int, change: str) -> dict:
    """Six seconds of one scene, the change, and then the scene in which the gain is measured."""
    room = scenes.room_for(replace(config, talkers=(3,)), index)
    earlier_room = room._replace(responses=room.responses[:-1])  # The source is the last position.
    earlier = scenes.make_scene(config, index, earlier_room if change == "direction" else room)
    before = tensors(earlier, {"rise": 20, "fall": 0}.get(change, 10))
    after = tensors(scenes.make_scene(replace(config, lead=(0,)), index, room), 10)
    for name in ("mixture", "desired", "interference"):
        first = before[name][:, : 6 * RATE]
        gap = first.new_zeros(len(first), 30 * RATE if change == "mute" else 0)
        after[name] = torch.cat([first, gap, after[name]], dim=-1)
    return after


def absorbed_db(signals: dict, name: str) -> float:
    """The median over frequency of the last noise estimate's power over that of a signal."""
    tracked = SpeechPresenceTracker()(DEFAULT.stft(signals["mixture"]))[1][:, -8]
    power = [
        s.diagonal(dim1=1, dim2=2).real.sum(1)
        for s in (tracked, recorded_scm(DEFAULT.stft, signals[name]))
    ]
    return float(10 * (power[0] / power[1]).log10().median())


def main(speech: str, responses: str) -> None:
    base = scenes.SceneConfig(
        Path(speech), (0.7, 1.0), count=6, seed=40, seconds=6, lead=(1,), rooms=2
    )
    measured = replace(base, responses=Path(responses), arrays=("circle:8:0.2",))
    print("| Case | Known | Blind | Blind, the paper's setting |\n|---|---|---|---|")
    rooms = {
        "The paper's room": base,
        "Circle of 6, T60 0.5 s": replace(base, arrays=("circle:6:0.1",), t60=(0.5, 0.5)),
        "Measured rooms": measured,
    }
    for name, room in rooms.items():
        for noise in ("babble", "fan", "traffic"):
            report(f"{name}, {noise}", both_levels(replace(room, noises=(noise,))))
    report("Speech starts at once", both_levels(replace(base, lead=(0,))))
    changing = replace(base, seconds=8, rooms=6, talkers=(2,), noises=("point",))
    for change in ("rise", "fall", "direction", "mute"):
        config = changing if change == "direction" else replace(changing, noises=("babble",))
        cases = [after_change(config, index, change) for index in range(6)]
        report(f"5 to 8 s after a {change}", cases, start=11 + 30 * (change == "mute"))
    long = both_levels(replace(base, seconds=30, count=2))
    report("Last 10 of 30 s of unbroken speech", long, start=21)
    for name in ("noise", "interference", "desired"):
        levels = ", ".join(f"{absorbed_db(case, name):+.1f}" for case in long)
        print(f"Noise estimate after 30 s over the {name} (10, 20, 10, 20 dB RMNR): {levels} dB")


if __name__ == "__main__":
    main(*sys.argv[1:])
