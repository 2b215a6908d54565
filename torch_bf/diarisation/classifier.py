"""The tiny networks that find talkers and their turns. ``scripts/train_*.py`` train them."""

from collections.abc import Callable
from importlib import resources
from typing import TypeVar

import safetensors.torch
import torch
from torch import Tensor, nn

Network = TypeVar("Network", bound=nn.Module)
# How many the weights take: of frame_features, and of class_features for a class and for a frame.
FEATURES, CLASS_FEATURES, FRAME_FEATURES = 34, 97, 12
WIDTH, CLASS_WIDTH, FRAME_WIDTH = 40, 96, 24
DILATIONS = (1, 2, 4, 8, 16, 32)  # Together they reach two seconds each way.


def _gathering(features: int, width: int) -> nn.Sequential:
    return nn.Sequential(nn.BatchNorm1d(features, affine=False), nn.Conv1d(features, width, 1))


def _dilated(width: int, steps: tuple[int, ...]) -> nn.ModuleList:
    return nn.ModuleList(nn.Conv1d(width, width, 3, dilation=n, padding=n) for n in steps)


class ActivityClassifier(nn.Module):
    """Each talker goes through the same layers, and two of those also hear the other talkers."""

    def __init__(self) -> None:
        super().__init__()
        self.gather, self.context = _gathering(FEATURES, WIDTH), _dilated(WIDTH, (*DILATIONS, 1))
        self.across = nn.ModuleDict({str(n): nn.Conv1d(WIDTH, WIDTH, 1) for n in (2, 5)})
        self.decide = nn.Conv1d(WIDTH, 1, 1)

    def forward(self, features: Tensor, are_rivals: Tensor | None = None) -> Tensor:
        """Log odds, ``(talker, time)``, from ``(talker, feature, time)``.

        ``are_rivals``, ``(talker, talker)``, marks who shares a window, if not all do.
        """
        if are_rivals is None:
            are_rivals = 1 - torch.eye(len(features)).to(features)
        hidden = self.gather(features)
        for index, layer in enumerate(self.context):
            if str(index) in self.across:
                power = (are_rivals @ hidden.relu().square().flatten(1)).view_as(hidden)
                hidden = hidden + self.across[str(index)]((power + 1e-2).sqrt())
            hidden = hidden + layer(hidden.relu())
        return self.decide(hidden.relu())[:, 0]


class WindowClassifier(nn.Module):
    """Within one window: log odds that a class is one more talker, and that a talker speaks."""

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
        self.gather = _gathering(FRAME_FEATURES, FRAME_WIDTH)
        self.context = _dilated(FRAME_WIDTH, DILATIONS)
        self.decide = nn.Conv1d(FRAME_WIDTH, 1, 1)

    def speaks(self, features: Tensor) -> Tensor:
        """``(talker, time)``, from ``(talker, feature, time)``."""
        hidden = self.gather(features)
        for layer in self.context:
            hidden = hidden + layer(hidden.relu())
        return self.decide(hidden.relu())[:, 0]


def shipped(build: Callable[[], Network], name: str) -> Network:
    """With the weights of that name in this folder."""
    with torch.random.fork_rng(devices=[]):  # Loading must not move the user's seed.
        network = build()
    weights = resources.files("torch_bf.diarisation") / f"{name}.safetensors"
    network.load_state_dict(safetensors.torch.load(weights.read_bytes()))
    return network.eval().requires_grad_(False)
