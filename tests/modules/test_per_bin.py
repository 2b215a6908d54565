"""WPE, WPD, OnlineWPE and the cACGMM."""

import itertools

import numpy as np
import pytest
import torch

from tests.helpers import error, hard_inputs, spectrogram
from torch_bf import CACGMM, WPD, WPE, OnlineWPE, functional, reference
from torch_bf.modules import sums
from torch_bf.pipeline.stft import STFT
from torch_bf.simulation import acoustics, rooms, speech

backends = pytest.mark.parametrize("backend", ["numba", "torch"])
precisions = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex128, 1e-8), (torch.complex64, 2e-3)]
)


def reverberant(channels=3, bins=4, frames=300):
    x = spectrogram(channels, bins, frames) * (0.3 + torch.rand(frames))
    x = x + 0.5 * x.roll((1, 4), (0, 2))
    x[..., 50:60], x[0, 1, 7] = 0, torch.nan
    return x


def turns(frames):
    time = torch.arange(frames)
    return torch.stack([time < 0.6 * frames, time > 0.4 * frames, time >= 0])


def calls(x, backend="auto"):
    mask, activity = (x[..., 0, :, :].real > 0).float(), turns(x.shape[-1]).to(x.device)
    return {
        "wpe": lambda **more: WPE(3, 2, backend=backend)(x, **more),
        "wpd": lambda **more: WPD(2, 2, backend=backend)(x, mask, **more),
        "online": lambda **more: OnlineWPE(2, 2)(x, **more),
        "guided": lambda **more: CACGMM(iterations=3, backend=backend)(x, activity, **more),
        "blind": lambda **more: CACGMM(2, 3, backend=backend)(x, **more),
    }


@backends
def test_each_item_can_have_its_own_delay(backend):
    x = reverberant()
    wpe, both = WPE(4, 2, backend=backend), torch.stack([x, x])
    for apply_to in (None, both):
        for item, found in enumerate(wpe.delayed(both, torch.tensor([0, 15]), apply_to)):
            assert error(found, reference.wpe(x.numpy(), taps=4, delay=2 + 15 * item)) < 1e-8


@backends
@precisions
def test_each_equals_its_reference(backend, dtype, tolerance):
    x, mask, activity = reverberant(), torch.rand(4, 300).double(), turns(300)
    array, given, sizes = x.numpy(), x.to(dtype), {"taps": 4, "delay": 2}
    pairs = [
        (WPE(**sizes, backend=backend)(given), reference.wpe(array, **sizes)),
        (
            WPE(**sizes, iterations=1, backend=backend)(given, mask),
            reference.wpe(array, mask.numpy(), **sizes, iterations=1),
        ),
        (WPD(**sizes, backend=backend)(given, mask), reference.wpd(array, mask.numpy(), **sizes)),
        (OnlineWPE(**sizes, alpha=0.99)(given), reference.online_wpe(array, **sizes, alpha=0.99)),
    ]
    for unguided in (False, True):
        module = CACGMM(iterations=5, last_unguided=unguided, backend=backend)
        masks, likelihood = reference.cacgmm(array, activity, iterations=5, last_unguided=unguided)
        pairs += [
            (module(given, activity), masks),
            (module.log_likelihood(given, activity), likelihood),
        ]
    assert [error(*pair) for pair in pairs] == pytest.approx([0] * len(pairs), abs=tolerance)


@backends
def test_wpe_agrees_with_nara_wpe(backend):
    nara = pytest.importorskip("nara_wpe.wpe")
    x = spectrogram(4, 5, 600)
    x = x + 0.5 * x.roll((1, 4), (0, 2))
    expected = nara.wpe(x.numpy().swapaxes(0, 1), 10, 3, 3).swapaxes(0, 1)
    assert error(WPE(10, 3, 3, backend=backend)(x), expected) < 1e-6


@pytest.mark.parametrize("name", ["wpe", "wpd", "online", "blind"])
def test_an_item_is_the_same_alone_and_padded(name, device):
    x = spectrogram(2, 3, 4, 90).to(device)
    batched = calls(x)[name](lengths=[90, 61])
    assert not batched[1, ..., 61:].any() and batched[0, ..., 61:].any()
    assert error(batched[1, ..., :61], calls(x[1, ..., :61])[name]()) < 1e-7


@pytest.mark.parametrize("name", ["wpe", "wpd", "online", "guided", "blind"])
@pytest.mark.parametrize("frames", [slice(None, None, 4), slice(300, 304), slice(1)])
def test_finite_on_hard_input_and_on_fewer_frames_than_unknowns(name, frames, device):
    x = torch.stack(
        [STFT(16000)(w[:, -48000:])[:, [0, 1, 40], frames] for w, _ in hard_inputs().values()]
    )
    x = x.to(device)
    assert calls(x)[name]().isfinite().all()
    y = calls(x.requires_grad_())[name]()
    assert y.isfinite().all()
    assert torch.autograd.grad(y, x, torch.randn_like(y))[0].isfinite().all()


