"""Padding, mutes and dead channels leave every gradient finite."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_bf
from tests.helpers import CASES, VARIED
from torch_bf import Enhancer, MaskBasedBeamformer
from torch_bf.pipeline.stft import STFT

SAMPLES, RATE = 6000, 16000
faults = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 99),
        "length": st.sampled_from([0, 1, 700, 3457, SAMPLES]),
        "mute": st.tuples(st.sampled_from([0, 1000, 2500]), st.sampled_from([400, 1600, SAMPLES])),
        "dead": st.sampled_from([(), (0,), (1, 2)]),
    }
)


def faulty(seed, length, mute, dead):
    """Bursts from one direction, and the gains through which they pass."""
    random = torch.Generator().manual_seed(seed)
    bursts = torch.randn(2, 1, SAMPLES, generator=random) * (torch.arange(SAMPLES) % 2000 > 900)
    x = 0.1 * bursts + 0.02 * torch.randn(2, 3, SAMPLES, generator=random)
    x[0, :, mute[0] : sum(mute)], x[1, :, length:], x[:, list(dead)] = 0, 0, 0
    return x.requires_grad_(), torch.tensor([SAMPLES, length])


def assert_finite(y, *leaves):
    (y * y.conj()).real.sum().backward()
    assert y.isfinite().all() and leaves[0].grad is not None
    assert all(leaf.grad is None or leaf.grad.isfinite().all() for leaf in leaves)


@pytest.mark.parametrize("preset", ["offline", "live", "tuned", "paper"])
@settings(max_examples=6)
@given(faults)
def test_presets(preset, fault):
    x, lengths = faulty(**fault)
    enhancer = Enhancer.from_preset(preset, RATE, reference_channel="auto").requires_grad_()
    assert_finite(enhancer(x, lengths=lengths), x, *enhancer.parameters())


def masked(beamformer, wpe=None):
    front = MaskBasedBeamformer(beamformer, wpe)
    return lambda x, mask, frames: front(x, torch.stack([mask, 1 - mask], 1), lengths=frames)


def from_case(case):
    def run(x, mask, frames):
        given = {name: mask if "mask" in name else scm for name, scm in case.arguments(x).items()}
        return case.build()(x, **given, lengths=frames)

    return run


MODULES = {
    **{name: from_case(CASES[name]) for name in VARIED},
    "WPE": lambda x, mask, frames: torch_bf.WPE(2)(x, lengths=frames),
    "OnlineWPE": lambda x, mask, frames: torch_bf.OnlineWPE(2)(x, lengths=frames),
    "CACGMM": lambda x, mask, frames: torch_bf.CACGMM(2, 2)(x, lengths=frames),
    "RecursiveSCM": lambda x, mask, frames: torch_bf.RecursiveSCM()(x, mask, lengths=frames),
    "tracker": lambda x, mask, frames: torch_bf.SpeechPresenceTracker()(x, lengths=frames)[0],
    "network": lambda x, mask, frames: torch_bf.PostFilterNetwork(4, 4)(x[:, 0], x[:, 1])[0],
    "steered": lambda x, mask, frames: torch_bf.SteeredBeamformer(torch.eye(3) / 10, RATE)(x, 30.0),
    "PMWF after WPE": masked(torch_bf.PMWF(), torch_bf.WPE(2)),
    **{
        name: masked(getattr(torch_bf, name)())
        for name in ("SDWMWF", "GEVMVDR", "GEVBAN", "Rank1MWF", "WMPDR", "WPD")
    },
}


@pytest.mark.parametrize("name", MODULES)
@settings(max_examples=6)
@given(faults)
def test_modules(name, fault):
    (waveform, lengths), stft = faulty(**fault), STFT(RATE, 64, 32)
    x = stft(waveform)
    mask = torch.rand(x[:, 0].shape).round(decimals=1).requires_grad_()
    assert_finite(MODULES[name](x, mask, stft.frame_count(lengths)), waveform, mask)
