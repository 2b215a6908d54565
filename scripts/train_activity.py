"""Trains the classifier that marks turns: ``python -m scripts.train_activity DATA OUT.safetensors``

``DATA`` is as for ``real_timing.py``. Each meeting's search is kept in a folder beside ``OUT``, so a
run that was stopped goes on.
"""

import numpy as np
import torch

from scripts import real_timing, varied_meetings
from scripts.varied_meetings import RATE
from torch_bf.diarisation.windows import WindowSearch
from torch_bf.presets import Meeting

KINDS = ["real", "table", "lone", "real", "brief", "table", "noisy", "lone", "spread"] * 60


def simulated(data, seed):
    """The mixture, each talker at the first microphone, and ``(talker, start, end)``."""
    if KINDS[seed] != "real":
        return varied_meetings.meeting(data / "train", 10000 + seed, KINDS[seed])
    mixture, voices, turns = real_timing.meeting(data, seed, False, (120, 90, 40)[seed % 7 % 3])
    return mixture, voices, [turn[:3] for turn in turns]


@torch.no_grad()
def search(data, folder, seed):
    torch.set_num_threads(1)
    if not (path := folder / f"{seed}.pt").exists():
        mixture, voices, turns = simulated(data, seed)
        x, finder = (
            torch.from_numpy(mixture).float(),
            WindowSearch(RATE, Meeting(), torch.device("cpu")),
        )
        windows = [*finder.windows(lambda start, stop: x[:, start:stop], *x.shape)]
        windows = [window._replace(x=window.x.clone()) for window in windows]
        signatures = [one for window in windows for one in finder.signatures(window, len(x), 0)]
        size = RATE // 100
        levels = (
            np.square(voices[:, : x.shape[1] // size * size])
            .reshape(len(voices), x.shape[1] // size, size)
            .mean(2)
        )
        torch.save(
            (windows, signatures, turns, torch.from_numpy(levels)), path.with_suffix(".partial")
        )
        path.with_suffix(".partial").rename(path)
