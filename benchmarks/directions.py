"""Directions beside pyroomacoustics, and listening toward one.

``python benchmarks/directions.py DATA locate|awkward|speed|toward``, with ``DATA`` laid out as
for the tests. ``tune`` after those takes the training speakers and noises.
"""

import sys
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyroomacoustics
import torch
from scipy.optimize import linear_sum_assignment

from torch_bf import Enhancer, SteeredBeamformer, directions, metrics, presets
from torch_bf.pipeline.stft import STFT
from torch_bf.separation.locate import sources_in
from torch_bf.simulation import scenes
from torch_bf.spatial.locating import separation_degrees

RATE, PEERS, SHORT = 16000, ("SRP", "MUSIC", "NormMUSIC"), STFT(16000, 512, 256)
TEST_SPEAKERS = ("367", "533", "1688", "1998", "2033", "2414", "2609", "3005", "3080", "3331")
HERTZ, BAND = torch.linspace(0, RATE / 2, SHORT.bins), slice(10, 112)  # 300 to 3500 Hz.


def direct_azimuth(response, microphones):
    """Of a measured response, from its first 3 ms alone."""
    start = np.abs(response).max(0).argmax() - 16
    x = torch.fft.rfft(torch.from_numpy(response[:, start : start + 48]).float(), 512)[..., None]
    grid = torch.arange(0, 360, 0.1)
    steering = directions.steering_vector(torch.from_numpy(microphones).float(), HERTZ, grid)
    return float(grid[directions.srp_phat(steering, x).argmax()])


def cases(data, talkers, microphones, count, held_out):
    """The kind of room, the scene, its mixture at 15 dB, and the true azimuths."""
    config = scenes.SceneConfig(
        speech=data / "train/speech",
        **{"only_speakers" if held_out else "without_speakers": TEST_SPEAKERS},
        noise_folder=data / "train/noise",
        noise_kinds=(0.7, 1.0) if held_out else (0.0, 0.7),
        **{"seed": 71 if held_out else 81, "seconds": 6, "lead": (0.3,), "noise_seconds": 0.1},
        **{"talkers": (talkers,), "noises": ("recorded",), "microphones": (microphones,)},
        **{"arrays": ("circle:8:0.2",), "t60": (0.2, 0.7), "distance": (1.0, 2.0)},
    )
    for index in range(count):
        for kind in ("simulated", "measured"):
            changes = {"responses": data / "rir"} if kind == "measured" else {"talkers": (5,)}
            room = scenes.room_for(replace(config, microphones=(), **changes), index)
            azimuths = room.azimuths or [
                direct_azimuth(r, room.microphones) for r in room.responses
            ]
            apart = [n for n, a in enumerate(azimuths) if separation_degrees(a, azimuths[0]) > 44]
            order = [0, apart[index % len(apart)]][:talkers]
            room = room._replace(responses=[room.responses[n] for n in order])
            scene = scenes.make_scene(config, index, room)
            yield (
                kind,
                scene,
                torch.from_numpy(scene.mix(15)["mixture"]),
                [azimuths[n] for n in order],
            )


def peer(name, microphones, x, sources):
    finder = pyroomacoustics.doa.algorithms[name](microphones[:, :2].T, RATE, 512, num_src=sources)
    finder.locate_sources(x.numpy(), freq_bins=np.arange(SHORT.bins)[BAND])
    return np.degrees(finder.azimuth_recon)


def error(found, true):
    costs = separation_degrees(np.resize(found, len(true))[:, None], np.array(true))
    return costs[linear_sum_assignment(costs)].mean()


def locate(data, held_out):
    for talkers in (1, 2):
        errors = defaultdict(list)
        for microphones in (8, 4):
            for kind, scene, x, true in cases(data, talkers, microphones, 8, held_out):
                places = scene.room.microphones
                found = {name: peer(name, places, SHORT(x), talkers) for name in PEERS}
                found["locate"] = [one.azimuth for one in sources_in(x, places, RATE, talkers)]
                errors[kind, "count"].append(len(sources_in(x, places, RATE, None)) == talkers)
                for name, azimuths in found.items():
                    errors[kind, name].append(error(azimuths, true))
        print(talkers, {key: round(float(np.mean(values)), 2) for key, values in errors.items()})


