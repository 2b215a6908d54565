"""An hour in complex64, with mutes and 60 dB steps in level, against the float64 reference.

Three microphones and two bins, since the reference takes minutes per bin. Every 5 s is scored on
its own, so that the loud parts cannot hide the quiet ones.
"""

import numpy as np
import torch

import torch_bf
from torch_bf import reference

STRETCH, STRETCHES = 1000, 720


def main():
    torch.manual_seed(0)
    frames = STRETCH * STRETCHES
    level = (
        torch.tensor([1.0, 1, 1e-3, 1e-3, 1, 0, 0, 1e-3, 1])
        .repeat(STRETCHES // 9)
        .repeat_interleave(STRETCH)
    )
    talking = torch.arange(frames) % 200 > 120
    speech = torch.randn(3, 2, 1, dtype=torch.complex64) * torch.randn(
        2, frames, dtype=torch.complex64
    )
    x = (torch.randn(3, 2, frames, dtype=torch.complex64) + 3 * speech * talking) * level
    sources = {
        "known": {"noise_scm": torch.eye(3).repeat(2, 1, 1)},
        "mask": {"noise_mask": (~talking)[None].float()},
        "blind": {},
    }
    given = {
        name: {key: value.numpy() for key, value in source.items()}
        for name, source in sources.items()
    }
    given["blind"] = {"tracked_scm": reference.track_presence(x.numpy())[1]}
    pairs = {
        "ModPMWF": reference.mod_pmwf,
        "GEVMVDR": reference.gev_mvdr,
        "URMWF": reference.ur_mwf,
    }
    runs = [(name, equations, source) for name, equations in pairs.items() for source in sources]
    print(
        "| Method | Noise | Median error, first 10 min | Last 10 min | Worst 5 s |\n"
        + "|---" * 5
        + "|"
    )
    for name, equations, source in [*runs, ("OnlineICE", reference.online_ice, None)]:
        found = getattr(torch_bf, name)()(x, **sources.get(source, {})).numpy()
        expected = reference.apply_weights(equations(x.numpy(), **given.get(source, {})), x.numpy())
        power = [
            (abs(s) ** 2).reshape(6, STRETCHES, STRETCH).sum((0, 2))
            for s in (found - expected, expected)
        ]
        errors = np.sqrt(power[0][power[1] > 0] / power[1][power[1] > 0])
        sixth = len(errors) // 6
        figures = (np.median(errors[:sixth]), np.median(errors[-sixth:]), errors.max())
        print(f"| {name} | {source or '–'} |", *(f"{e:.0e} |" for e in figures), flush=True)


if __name__ == "__main__":
    main()
