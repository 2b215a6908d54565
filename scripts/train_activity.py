"""Trains the classifier that marks turns: ``python -m scripts.train_activity DATA OUT``.

``DATA`` is as for ``real_timing.py``, and ``OUT`` a ``.safetensors`` file. Each meeting's search is
kept in a folder beside it, so a run that was stopped goes on.
"""

import sys
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from scipy.optimize import linear_sum_assignment
from torch.nn.functional import binary_cross_entropy_with_logits, max_pool1d, normalize
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from scripts import real_timing, varied_meetings
from scripts.varied_meetings import RATE
from torch_bf.diarisation.classifier import ActivityClassifier
from torch_bf.diarisation.frame_features import features
from torch_bf.diarisation.linking import linked
from torch_bf.diarisation.windows import WindowSearch
from torch_bf.pipeline.worker import Worker
from torch_bf.presets import Meeting

KINDS = ["real", "table", "lone", "real", "brief", "table", "noisy", "lone", "spread"] * 60
KINDS += ["brief"] * 240
VALIDATION = 7  # One meeting in so many is kept out of training.
STEPS, WINDOWS_PER_STEP, CROP = 4000, 8, 256
LINKED_SIMILARITY = 0.4  # Lower than in use, so that fewer talkers have two classes.
EVIDENCE = 1  # The feature by which a class is matched to a true talker.


def simulated(data, seed):
    """The mixture, each talker at the first microphone, and ``(talker, start, end)``."""
    if KINDS[seed] != "real":
        return varied_meetings.meeting(data / "train", 10000 + seed, KINDS[seed])
    mixture, voices, turns = real_timing.meeting(data, seed, False, (120, 90, 40)[seed % 7 % 3])
    return mixture, voices, [turn[:3] for turn in turns]


@torch.no_grad()
def searched(data, folder, seed):
    """A meeting's windows, signatures and turns, and each talker's power every 10 ms."""
    if not (path := folder / f"{seed}.pt").exists():
        mixture, voices, turns = simulated(data, seed)
        x, size = torch.from_numpy(mixture).float(), RATE // 100
        search = WindowSearch(RATE, Meeting(), Worker(torch.device("cpu")))
        windows = search.windows(lambda start, stop: x[:, start:stop], *x.shape)
        windows = [window._replace(x=window.x.clone()) for window in windows]
        signatures = [one for window in windows for one in search.signatures(window, 0)]
        levels = torch.from_numpy(voices).unfold(1, size, size).square().mean(2)
        torch.save((windows, signatures, turns, levels), path.with_suffix(".partial"))
        path.with_suffix(".partial").rename(path)
    return torch.load(path, weights_only=False)


def true_activity(turns, levels):
    """``(talker, time)``: the turns without their pauses of a quarter second or more."""
    inside = torch.zeros_like(levels)
    for who, start, end in turns:
        inside[who, round(100 * start) : round(100 * end)] = 1
    usual = (levels * inside).sum(1, keepdim=True) / inside.sum(1, keepdim=True).clamp(min=1)
    sounding = ((levels > 0.01 * usual) | (inside == 0)).float()
    return inside * -max_pool1d(-max_pool1d(sounding, 25, 1, 12), 25, 1, 12)


def at_frames(values, window):
    times = window.block.start / RATE + 0.032 * torch.arange(window.x.shape[-1]) - 0.016
    return values[:, (100 * times).long().clamp(0, values.shape[1] - 1)]


def matched(found, windows, activity, levels):
    """``{class: talker}``. The other classes are noises, or a second class of one talker."""
    dominant = activity * levels / (levels.sum(0) + 1e-20)
    courses = [
        torch.cat([one[:, EVIDENCE].exp() for one in found], 1),
        torch.cat([at_frames(dominant, window) for window in windows], 1),
    ]
    first, second = (normalize(one - one.mean(1, keepdim=True), dim=1) for one in courses)
    alike = first @ second.T
    pairs = zip(*linear_sum_assignment(alike.relu(), maximize=True), strict=True)
    return {int(k): int(who) for k, who in pairs if alike[k, who] > 0.08}


@torch.no_grad()
def examples(windows, signatures, turns, levels):
    """Features and labels of each window: with all classes, and with the true talkers' alone."""
    if not (talkers := linked(signatures, LINKED_SIMILARITY)):
        return []
    found = [features(window, talkers) for window in windows]
    activity = true_activity(turns, levels) if turns else levels
    owners = matched(found, windows, activity, levels) if turns else {}
    labels = torch.zeros(len(talkers), levels.shape[1])
    labels[[*owners]] = activity[[*owners.values()]].float()
    pairs = [(one, at_frames(labels, window)) for one, window in zip(found, windows, strict=True)]
    if 0 < len(owners) < len(talkers):
        kept = [talkers[k] for k in owners]
        pairs += [(features(w, kept), at_frames(labels[[*owners]], w)) for w in windows]
    return pairs


def cropped(rng, pair):
    """A window that is shorter than the crop repeats."""
    frames = pair[1].shape[1]
    start = rng.integers(-CROP // 4, max(0, frames - CROP) + CROP // 4)
    index = (int(np.clip(start, 0, max(0, frames - CROP))) + torch.arange(CROP)) % frames
    return pair[0][..., index], pair[1][:, index]


def train(training, validation, output):
    torch.manual_seed(0)
    rng, model = np.random.default_rng(0), ActivityClassifier()
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 3e-3, total_steps=STEPS, final_div_factor=0.1
    )
    lengths = np.cbrt([labels.shape[1] for _, labels in training])
    # A step's few windows would give noisy statistics, so those of all are fixed beforehand.
    scaling = model.eval().gather[0]
    frames = torch.cat([x[..., ::8].transpose(0, 1).flatten(1) for x, _ in training], 1)
    scaling.running_var, scaling.running_mean = torch.var_mean(frames, 1)
    averaged = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.999))
    for step in range(1, STEPS + 1):
        chosen = rng.choice(len(training), WINDOWS_PER_STEP, p=lengths / lengths.sum())
        inputs, labels = zip(*(cropped(rng, training[n]) for n in chosen), strict=True)
        are_rivals = torch.block_diag(*(1 - torch.eye(len(one)) for one in labels))
        x = torch.cat(inputs)
        # Features that hold for a whole window would otherwise name it.
        x = x + 0.15 * scaling.running_var.sqrt()[:, None] * torch.randn(*x.shape[:2], 1)
        loss = binary_cross_entropy_with_logits(model(x, are_rivals), torch.cat(labels))
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        averaged.update_parameters(model)
        if step % 500 == 0:
            with torch.no_grad():
                odds = torch.cat([averaged(x).flatten() for x, _ in validation])
            labels = torch.cat([labels.flatten() for _, labels in validation])
            print(step, float(binary_cross_entropy_with_logits(odds, labels)), flush=True)
    safetensors.torch.save_file(averaged.module.state_dict(), output, {"format_version": "1"})


def main(data, output):
    (folder := output.with_suffix(".searches")).mkdir(exist_ok=True)
    training, validation = [], []
    for seed in range(len(KINDS)):
        (training if seed % VALIDATION else validation).extend(
            examples(*searched(data, folder, seed))
        )
    train(training, validation, output)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