def awkward(data, held_out):
    """One talker: with a microphone that is 30 dB down in its own hiss, and on an upright array."""
    errors, rng = defaultdict(list), np.random.default_rng(held_out)
    steps = (-0.06, -0.02, 0.02, 0.06)
    upright = np.array([(across, 0, up) for across in steps for up in (-0.04, 0.04)])
    for microphones in (8, 4):
        for kind, scene, x, true in cases(data, 1, microphones, 8, held_out):
            weak = x.clone()
            weak[1] = 0.03 * (x[1] + x.std() * torch.from_numpy(rng.standard_normal(x.shape[1])))
            heard = {f"weak, {kind}": (weak, scene.room.microphones, true)}
            if kind == "simulated":
                azimuth = rng.uniform(20, 160)
                heard["upright"] = on_a_wall(rng, scene, upright, azimuth), upright, [azimuth]
            for case, (x, places, true) in heard.items():
                found = {name: peer(name, places, SHORT(x), 1) for name in PEERS}
                found["locate"] = [one.azimuth for one in sources_in(x, places, RATE, 1)]
                for name, azimuths in found.items():
                    sides = [azimuths, np.negative(azimuths)] if case == "upright" else [azimuths]
                    errors[case, name].append(min(error(side, true) for side in sides))
    print({key: round(float(np.mean(values)), 2) for key, values in errors.items()})


def on_a_wall(rng, scene, microphones, azimuth):
    """The scene's speech from 1.5 m, up to 1 m under an array that is 0.5 m from a wall."""
    size, centre, angle = (6, 5, 2.8), np.array([3, 0.5, 2]), np.radians(azimuth)
    material = pyroomacoustics.Material(pyroomacoustics.inverse_sabine(0.35, size)[0])
    room = pyroomacoustics.ShoeBox(size, RATE, materials=material, max_order=15)
    place = np.array([1.5 * np.cos(angle), 1.5 * np.sin(angle), -rng.uniform(0.3, 1)])
    room.add_source(centre + place, scene.voices[0])
    room.add_microphone_array((centre + microphones).T).simulate()
    x = room.mic_array.signals
    return torch.from_numpy(x + 0.18 * x.std() * rng.standard_normal(x.shape)).float()


def speed(data, held_out):
    """16 spectrograms of 6 s and 8 microphones, on a grid of 360 directions."""
    _, scene, x, _ = next(cases(data, 2, 8, 1, held_out))
    batch, places = SHORT(x).expand(16, -1, -1, -1).contiguous(), scene.room.microphones

    def ours(function, **options):
        steering = directions.steering_vector(
            torch.from_numpy(places).float(), HERTZ[BAND], torch.arange(360.0)
        )
        return function(steering, batch[:, :, BAND], **options)

    runs = {name: lambda name=name: [peer(name, places, one, 2) for one in batch] for name in PEERS}
    runs |= {
        "srp_phat": lambda: ours(directions.srp_phat),
        "music": lambda: ours(directions.music, sources=2),
    }
    runs["locate"] = lambda: [sources_in(x, places, RATE, 2) for _ in batch]
    times = defaultdict(list)
    for name, run in [*runs.items()] * 3:
        start = time.perf_counter()
        run()
        times[name].append(time.perf_counter() - start)
    print({name: f"{1e3 * np.median(values):.0f} ms" for name, values in times.items()})


def toward(data, held_out):
    """The gain in SI-SDR, with two talkers at once and the direction 8° off."""
    for microphones in (8, 4):
        gains, array = defaultdict(list), f"circle:{microphones}:0.2"
        for kind, scene, x, true in cases(data, 2, microphones, 8, held_out):
            look, target = true[0] + 8, torch.from_numpy(scene.voices[0]).float()
            outputs = {
                name: Enhancer.from_preset(
                    presets.Toward(array, look, causal), RATE, reference_channel=0
                )(x)
                for name, causal in (("enhance", False), ("stream", True))
            }
            for name in ("delay-and-sum", "superdirective"):
                beam = SteeredBeamformer(
                    torch.from_numpy(scene.room.microphones), RATE, name, reference_channel=0
                )
                outputs[name] = SHORT.inverse(beam(SHORT(x), look), x.shape[1])
            for name, y in outputs.items():
                gains[kind, name].append(metrics.si_sdr(y, target) - metrics.si_sdr(x[0], target))
        print(microphones, {key: round(float(np.mean(values)), 1) for key, values in gains.items()})


if __name__ == "__main__":
    with torch.no_grad():
        {"locate": locate, "awkward": awkward, "speed": speed, "toward": toward}[sys.argv[2]](
            Path(sys.argv[1]), sys.argv[3:] != ["tune"]
        )
