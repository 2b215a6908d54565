"""The paper's identities."""

import pytest
import scipy.linalg
import torch

import torch_bf
from tests.helpers import error, random_scm, spectrogram
from torch_bf import functional as F

CHANNELS, BINS = 4, 3


def trace(matrix):
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]


@pytest.fixture
def noise():
    return random_scm(CHANNELS, BINS)


@pytest.fixture
def sources():
    steering = spectrogram(2, BINS, CHANNELS, 1)
    return steering @ steering.mH


@pytest.mark.parametrize("gamma", [0.0, 1.5])
def test_mod_pmwf_is_a_weighted_sum_of_mvdrs(sources, noise, gamma):
    snrs = trace(noise.inverse() @ sources)
    expected = (snrs / (gamma + snrs.sum(0)) * F.mvdr_weights(sources, noise)).sum(0)
    assert error(F.pmwf_weights(sources.sum(0), noise, gamma), expected) < 1e-12


def test_gamma_is_the_factor_eta(sources, noise):
    scaled = F.wiener_gain(sources.sum(0), noise, 3.0)[..., None, None] * F.pmwf_weights(
        sources.sum(0), noise
    )
    assert error(F.pmwf_weights(sources.sum(0), noise, 3.0), scaled) < 1e-12


def test_approximation_mixes_the_exact_filter_with_identity(sources, noise):
    desired, gamma = sources.sum(0), 0.7
    snr = trace(noise.inverse() @ desired)
    mixed = (gamma + snr) * F.pmwf_weights(desired, noise, gamma) + torch.eye(CHANNELS)
    assert (
        error(F.mod_pmwf_weights(desired + noise, noise, gamma), mixed / (gamma + snr + CHANNELS))
        < 1e-12
    )


def test_gev_mvdr_is_max_snr(sources, noise):
    captured = sources.sum(0) + noise
    w = F.gev_mvdr_weights(F.gev_vector(captured, noise), noise)[..., :1]
    best = [scipy.linalg.eigh(x, v)[0][-1] for x, v in zip(captured, noise, strict=True)]
    assert error((w.mH @ captured @ w / (w.mH @ noise @ w)).flatten(), best) < 1e-12
    vector = spectrogram(BINS, CHANNELS)
    for _ in range(300):
        vector = F.power_iteration(vector, captured, noise)
    assert error(F.gev_mvdr_weights(vector, noise)[..., :1], w) < 1e-9


@pytest.mark.parametrize("iterations", [None, 60])
def test_gev_module_agrees_with_scipy(noise, iterations):
    x = spectrogram(CHANNELS, BINS, 20) + 3 * spectrogram(CHANNELS, BINS, 1) * spectrogram(BINS, 20)
    scm = noise
    for frame in x.permute(2, 1, 0):
        scm = F.update_scm(scm, frame, 0.85)
    vectors = [
        torch.tensor(scipy.linalg.eigh(a, b)[1][:, -1]) for a, b in zip(scm, noise, strict=True)
    ]
    weights = torch_bf.GEVMVDR(iterations=iterations, loading=0, guard=False).weights(x, noise)
    assert error(weights[:, -1], F.gev_mvdr_weights(torch.stack(vectors), noise)) < 1e-9


def test_pmwf_equals_torchaudios_souden_mvdr(noise, where):
    torchaudio = pytest.importorskip("torchaudio")
    x, speech = spectrogram(CHANNELS, BINS, 9), random_scm(CHANNELS, BINS)
    expected = torchaudio.transforms.SoudenMVDR()(x, speech, noise, 1, diagonal_loading=False)
    bf = torch_bf.PMWF(gamma=0, loading=0, guard=False, reference_channel=1, backend=where[0])
    assert (
        error(bf(x.to(where[1]), noise.to(where[1]), speech_scm=speech.to(where[1])), expected)
        < 1e-6
    )


def test_pmwf_equals_sdw_mwf_for_one_source(sources, noise):
    assert (
        error(F.pmwf_weights(sources[0], noise, 2.0), F.sdw_mwf_weights(sources[0], noise, 2.0))
        < 1e-12
    )
    x = spectrogram(CHANNELS, BINS, 9)
    outputs = [
        cls(2.0, loading=0)(x, noise, speech_scm=sources[0])
        for cls in (torch_bf.PMWF, torch_bf.SDWMWF)
    ]
    assert error(*outputs) < 1e-12


def test_ur_mwf_is_the_wiener_filter(sources, noise):
    desired = sources.sum(0)
    assert (
        error(F.ur_mwf_weights(desired + noise, noise), F.sdw_mwf_weights(desired, noise)) < 1e-12
    )


def test_lcmv_meets_its_constraints_with_least_noise(noise):
    steering, response = spectrogram(BINS, CHANNELS, 2), spectrogram(BINS, 2, 1)
    assert error(F.lcmv_weights(steering, noise).mH @ steering, steering) < 1e-12
    w = F.lcmv_weights(steering, noise, response)
    assert error(steering.mH @ w, response) < 1e-12
    other = torch.linalg.pinv(steering.mH) @ response
    assert ((w.mH @ noise @ w).real < (other.mH @ noise @ other).real).all()


def test_functions_compose_into_the_module(noise):
    x = spectrogram(CHANNELS, BINS, 12)
    loaded = F.load_diagonal(noise, 0.01)[:, None]
    scms = (
        torch_bf.RecursiveSCM()(x) + 0.85 ** torch.arange(1.0, 13).double()[:, None, None] * loaded
    )
    expected = F.apply_weights(F.mod_pmwf_weights(scms, loaded, 1.0), x)
    assert error(torch_bf.ModPMWF(gamma=1.0, loading=0.01, guard=False)(x, noise), expected) < 1e-12


def test_tracker_follows_the_presence_formula_and_the_papers_update():
    x = spectrogram(CHANNELS, BINS, 60)
    presence, scms = torch_bf.SpeechPresenceTracker(0.9998, recovery=0, loading=0)(x)
    captured = torch_bf.RecursiveSCM(0.85)(x)[:, -1]
    assert error(presence[:, -1], F.speech_presence(x[..., -1].T, captured, scms[:, -2])) < 1e-9
    total = weight = 0
    for frame, q in zip(x.permute(2, 1, 0), presence.T, strict=True):
        keep = (0.9998 + (1 - 0.9998) * q)[:, None, None]
        total = keep * total + (1 - keep) * frame[:, :, None] * frame[:, None].conj()
        weight = keep * weight + (1 - keep)
    assert error(scms[:, -1], total / weight) < 1e-9


def test_noise_estimate_ignores_speech_silence_and_nan():
    noise = spectrogram(CHANNELS, 20, 2000)
    x = noise + 10 * spectrogram(CHANNELS, 20, 1) * spectrogram(20, 2000) * (
        torch.arange(2000) % 200 > 80
    )
    estimate = F.estimate_noise_scm(x)
    assert error(estimate, F.spatial_covariance(noise)) < 0.2
    padded = torch.cat([x, torch.zeros_like(x), x * torch.nan], dim=-1)
    assert error(F.estimate_noise_scm(padded), estimate) < 1e-9
