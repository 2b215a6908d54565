import pytest
import torch
from torch.autograd import gradcheck

import torch_bf
from tests.helpers import CASES, VARIED, cases, error, in_time, spectrogram
from tests.ops.calls import OPS, operands, results
from torch_bf.ops import library  # noqa: F401  Registers the ops.


@pytest.mark.parametrize("name", OPS)
def test_gradcheck_and_opcheck(name, device):
    recursion, options, inputs, constants, state = operands(name, device, bins=2, frames=3)
    operation = getattr(torch.ops.torch_bf, recursion)
    rest = (None, [int(v) for v in options], "numba" if device == "cpu" else "cuda")
    assert gradcheck(
        lambda c, s, *i: operation(list(i), c, s, *rest),
        (constants, state, *inputs),
        fast_mode=True,
    )
    torch.library.opcheck(operation, (inputs, constants, state, *rest))


@pytest.mark.parametrize("name", OPS)
def test_fused_gradients_equal_the_portable_ones(name, device):
    call, lengths = (
        operands(name, device, bins=19, frames=37),
        torch.tensor([37, 20], device=device),
    )
    fused = results(call, "numba" if device == "cpu" else "cuda", lengths)
    for found, expected in zip(fused, results(call, "torch", lengths), strict=True):
        assert error(found, expected) < 1e-9


@cases(*VARIED, "gev-masked")
def test_gradients_through_chunks(case, where):
    x = spectrogram(2, 2, 8).to(where[1]).requires_grad_()
    arguments = {n: v.to(where[1]).requires_grad_() for n, v in case.arguments(x).items()}
    settings = torch.tensor([0.8, 0.1], dtype=torch.float64, device=where[1], requires_grad=True)
    bf = case.build(backend=where[0])

    def two_chunks(x, settings, *values):
        given, state, parts = dict(zip(arguments, values, strict=True)), None, []
        for frames in (slice(0, 5), slice(5, 8)):
            y, state = bf.stream(
                x[..., frames],
                state,
                beta=settings[0],
                loading=settings[1],
                **in_time(given, frames),
            )
            parts.append(y)
        return torch.cat(parts, dim=-1)

    assert gradcheck(two_chunks, (x, settings, *arguments.values()), fast_mode=True)


def test_exact_eigenvector_gradient():
    x = spectrogram(3, 2, 5).requires_grad_()
    noise = CASES["gev-known"].arguments(x)["noise_scm"].requires_grad_()
    assert gradcheck(torch_bf.GEVMVDR(iterations=None), (x, noise), fast_mode=True)


def test_second_derivatives_work_or_raise():
    x = spectrogram(2, 2, 4).requires_grad_()
    noise = CASES["mod-known"].arguments(x)["noise_scm"]
    assert torch.autograd.gradgradcheck(
        lambda x: torch_bf.ModPMWF(backend="torch")(x, noise), x, fast_mode=True
    )
    for bf in (torch_bf.ModPMWF(), torch_bf.GEVMVDR(iterations=None)):
        with pytest.raises(RuntimeError, match="no second derivative"):
            (gradient,) = torch.autograd.grad(bf(x, noise).abs().sum(), x, create_graph=True)
            gradient.abs().sum().backward()
