import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import error, hard_inputs
from torch_bf import Enhancer, HybridMWF, MaskEstimator, ModPMWF, OnlineICE
from torch_bf.pipeline import noise as noise_scms


@pytest.mark.parametrize(
    ("rate", "sizes"), [(8000, {}), (44100, {}), (16000, {"window": 300, "hop": 110})]
)
@pytest.mark.parametrize("samples", [0, 1, 79, 1001])
def test_a_transparent_filter_returns_every_sample(rate, sizes, samples):
    waveform = torch.randn(2, 3, samples, dtype=torch.float64)
    enhancer = Enhancer(ModPMWF(), rate, **sizes)
    for tracked in (False, True):
        output = enhancer(waveform.requires_grad_(tracked), torch.zeros(3, 500))
        assert output.shape == waveform.shape
        assert torch.allclose(output, waveform, atol=1e-12)


@pytest.mark.parametrize("source", ["online", "recording", "network"])
def test_a_stream_cut_anywhere_equals_the_whole(source):
    waveform = torch.randn(3, 4500, dtype=torch.float64) * torch.linspace(1, 5, 4500)
    noise = torch.randn(3, 3000) if source == "recording" else "online"
    estimator = MaskEstimator(8).double() if source == "network" else None
    enhancer = Enhancer(HybridMWF(reference_channel=1, learnable=("beta",)), estimator=estimator)
    for parameter in enhancer.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    whole = enhancer(waveform, noise)

    @given(st.lists(st.integers(0, 4500), max_size=5))
    def check(cuts):
        live, parts = enhancer.stream(noise), []
        for start, stop in itertools.pairwise(
            [0, 0, 1, *sorted(max(1, cut) for cut in cuts), 4500]
        ):
            parts.append(live.push(waveform[:, start:stop]))
            assert 0 <= stop - sum(map(len, parts)) < live.latency == 320
        assert error(torch.cat([*parts, live.flush()]), whole) < 1e-8

    check()


@pytest.mark.parametrize("noise", ["auto", "online"])
@pytest.mark.parametrize("tracked", [False, True])
def test_an_item_is_the_same_alone_and_in_a_batch(noise, tracked, monkeypatch):
    monkeypatch.setattr(noise_scms, "EXCERPT_FRAMES", 4)  # The first two items are "long".
    batch, lengths = torch.randn(3, 3, 9000, dtype=torch.float64), [9000, 7777, 4001]
    batch[0, 1, 5] = batch[2, :, 5000] = torch.nan
    enhancer = Enhancer(ModPMWF())
    output = enhancer(batch.requires_grad_(tracked), noise, lengths=lengths)
    for item, length in enumerate(lengths):
        assert error(output[item, :, :length], enhancer(batch[item, :, :length], noise)) < 1e-8
        assert not output[item, :, length:].any()


@pytest.mark.parametrize("scale", [1e-6, 32768.0])
def test_automatic_noise_at_any_level(scale):
    enhancer = Enhancer.from_preset("tuned", 16000)
    for name, (waveform, _) in hard_inputs().items():
        output = enhancer(waveform * scale) / scale
        assert output.square().sum() <= 2 * waveform.square().sum(), name
    waveform = hard_inputs()["silent noise"][0]
    assert error(enhancer(waveform * scale) / scale, enhancer(waveform)) < 1e-3


@pytest.mark.parametrize("samples", [320, 8240, 8319, 8320, 20001])
def test_every_whole_frame_of_a_noise_recording_counts_once(samples):
    noise, window = torch.randn(3, samples, dtype=torch.float64), torch.hann_window(320).double()
    x = torch.stft(noise, 320, 80, window=window, center=False, return_complex=True)
    expected = torch.einsum("mft,nft->fmn", x, x.conj()) / x.shape[-1]
    assert error(noise_scms.recorded_scm(Enhancer(ModPMWF()).stft, noise), expected) < 1e-6


def test_gradients_reach_the_waveform_and_the_noise():
    waveform, noise = (torch.randn(2, n, dtype=torch.float64, requires_grad=True) for n in (30, 60))
    assert torch.autograd.gradcheck(
        Enhancer(ModPMWF(), window=8), (waveform, noise), fast_mode=True
    )


def test_the_whole_enhancer_compiles():
    enhancer, waveform = Enhancer(ModPMWF()), torch.randn(2, 2000)
    compiled = torch.compile(enhancer, fullgraph=True, backend="aot_eager")
    assert error(compiled(waveform), enhancer(waveform)) < 1e-5


def test_presets_follow_hertz_and_seconds():
    low, high = (Enhancer.from_preset("tuned", rate).beamformer for rate in (16000, 48000))
    assert torch.allclose(high.beta[:161], low.beta)
    assert (high.gamma[161:] == low.gamma[-1]).all()
    assert Enhancer.from_preset("paper", 16000).beamformer.config() == ModPMWF(0.85, 0.0).config()


def test_half_precision_and_no_noise_model():
    output = Enhancer(OnlineICE())(torch.randn(2, 900).bfloat16(), torch.randn(2, 900))
    assert (output.dtype, output.shape) == (torch.bfloat16, (2, 900))


def test_wrong_input():
    enhancer, waveform = Enhancer(ModPMWF()), torch.randn(3, 1000)
    for message, call in {
        "1000. Are its axes swapped": lambda: enhancer(waveform.T),
        "floating-point.*int16": lambda: enhancer(waveform.short()),
        "noise has 2 channels and the waveform 3": lambda: enhancer(waveform, waveform[:2]),
        "found 'blind'": lambda: enhancer(waveform, "blind"),
        "needs the whole recording": lambda: enhancer.stream("auto"),
        "found 'best'": lambda: Enhancer.from_preset("best", 16000),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    live = enhancer.stream()
    first = live.push(waveform)
    with pytest.raises(ValueError, match=r"began with.*\(2, 1000\)"):
        live.push(waveform[:2])
    assert torch.equal(torch.cat([first, live.flush()], -1), enhancer(waveform, "online"))
    with pytest.raises(RuntimeError, match="flushed"):
        live.push(waveform)


@pytest.mark.parametrize(("shape", "reference"), [((3,), None), ((3,), 0), ((2, 3), 1)])
def test_single_hops_among_other_pushes(shape, reference):
    sizes = [80] * 9 + [30, 80, 50, 80, 80, 160] + [80] * 40
    waveform = torch.randn(*shape, sum(sizes), dtype=torch.float64)
    waveform[..., 500] = torch.nan
    enhancer = Enhancer(ModPMWF(reference_channel=reference))
    live = enhancer.stream()
    parts = [live.push(part) for part in waveform.split(sizes, -1)]
    assert error(torch.cat([*parts, live.flush()], -1), enhancer(waveform, "online")) < 1e-9
