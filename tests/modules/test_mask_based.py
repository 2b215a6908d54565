"""MaskBasedBeamformer, and the beamformers that are fixed over an utterance."""

import numpy as np
import pytest
import torch

import torch_bf
from tests.helpers import error, spectrogram
from torch_bf import GEVBAN, PMWF, WPD, WPE, MaskBasedBeamformer, OnlineWPE, reference

LENGTHS = [60, 41]


@pytest.fixture
def x():
    return spectrogram(2, 3, 4, 60) + spectrogram(2, 1, 4, 60) * (torch.arange(60) % 20 > 9) * 3


@pytest.fixture
def masks():
    return (torch.rand(2, 2, 4, 60).double() + (torch.arange(60) % 20 > 9)) / 2


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize(
    ("kind", "rule"),
    [
        ("PMWF", "mvdr"),
        ("GEVMVDR", "gev"),
        ("GEVBAN", "ban"),
        ("Rank1MWF", "rank-1"),
        ("WMPDR", "wmpdr"),
    ],
)
def test_each_equals_its_reference_on_a_padded_batch(x, masks, kind, rule, backend):
    x[1, ..., 41:], masks[1, ..., 41:] = torch.nan, 1
    beamformer = getattr(torch_bf, kind)(loading=0.0, guard=False, backend=backend)
    y = MaskBasedBeamformer(beamformer, reference_channel=1)(x, masks, lengths=LENGTHS)
    for item, length in enumerate(LENGTHS):
        for talker, mask in enumerate(masks[item, ..., :length].numpy()):
            expected = reference.mask_based(x[item, ..., :length].numpy(), mask, 1 - mask, rule)
            assert error(y[item, talker, :, :length], expected[1]) < 1e-7
    assert not y[1, ..., 41:].any()


def test_output_and_gradients_equal_torchaudios(x, masks):
    transforms = pytest.importorskip("torchaudio.transforms")
    leaves, psd = [x.requires_grad_(), masks.requires_grad_()], transforms.PSD()
    ours = MaskBasedBeamformer(PMWF(loading=1e-7 * 3))(x, masks)
    theirs = [transforms.SoudenMVDR()(x, psd(x, m), psd(x, 1 - m), 0) for m in masks.unbind(1)]
    found, expected = (
        [y, *torch.autograd.grad(y.abs().sum(), leaves)] for y in (ours, torch.stack(theirs, 1))
    )
    assert max(error(*pair) for pair in zip(found, expected, strict=True)) < 1e-6


def test_masks_for_each_channel_and_complex_ones(x, masks):
    front, each = MaskBasedBeamformer(PMWF(loading=0.0, guard=False)), torch.rand(2, 2, 3, 4, 60)
    assert error(front(x, each), front(x, each.double().mean(2))) < 1e-6
    turned = masks * torch.exp(0.3j * torch.rand_like(masks))
    assert error(front(x, turned), front(x, masks.square(), (1 - turned).abs().square())) < 1e-9
    ratios, own = each.double() * turned[:, :, None], x[0].numpy()
    scms = [
        np.einsum("cft,dft->fcd", m * own, (m * own).conj())
        for m in (ratios[0, 1].numpy(), 1 - ratios[0, 1].numpy())
    ]
    solved = np.linalg.solve(scms[1], scms[0])
    weights = solved[..., 0] / np.trace(solved, axis1=1, axis2=2)[:, None]
    assert error(front(x, ratios)[0, 1], np.einsum("fc,cft->ft", weights.conj(), own)) < 1e-9


def test_references_fixed_soft_and_automatic(x, masks):
    x[:, 0] = spectrogram(2, 4, 60)  # It hears no talker.
    x[:, 1] += spectrogram(2, 4, 60)
    at = [MaskBasedBeamformer(reference_channel=n)(x, masks) for n in range(3)]
    assert error(MaskBasedBeamformer(reference_channel="auto")(x, masks), at[2]) < 1e-9
    weights = torch.tensor([[0.2, 0.3, 0.5]] * 2, dtype=torch.float64, requires_grad=True)
    y = MaskBasedBeamformer()(x, masks, reference=weights)
    y.abs().sum().backward()
    assert error(y, 0.2 * at[0] + 0.3 * at[1] + 0.5 * at[2]) < 1e-9 and weights.grad.all()


def test_wpe_before_it_wpd_in_its_place_and_a_blind_beamformer(x, masks):
    mask, wpe = masks[:, 1], WPE(2)
    d = wpe(x, mask * x.abs().square().mean(1))
    assert (
        error(MaskBasedBeamformer(wpe=wpe)(x, masks)[:, 1], MaskBasedBeamformer()(d, masks)[:, 1])
        < 1e-9
    )
    assert error(MaskBasedBeamformer(WPD(2))(x, masks)[:, 1], WPD(2)(x, mask)[:, 0]) < 1e-9
    blind = torch_bf.ModPMWF()
    expected = blind(x, torch_bf.functional.spatial_covariance(x, 1 - mask))[:, 0]
    assert error(MaskBasedBeamformer(blind)(x, masks)[:, 1], expected) < 1e-9


@pytest.mark.parametrize("wpe", [None, OnlineWPE(2, 2)])
@pytest.mark.parametrize("kind", [PMWF, torch_bf.GEVMVDR, torch_bf.ModPMWF])
def test_any_chunking_of_a_stream_is_equal(x, masks, kind, wpe):
    front, state, parts = MaskBasedBeamformer(kind(), wpe), None, []
    for chunk, mask in zip(x.split([1, 25, 34], -1), masks.split([1, 25, 34], -1), strict=True):
        y, state = front.stream(chunk, mask, state=state)
        parts.append(y)
    whole = front.stream(x, masks)[0]
    assert error(torch.cat(parts, -1), whole) < 1e-7
    if wpe is None and kind is PMWF:
        assert error(whole[:, 1], PMWF()(x, speech_mask=masks[:, 1])[:, 0]) < 1e-9


def test_what_is_wrong_is_named(x, masks):
    front = MaskBasedBeamformer()
    calls = {
        r"\(batch, talker, freq, time\)": lambda: front(x, masks[:, 0]),
        "at least 0, found -": lambda: front(x, -masks),
        "reference must be weights": lambda: front(x, masks, reference=torch.ones(3)),
        "GEVBAN needs the whole": lambda: MaskBasedBeamformer(GEVBAN()).stream(x, masks),
        "WPE needs the whole": lambda: MaskBasedBeamformer(wpe=WPE()).stream(x, masks),
        "needs speech_scm and noise_scm": lambda: GEVBAN()(x),
        "own is 1": lambda: MaskBasedBeamformer(PMWF(reference_channel=1), reference_channel=2),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_forgetting_factor_from_its_bfloat16_logit(x):
    logit = torch.full((4, 1), 7.0, dtype=torch.bfloat16)  # Its sigmoid would round to 1.
    expected = torch_bf.ModPMWF(beta=float(logit.double().sigmoid()[0]))(x)
    assert error(torch_bf.ModPMWF()(x, beta_logit=logit), expected) < 1e-4
    assert error(torch_bf.ModPMWF().stream(x, beta_logit=logit)[0], expected) < 1e-4
