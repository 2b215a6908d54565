import pytest
import torch
from torch.nn.functional import max_pool1d

import torch_bf
from tests.helpers import CASES, MIXTURE, VARIED, cases, error, hard_inputs, random_scm, spectrogram
from torch_bf.pipeline.noise import recorded_scm

STFT = torch_bf.Enhancer(torch_bf.ModPMWF()).stft


def arguments_for(case, x, noise):
    given = {
        "noise_scm": recorded_scm(STFT, noise),
        "speech_scm": torch_bf.functional.spatial_covariance(x),
    }
    return {
        name: given.get(name, torch.rand(x.shape[-2:]).round()).to(x.device)
        for name in case.sources
    }


def energies(waveform):
    return waveform.double().unflatten(-1, (-1, 800)).square().sum((0, 2))


@cases()
def test_finite_output_without_bursts(case, device):
    for name, (waveform, noise) in hard_inputs().items():
        x = STFT(waveform.to(device))
        output = STFT.inverse(
            case.build()(x, **arguments_for(case, x, noise)), waveform.shape[-1]
        ).cpu()
        around = max_pool1d(energies(waveform)[None], 3, 1, 1)[0]
        # The fade goes on below 1e-30, where complex64 cannot hold a power.
        assert (energies(output) <= (10**0.6 * around).clamp(min=1e-30)).all(), name


@cases()
def test_finite_gradients(case, where):
    if where[0] == "torch" and case not in [CASES[name] for name in VARIED]:
        pytest.skip("the portable backend runs one case of each recursion")
    bf = case.build(backend=where[0], learnable=("beta", "loading")).to(where[1])
    inputs = list(hard_inputs().values())
    # All inputs as one batch, with few bins, and few frames where the backend loops over them.
    step = 4 if where[0] == "torch" else 1
    x = torch.stack([STFT(waveform[:, -48000:])[:, [0, 1, 40], ::step] for waveform, _ in inputs])
    scm = torch.stack([recorded_scm(STFT, noise)[[0, 1, 40]] for _, noise in inputs])
    given = {"noise_scm": scm, "speech_scm": torch_bf.functional.spatial_covariance(x)}
    arguments = {
        n: given.get(n, torch.rand(x.shape[-2:]).round()).to(where[1]).requires_grad_()
        for n in case.sources
    }
    x = x.to(where[1]).requires_grad_()
    y = bf(x, **arguments)
    assert y.isfinite().all()
    leaves = [x, *arguments.values(), *bf.parameters()]
    for gradient in torch.autograd.grad(y, leaves, torch.randn_like(y), allow_unused=True):
        assert gradient is None or gradient.isfinite().all()


@pytest.mark.parametrize("iterations", [None, 1])
def test_repeated_eigenvalues(iterations):
    x = torch.zeros(3, 2, 30, dtype=torch.complex64)
    x[0, :, 10], x[1, :, 11] = 1, 0.85**0.5
    x.requires_grad_()
    noise = torch.eye(3, dtype=x.dtype).repeat(2, 1, 1).requires_grad_()
    y = torch_bf.GEVMVDR(iterations=iterations)(x, noise, apply_to=torch.randn_like(x))
    assert all(g.isfinite().all() for g in torch.autograd.grad(y.abs().sum(), [x, noise]))


@cases(*VARIED)
@pytest.mark.parametrize("scale", [1e-6, 32768.0])
def test_scale_changes_nothing_else(case, where, scale):
    x = 1e-3 * spectrogram(3, 4, 60, dtype=torch.complex64).to(where[1])
    arguments = {
        n: (1e-6 * v if "scm" in n else v).to(where[1]) for n, v in case.arguments(x).items()
    }
    scaled = {n: v * scale**2 if "scm" in n else v for n, v in arguments.items()}
    bf = case.build(backend=where[0])
    assert error(bf(x * scale, **scaled) / scale, bf(x, **arguments)) < 1e-3


@pytest.mark.parametrize("name", MIXTURE)
def test_saturated_and_nan_settings(name, where):
    x = spectrogram(3, 4, 40, dtype=torch.complex64).to(where[1]).requires_grad_()
    beta = torch.tensor([0, 1, torch.nan, 0.5])[:, None].repeat(1, 40).to(where[1]).requires_grad_()
    for source in ({"noise_scm": random_scm(3, 4).to(where[1])}, {"noise_mask": beta}):
        y = MIXTURE[name][0](backend=where[0])(x, beta=beta, **source)
        assert y.isfinite().all()
        assert all(g.isfinite().all() for g in torch.autograd.grad(y.abs().sum(), [x, beta]))


@pytest.mark.parametrize("name", MIXTURE)
@pytest.mark.parametrize("value", [0.0, torch.nan])
def test_input_passes_through_without_a_usable_noise_scm(name, value):
    x = spectrogram(3, 4, 20)
    assert error(MIXTURE[name][0]()(x, torch.full((4, 3, 3), value)), x) < 1e-12
