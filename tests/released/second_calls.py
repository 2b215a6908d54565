"""Calls whose outputs were stored with commit 7caa35d. They use only what that commit offered."""

import torch

from tests.released.calls import waveform
from torch_bf import Enhancer, ModPMWF, Stage


class PreEmphasis(Stage):
    """Causal, on waveforms."""

    def __init__(self):
        super().__init__()
        self.share = torch.nn.Parameter(torch.tensor(0.9))

    def stream(self, x, state, context):
        joined = torch.cat([0 * x[..., :1] if state is None else state, x], -1)
        return x - self.share * joined[..., :-1], x[..., -1:]


class SomeMixture(Stage):
    """Causal, on spectrograms."""

    def stream(self, x, state, context):
        assert context.sample_rate == 16000
        return 0.75 * context.at_reference(x) + 0.25 * context.at_reference(context.mixture), state


class Levelled(Stage):
    causal = False

    def forward(self, x, context):
        x = context.without_padding(x + 0.01)
        return x / x.square().sum(-1, keepdim=True).sqrt()


def own_chain():
    return Enhancer.from_stages([PreEmphasis(), ModPMWF(), SomeMixture(256)], reference_channel=1)


def _kept(outputs):
    return {name: output[..., ::10].detach().clone() for name, output in outputs.items()}


def own_outputs(enhancer):
    x, levelled = waveform().float(), Enhancer.from_stages([*enhancer.stages, Levelled()])
    return _kept(
        {
            "own": enhancer(x, "online"),
            "own-padded": levelled(torch.stack([x, x]), "online", lengths=[5000, 3000]),
        }
    )


def chain_outputs(name, enhancer):
    x, other = (waveform(seed, 12000).float() for seed in range(2))
    return _kept(
        {
            name: enhancer(x),
            f"{name}-recording": enhancer(x, other / 5),
            f"{name}-applied": enhancer(x, apply_to=other),
            f"{name}-padded": enhancer(torch.stack([x, other]), lengths=[12000, 7000]),
        }
    )
