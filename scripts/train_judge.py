"""Trains the judge of ``separate``: ``python -m scripts.train_judge TRAIN OUT.safetensors``

``TRAIN`` has ``speech`` and ``noise``. The meetings' features are kept in a folder beside ``OUT``,
so a run that was stopped goes on. Delete that folder after any change to the features.
"""

import multiprocessing
import sys
from pathlib import Path

import safetensors.torch
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, pad
from torch.nn.utils.rnn import pad_sequence

from scripts.varied_meetings import RATE, meeting
from torch_bf.diarisation.class_features import Candidates
from torch_bf.diarisation.classifier import WindowClassifier
from torch_bf.diarisation.diariser import SpatialDiariser, final_masks
from torch_bf.diarisation.front_end import WINDOW_SECONDS, FrontEnd
from torch_bf.ops.whole import power
from torch_bf.presets import Meeting
from torch_bf.spatial.mixture import FRAME_RATE, SpatialMixture

KINDS = ["table"] * 2400 + ["brief"] * 1200 + ["lone"] * 900 + ["noisy"] * 500 + ["spread"] * 160
VALIDATED, ORDERS, CROP_FRAMES = 200, 4, 256


def matches(mixture, masks, x, voices):
    """``(class, talker)``: the F-measure of a class's points, where that talker is its main one."""
    ruled = ((voices > 0.6 * voices.sum(0)) & (voices > 0.25 * power(x[0]))).float()
    shared = torch.einsum("fkt,nft->kn", mixture.own(masks), ruled) + 1e-6
    measure = 2 * shared / (shared.sum(0) + shared.sum(1, keepdim=True))
    measure = measure * (shared > 0.5 * shared.sum(1, keepdim=True)) * (measure > 0.1)
    return measure * (shared > 0.05 * mixture.own(masks).sum((0, 2))[:, None])


def examples(x, speech_mask, hertz, voices, turns):
    """Choices as ``(features, is_taken, is_right)``, and talkers as ``(features, speaks)``.

    The right next class is nearly the best of any talker who has none yet. There may be no such.
    """
    mixture, diariser = SpatialMixture(x, speech_mask, hertz), SpatialDiariser
    masks = mixture.candidates(diariser.MOST_CLASSES, 0, Meeting().same_place)
    if masks.shape[1] == 1:
        return [], []
    found = Candidates(mixture, masks)
    measure = matches(mixture, masks, x, voices) if len(voices) else torch.zeros(len(found), 0)
    good, choices = (measure > 0) & (measure >= 0.7 * measure.amax(0)), []
    for _ in range(ORDERS):
        chosen = {}
        while True:
            right = good[:, [n for n in range(len(voices)) if n not in chosen]].any(1)
            taken = torch.tensor([k in chosen.values() for k in range(len(found))])
            choices.append((found.beside([*chosen.values()]), taken, right))
            if not right.any():
                break
            one = int(torch.multinomial(right * measure.amax(1) ** 3, 1))
            chosen[int(measure[one].argmax())] = one
    if not chosen:
        return choices, []
    courses = Candidates(mixture, final_masks(mixture, masks, found, [*chosen.values()]))
    time = torch.arange(x.shape[-1]) / FRAME_RATE - WINDOW_SECONDS / 4
    speaks = torch.zeros(len(voices), len(time))
    for who, start, end in turns:
        speaks[who, (start <= time) & (time < end)] = 1
    return choices, [*zip(courses.over_time(len(chosen)), speaks[[*chosen]], strict=True)]


@torch.no_grad()
def prepare(data, folder, seed):
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    if not (path := folder / f"{seed}.pt").exists():
        mixture, voices, turns = meeting(data, seed, KINDS[seed])
        front_end = FrontEnd(RATE, Meeting(), torch.device("cpu"))
        [x], [speech_mask], hertz = front_end(torch.from_numpy(mixture).float()[None])
        if seed % 15 == 1:  # The module may be given no mask.
            speech_mask = torch.ones_like(speech_mask)
        voices = power(front_end.spectra(pad(torch.from_numpy(voices), (0, 0, 0, 1))))[:-1, :, ::2]
        torch.save(examples(x, speech_mask, hertz, voices, turns), path.with_suffix(".partial"))
        path.with_suffix(".partial").rename(path)


def stacked_choices(choices):
    features, taken, right = zip(*choices, strict=True)
    is_open = pad_sequence([~one for one in taken], True)
    return pad_sequence(features, True), is_open, pad_sequence(right, True)


def choice_loss(judge, features, is_open, right):
    """To stop is one more choice, whose log odds are 0."""
    odds = torch.full(is_open.shape, -1e4).masked_scatter(
        is_open, judge.is_talker(features[is_open])
    )
    right = torch.cat([right, ~right.any(1, keepdim=True)], 1)
    return -pad(odds, (0, 1)).log_softmax(1).masked_fill(~right, -1e4).logsumexp(1).mean()


def cropped_courses(talkers):
    """Clips shorter than a crop are repeated."""
    crops = []
    for features, speaks in talkers:
        start = int(torch.randint(-CROP_FRAMES // 4, len(speaks), ()))
        start = max(0, min(start, len(speaks) - CROP_FRAMES))
        index = (start + torch.arange(CROP_FRAMES)) % len(speaks)
        crops.append((features[:, index], speaks[index]))
    return [*map(torch.stack, zip(*crops, strict=True))]


def course_loss(judge, features, speaks):
    return binary_cross_entropy_with_logits(judge.speaks(features), speaks)


def train(judge, loss, stacked, items, validated, steps, batch):
    optimiser = torch.optim.AdamW(judge.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, steps, pct_start=0.05)
    validated = stacked(validated)
    for step in range(1, steps + 1):
        optimiser.zero_grad()
        drawn = [items[n] for n in torch.randint(len(items), (batch,)).tolist()]
        loss(judge.train(), *stacked(drawn)).backward()
        optimiser.step()
        schedule.step()
        if step % (steps // 5) == 0:
            with torch.no_grad():
                print(f"{loss.__name__}, step {step}: {loss(judge.eval(), *validated):.4f}")


def fit(paths, output):
    torch.manual_seed(0)
    judge, meetings = WindowClassifier(), [torch.load(path) for path in paths]
    parts = [(choice_loss, stacked_choices, 3000, 256), (course_loss, cropped_courses, 4000, 32)]
    for n, (loss, stacked, *plan) in enumerate(parts):
        validated, trained = (
            [item for one in some for item in one[n]]
            for some in (meetings[:VALIDATED], meetings[VALIDATED:])
        )
        train(judge, loss, stacked, trained, validated, *plan)
    safetensors.torch.save_file(judge.state_dict(), output, {"format_version": "1"})


def main(data, output):
    (folder := output.with_suffix(".features")).mkdir(exist_ok=True)
    with multiprocessing.get_context("spawn").Pool() as pool:
        pool.starmap(prepare, [(data, folder, seed) for seed in range(len(KINDS))])
    fit([folder / f"{seed}.pt" for seed in range(len(KINDS))], output)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
