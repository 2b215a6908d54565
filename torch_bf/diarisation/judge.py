"""The classifiers of a window's spatial classes. ``scripts/train_judge.py`` trains them."""

from collections.abc import Callable
from importlib import resources
from typing import TypeVar

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_bf.diarisation.class_features import CLASS_FEATURES, FRAME_FEATURES

Network = TypeVar("Network", bound=nn.Module)
CLASS_WIDTH, FRAME_WIDTH = 96, 24
DILATIONS = (1, 2, 4, 8, 16, 32)  # Together they reach two seconds each way.


class Judge(nn.Module):
    """Which class is one more talker, and when a talker speaks. Both answers are log odds."""

    def __init__(self) -> None:
        super().__init__()
        self.is_talker = nn.Sequential(
            nn.BatchNorm1d(CLASS_FEATURES, affine=False),
            nn.Linear(CLASS_FEATURES, CLASS_WIDTH),
            nn.SiLU(),
            nn.Dropout(0.3),
            nn.Linear(CLASS_WIDTH, CLASS_WIDTH),
            nn.SiLU(),
            nn.Dropout(0.3),
            nn.Linear(CLASS_WIDTH, 1),
            nn.Flatten(0),
        )
        self.gather = nn.Sequential(
            nn.BatchNorm1d(FRAME_FEATURES, affine=False), nn.Conv1d(FRAME_FEATURES, FRAME_WIDTH, 1)
        )
        self.context = nn.ModuleList(
            nn.Conv1d(FRAME_WIDTH, FRAME_WIDTH, 3, dilation=step) for step in DILATIONS
        )
        self.decide = nn.Conv1d(FRAME_WIDTH, 1, 1)

    def speaks(self, features: Tensor) -> Tensor:
        """``(talker, time)``, from ``(talker, feature, time)``."""
        hidden = self.gather(features)
        for layer, step in zip(self.context, DILATIONS, strict=True):
            hidden = hidden + layer(pad(hidden.relu(), (step, step)))
        return self.decide(hidden.relu())[:, 0]


def shipped(build: Callable[[], Network], name: str) -> Network:
    """With the weights of that name in this folder."""
    with torch.random.fork_rng(devices=[]):  # Loading must not move the user's seed.
        network = build()
    weights = resources.files("torch_bf.diarisation") / f"{name}.safetensors"
    network.load_state_dict(safetensors.torch.load(weights.read_bytes()))
    return network.eval().requires_grad_(False)
