"""An hour: ``python benchmarks/endurance.py [live] [online_wpe] [beamformers]``

The beamformers run in complex64, with mutes and 60 dB steps, against the float64 reference.
Three microphones and two bins, since the reference takes minutes per bin. Every 5 s is scored on
its own, so that the loud parts cannot hide the quiet ones.
"""

import resource
import sys

import numpy as np
import torch

import torch_bf
from torch_bf import reference

STRETCH, STRETCHES = 1000, 720


def online_wpe():
    """Reverberant noise with a minute of silence in every ten, in single and double precision."""
    x = torch.randn(3, 2, STRETCH * STRETCHES, dtype=torch.complex128)
    x = (x + 0.5 * x.roll((1, 4), (0, 2))) * (torch.arange(x.shape[-1]) % 120_000 >= 12_000)
    module, states, errors = torch_bf.OnlineWPE(4, 2), [None, None], []
    for chunk in x.split(12_000, -1):
        single, states[0] = module.stream(chunk.to(torch.complex64), states[0])
        double, states[1] = module.stream(chunk, states[1])
        errors.append(float((single - double).norm() / double.norm().clamp(min=1e-30)))
    print(f"OnlineWPE: the worst minute's error is {max(errors):.0e}, the last's {errors[-1]:.0e}")


def live():
    stream = torch_bf.Enhancer.from_preset("live", 16000, reference_channel=0).stream()
    for second in range(1, 3601):
        sizes = [160] * 5 + [15200]  # Both the single hop's route and the block's.
        assert all(
            stream.push(part).isfinite().all() for part in torch.randn(2, 16000).split(sizes, 1)
        )
        if second in (60, 3600):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(f"live: {peak:.0f} MiB at the peak after {second} s")


def beamformers():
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
    for part in (live, online_wpe, beamformers):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
