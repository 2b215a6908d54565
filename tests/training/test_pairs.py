"""Training on the user's own pairs."""

import json
from pathlib import Path

import pytest

from tests.commands import (
    command,
    record,
    write,
)

pytestmark = pytest.mark.usefixtures("in_tmp_path")


SPY = """
import torch

class Spy(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x, state):
        with open("training" if self.training else "validation", "a") as file:
            print(x.shape[-1], file=file)
        return {"noise_mask": self.level.sigmoid().expand(x.shape[-2:])}, state
"""


@pytest.mark.parametrize("column", ["speaker_id", None])
def test_training_and_validation_share_no_speaker(column, tmp_path, monkeypatch):
    """The speaker is the first subfolder, and perhaps a column. The length gives it away."""
    rows = [["mixture", "target", column]]
    for speaker, seconds in {"ann": 0.2, "bob": 0.3}.items():
        for take in range(3):
            name = f"{speaker}/{take}.wav"
            rows.append([record(f"{role}/{name}", seconds) for role in "mt"] + [speaker])
    write("pairs.csv", *(",".join(map(str, row if column else row[:2])) for row in rows))
    write("spy.py", SPY)
    monkeypatch.syspath_prepend(tmp_path)
    parts = {
        "beamformer": {"class_path": "torch_bf.ModPMWF", "init_args": {"backend": "torch"}},
        "estimator": {"class_path": "spy.Spy"},
    }
    enhancer = json.dumps({"class_path": "torch_bf.Enhancer", "init_args": parts})
    options = ["--data.pairs=pairs.csv", "--data.batch_size=1", "--trainer.max_epochs=1"]
    run = command("fit", f"--model.enhancer={enhancer}", *options)
    assert run.status == 0, run.said
    training, validation = (set(Path(n).read_text().split()) for n in ("training", "validation"))
    assert not training & validation
