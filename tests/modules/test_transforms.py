"""What PyTorch users expect of any module."""

import copy
import inspect
import pickle

import pytest
import torch
import torch.autograd.forward_ad as forward_ad

import torch_bf


@pytest.fixture
def enhancer():
    return torch_bf.Enhancer.from_preset("tuned", 16000, reference_channel=0)


@pytest.fixture
def x():
    noise = torch.randn(2, 3, 4000, generator=torch.Generator().manual_seed(0))
    return noise * torch.linspace(0.1, 1, 4000)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
def test_a_copy_of_a_running_stream_goes_its_own_way(enhancer, x, duplicate):
    def push(stream, samples):
        return torch.cat([stream.push(hop) for hop in samples.split(80, -1)], -1)

    original, control = enhancer.stream(), enhancer.stream()
    push(original, x[0]), push(control, x[0])
    twin = duplicate(original)
    from_twin, expected = push(twin, x[1]), push(control, x[1])
    torch.testing.assert_close(from_twin, expected)
    torch.testing.assert_close(push(original, x[1]), expected)


def test_a_trace_is_right(enhancer, x):
    traced = torch.jit.trace(enhancer, x[0], check_trace=False)
    torch.testing.assert_close(traced(x[1]), enhancer(x[1]), atol=1e-4, rtol=1e-3)


def test_vmap(enhancer, x):
    torch.testing.assert_close(torch.vmap(enhancer)(x), enhancer(x), atol=1e-4, rtol=1e-3)


def test_func_grad(enhancer, x):
    def loss(waveform):
        return enhancer(waveform, "online").square().sum()

    leaf = x[0].clone().requires_grad_()
    loss(leaf).backward()
    torch.testing.assert_close(torch.func.grad(loss)(x[0]), leaf.grad, atol=1e-3, rtol=1e-2)


def test_forward_mode_keeps_its_tangent(enhancer, x):
    # Scaling the input scales the output, so the derivative along the input is the output.
    with forward_ad.dual_level():
        y, tangent = forward_ad.unpack_dual(enhancer(forward_ad.make_dual(x[0], x[0]), "online"))
    assert tangent is not None
    torch.testing.assert_close(tangent, y, atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize("name", ["noise_mask", "beta"])
def test_a_channel_axis_on_a_mask_is_refused(name):
    x, plane = torch.randn(2, 3, 4, 9, dtype=torch.complex64), torch.rand(2, 1, 4, 9)
    with pytest.raises(ValueError, match=rf"{name}.squeeze\(-3\)"):
        torch_bf.ModPMWF()(x, **{name: plane})


def test_the_mask_estimator_gives_no_such_axis():
    x = torch.randn(3, 3, 8, 9, dtype=torch.complex64)
    assert torch_bf.MaskEstimator(4)(x)[0]["beta"].shape == (3, 8, 9)


def test_printing_shows_the_settings():
    assert "0.625, learnable" in str(torch_bf.ModPMWF(beta=0.625, learnable=["beta"]))


def test_options_are_named():
    for owner in (getattr(torch_bf, name) for name in torch_bf.__all__ if name[0].isupper()):
        calls = ("__init__", "forward", "stream", "weights", "from_preset")
        for call in (getattr(owner, name) for name in calls if hasattr(owner, name)):
            kinds = [parameter.kind for parameter in inspect.signature(call).parameters.values()]
            assert inspect.Parameter.VAR_KEYWORD not in kinds, (owner, call)
