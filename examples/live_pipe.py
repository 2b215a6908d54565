"""Enhance 16-bit samples from standard input, as ``torch-bf stream`` does.

arecord -q -t raw -f S16_LE -r 16000 -c 4 | python live_pipe.py 4 | aplay -f S16_LE -r 16000
"""

import sys

import numpy as np
import torch

import torch_bf

channels = int(sys.argv[1])
torch.set_num_threads(1)  # A hop is too short to share.
live = torch_bf.Enhancer.from_preset("live", 16000, reference_channel=0).stream()


def play(samples):
    sys.stdout.buffer.write((samples.numpy() * 2**15).clip(-(2**15), 2**15 - 1).astype("<i2"))
    sys.stdout.buffer.flush()


while data := sys.stdin.buffer.read(2 * channels * 160):
    play(
        live.push(
            torch.from_numpy(np.frombuffer(data, "<i2").reshape(-1, channels).T / np.float32(2**15))
        )
    )
play(live.flush())
