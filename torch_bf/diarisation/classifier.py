"""A tiny network that marks when each talker speaks. ``scripts/train_activity.py`` trains it."""

import torch
from torch import Tensor, nn

from torch_bf.diarisation.frame_features import FEATURES

WIDTH = 40
DILATIONS = (1, 2, 4, 8, 16, 32, 1)  # Together they reach two seconds each way.


class ActivityClassifier(nn.Module):
    """Each talker goes through the same layers, and two of those also hear the other talkers."""

    def __init__(self) -> None:
        super().__init__()
        self.gather = nn.Sequential(
            nn.BatchNorm1d(FEATURES, affine=False), nn.Conv1d(FEATURES, WIDTH, 1)
        )
        self.context = nn.ModuleList(
            nn.Conv1d(WIDTH, WIDTH, 3, dilation=step, padding=step) for step in DILATIONS
        )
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
