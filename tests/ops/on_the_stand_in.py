"""Every kernel through Triton's real launch path. ``test_stand_in.py`` runs this."""

import logging
import sys

import cuda_standin
import torch

import torch_bf
from tests.helpers import error, random_scm, spectrogram
from tests.ops.calls import operands
from torch_bf.ops import dispatch
from torch_bf.ops.cuda import codegen, launch
from torch_bf.ops.recursion import Options

logging.basicConfig(level=logging.INFO, stream=sys.stdout)
torch.manual_seed(0)
# Small tiles and chunks, so that a few frames cross every boundary.
launch.LEAST_CHUNK_FRAMES = 3
launch.TILE_FRAMES = codegen.TILE_FRAMES = 2


def compare(name, run, tensors):
    """The kernels in single precision against the portable backend in double."""
    results, before = [], cuda_standin.launches()
    for backend in ("triton", "torch"):
        leaves = [t.detach().clone() for t in tensors]
        if backend == "triton":
            leaves = [t.to(torch.complex64 if t.is_complex() else torch.float32) for t in leaves]
        outputs = run(backend, *(leaf.requires_grad_() for leaf in leaves))
        loss = sum(
            (y * torch.arange(y.numel()).view(y.shape).sin()).real.sum() + y.abs().square().sum()
            for y in outputs
        )
        results.append([*outputs, *torch.autograd.grad(loss, leaves, materialize_grads=True)])
    errors = [error(found, expected) for found, expected in zip(*results, strict=True)]
    assert max(errors) < 2e-3 and cuda_standin.launches() > before, (name, errors)


def recursion(name, options, lengths=None):
    def run(backend, *tensors):
        return dispatch.run(name, options, backend, list(tensors[:-2]), *tensors[-2:], lengths)

    return run


for case in sys.argv[1:]:
    if case == "whole":
        x, scm = spectrogram(2, 2, 35, 7), random_scm(2, 35)
        compare("noise_factor", lambda b, x, scm: [torch_bf.ModPMWF(backend=b)(x, scm)], [x, scm])
        packed, none = (
            torch.tensor([2, 0.1, 0.3, 1]).double()[None, :, None].repeat(1, 1, 35),
            x.real[:, :0, :, 0],
        )
        compare("white_power", recursion("white_power", Options(2)), [x, packed, none])
        settings = [torch.full((1, 1, 35, 1), value).double() for value in (0.01, 3.0)]
        compare(
            "guided_weights",
            recursion("guided_weights", Options(2)),
            [x, *settings, torch.cat([packed.flip(1).square() * 0.5 + packed, packed], 1), none],
        )
        continue
    # The last is large enough for the backward kernel to keep its buffers in memory.
    name, options, inputs, constants, state = operands(
        case.removesuffix("-large"), "cpu", 35, 7, 5 if "large" in case else 2
    )
    compare(case, recursion(name, options, torch.tensor([7, 4])), [*inputs, constants, state])
print("compared")