@pytest.mark.parametrize("module", [WPE(2, 1, 2), WPD(2, 1), OnlineWPE(2, 1, interval=3)], ids=type)
def test_gradients(module):
    x, plane = (
        spectrogram(2, 2, 14).requires_grad_(),
        (0.2 + 0.6 * torch.rand(2, 14).double()).requires_grad_(),
    )
    module.backend = "torch"
    assert torch.autograd.gradcheck(module, (x, plane), fast_mode=True)


def test_online_wpe_in_any_chunks_and_through_a_minute_of_silence():
    x, module = reverberant(2, 2, 12400).to(torch.complex64), OnlineWPE(3, 2, 0.99)
    x[..., 200:12200] = 0
    whole, state, parts = module(x), None, []
    for start, stop in itertools.pairwise([0, 1, 14, 14, 203, 12400]):
        y, state = module.stream(x[..., start:stop], state)
        parts.append(y)
    assert error(torch.cat(parts, -1), whole) < 1e-4
    assert error(whole, reference.online_wpe(x.numpy(), taps=3, delay=2, alpha=0.99)) < 1e-3


def test_the_log_likelihood_never_falls():
    x = reverberant()
    for activity in (turns(300), None):
        steps = torch.stack([CACGMM(3, n).log_likelihood(x, activity) for n in range(1, 12)])
        assert (steps.diff(dim=0) > -1e-6).all() and (steps[-1] > steps[0] + 0.1).all()


@pytest.mark.parametrize("seed", range(3))
def test_blind_masks_separate_two_talkers(seed):
    rng, stft = np.random.default_rng(seed), STFT(16000, 1024)
    room = rooms.modelled_room(rng, "circle:4:0.1", 0.2, 2, 16000)
    voices = zip(speech.speakers(None, 0, 1).values(), room.responses, strict=True)
    images = [acoustics.convolve(speech.utterance(rng, v, 80000, 16000), h) for v, h in voices]
    images = stft(torch.from_numpy(np.stack(images)).float())
    x = images.sum(0) + 0.01 * images.abs().mean() * torch.randn_like(images[0])
    masks = CACGMM(classes=2)(x)
    assert torch.equal(masks, CACGMM(classes=2)(x))
    scms = functional.spatial_covariance(x, masks)
    weights = functional.mvdr_weights(scms, functional.load_diagonal(scms.flip(0), 1e-4))
    powers = (
        functional.apply_weights(weights[:, None, :, None], images).abs().square().sum((2, 3, 4))
    )
    ratios = 10 * (powers[:, 0] / powers[:, 1]).log10()
    assert ratios.max() > 10 and ratios.min() < -10


def test_wrong_input():
    x = spectrogram(3, 4, 20)
    for message, call in {
        "classes or activity": lambda: CACGMM()(x),
        r"\(2, 19\)": lambda: CACGMM()(x, torch.ones(2, 19)),
        "taps must be.*found 0": lambda: WPE(0),
        "use torch_bf.Enhancer": lambda: WPE()(x.real),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize("given", [False, True], ids=["delays per item", "power and lengths"])
def test_wpes_own_gradients_equal_autograds(given, device):
    x, power = spectrogram(2, 3, 5, 60).to(device), torch.rand(2, 5, 60).double().to(device) ** 3
    x[0, :, 1, 10:14], x[1, :, 2] = 0, 0
    arriving, found = torch.randn_like(x), []
    for backend in ("auto", "torch"):
        settings = {"loading": 1e-2, "floor": 0.05, "learnable": ("loading", "floor")}
        module = WPE(3, 2, 3, backend=backend, **settings).double().to(device)
        leaves = [x.clone().requires_grad_(), power.clone().requires_grad_()][: 1 + given]
        later = torch.tensor([2, 0], device=device)
        y = module(*leaves, lengths=[60, 50]) if given else module.delayed(*leaves, later, None)
        found.append(torch.autograd.grad(y, [*leaves, *module.parameters()], arriving))
    for own, expected in zip(*found, strict=True):
        assert expected.any() and error(own, expected) < 1e-10


def test_wpe_has_second_derivatives():
    x = spectrogram(2, 1, 20).requires_grad_()
    assert torch.autograd.gradgradcheck(WPE(2, 1, 2, loading=1e-2).double(), x, fast_mode=True)


def test_a_learnable_wpe_floor_gets_a_gradient_from_its_default():
    module = WPE(2, 1, learnable=["floor"])
    module(spectrogram(2, 3, 50).cfloat()).abs().sum().backward()
    assert all(parameter.grad.any() for parameter in module.parameters())


@backends
def test_the_segment_filters_weights_match_the_reference(backend):
    x, mask = spectrogram(1, 3, 4, 30), torch.rand(1, 4, 30).double()
    scms = torch.cat([sums.scm_sum(x, one, backend) for one in (mask, 1 - mask)], 1)
    loading, mu = (mask.new_full((1, 4, 1), value) for value in (1e-3, 4.0))
    found = sums.guided_weights(scms, torch.arange(3)[None], loading, mu, backend)
    plain = [
        np.einsum("mft,nft->fmn", x[0] * one, x[0].conj().resolve_conj())[:, None]
        for one in (mask, 1 - mask)
    ]
    expected = reference.beamformers.guided_weights(*plain, 4.0, 1e-3)[0][:, 0]
    assert error(found[0].transpose(0, 1), expected) < 1e-9
