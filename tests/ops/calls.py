"""Operands for every op, taken from a module that has already run for a while."""

import torch

from tests.helpers import CASES, move, spectrogram
from torch_bf.modules.binding import Arguments, BoundRecursion
from torch_bf.ops import dispatch
from torch_bf.ops.recursion import Operands, Options

OPS = (
    *("scm", "normalised_scm", "mod-known", "gev-known", "ur-known", "hybrid-known"),
    *("mod-masked", "gev-masked", "ur-masked", "hybrid-masked", "mod-blind", "imce"),
    *("pmwf-mask-scm", "pmwf-scm-scm", "sdw-mask-mask", "guided-masked", "scm_sum"),
)


def operands(name, device, bins, frames, channels=3, batch=2):
    past, x, other = (
        spectrogram(batch, channels, bins, n).to(device) for n in (45, frames, frames)
    )
    if name in CASES:
        arguments = {
            n: v if "scm" in n else v[..., :1] for n, v in CASES[name].arguments(past).items()
        }
        bf = CASES[name].build(backend="torch", loading=0.01)
        stage = bf.bind(past, other, **move(arguments, device))[0]
    else:
        settings = {n: past.real.new_full((1, 1), 0.7) for n in ("beta", "mask")}
        stage = BoundRecursion(
            name, "torch", Arguments(past, (batch,), Options(channels), settings)
        )
    count = 1 + stage.options.apply_to
    state = stage([past] * count, stage.first_state(), None)[1]
    inputs = [x, other][:count]
    for setting, value in stage.settings.items():
        # Away from the clamps at 0 and the tracker's whole numbers, where there is no derivative.
        value = value + 0.3 * (setting in ("gamma", "dereverb", "warmup", "recovery"))
        varying = setting in ("beta", "noise_mask")
        inputs.append(value * (1 - 0.1 * torch.rand_like(x[:, :1].real)) if varying else value)
    by_name = dict(zip(stage.settings, inputs[count:], strict=True))
    inputs = [*inputs[:count], *(by_name[setting] for setting in stage.layout.settings)]
    inputs, (constants, state) = (
        [t.clone().requires_grad_() for t in part] for part in (inputs, (stage.constants, state))
    )
    return stage.name, stage.options, inputs, constants, state


def results(call, backend, lengths):
    """The output, the state and every gradient."""
    name, options, inputs, constants, state = call
    outputs = dispatch.run(name, options, backend, Operands(inputs, constants, state, lengths))
    generator = torch.Generator().manual_seed(1)
    cotangents = [
        torch.randn(y.shape, dtype=y.dtype, generator=generator).to(y.device) for y in outputs
    ]
    loss = sum((y * c).real.sum() for y, c in zip(outputs, cotangents, strict=True))
    return [
        *outputs,
        *torch.autograd.grad(loss, [*inputs, constants, state], materialize_grads=True),
    ]
