"""What all channels out keep of two microphones' image: ``python benchmarks/stereo.py DATA``

The error is between the input's and the output's ratio of left to right in each frequency,
weighted by power. Coherence is 1 for sound from one direction.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch

from torch_bf import Enhancer, functional
from torch_bf.pipeline.stft import STFT
from torch_bf.simulation.scenes import SceneConfig, make_scene


def image(waveform):
    """Level difference in dB, phase difference in degrees and coherence, from 200 Hz to 4 kHz."""
    scm = functional.spatial_covariance(STFT(16000, 512)(waveform))[6:128]
    left, right, cross = scm[:, 0, 0].real, scm[:, 1, 1].real, scm[:, 0, 1]
    coherence = cross.abs() / (left * right).sqrt()
    return 10 * (left / right).log10(), cross.angle().rad2deg(), coherence, left / left.sum()


if __name__ == "__main__":
    data, rows = Path(sys.argv[1]), defaultdict(list)
    config = SceneConfig(
        speech=data / "speech",
        noise_folder=data / "train/noise",
        noise_kinds=(0.7, 1.0),
        seed=95,
        seconds=8,
        talkers=(1,),
        noises=("recorded",),
        arrays=("line:2:0.17",),
        t60=(0.25, 0.5),
    )
    for index in range(10):
        signals = {
            name: torch.from_numpy(s) for name, s in make_scene(config, index).mix(10).items()
        }
        parts = torch.stack([signals["desired"], signals["interference"]])
        for preset in ("offline", "live"):
            filtered = Enhancer.from_preset(preset, 16000)(signals["mixture"], apply_to=parts)
            for name, *pair in zip(("speech", "leftover"), parts, filtered, strict=True):
                (level, phase, coherence, weights), after = map(image, pair)
                errors = (after[0] - level).abs(), ((after[1] - phase + 180) % 360 - 180).abs()
                rows[preset, name].append([weights @ v for v in (*errors, coherence, after[2])])
    print("Level error (dB), phase error (degrees), coherence before and after")
    for key, values in rows.items():
        print(*key, np.mean(values, 0).round(2))
