"""An enhancer's stages on one frame. A frame is ``(channel, 2, freq)``: real, then imaginary."""

from pathlib import Path

import numpy as np
import onnx
import torch
from torch import Tensor

from torch_bf.enhancer import Enhancer
from torch_bf.export.graph import GraphBuilder
from torch_bf.export.recursions import one_frame
from torch_bf.files.atomic import atomic_path
from torch_bf.modules import checks
from torch_bf.modules.post_filter import PostFilterNetwork
from torch_bf.ops.recursion import EXACT
from torch_bf.pipeline.noise import NoiseRecording
from torch_bf.pipeline.signal import Call
from torch_bf.pipeline.stft import STFT
from torch_bf.stages.beamforming import Beamforming
from torch_bf.stages.dry_mix import CausalDryMix
from torch_bf.stages.microphones import StandIn, stand_ins
from torch_bf.stages.post_filter import PostFilter, restored_share

FORMAT_VERSION = 1
MOST_CHANNELS = 16


def _analyse(graph: GraphBuilder, stft: STFT, channels: int) -> str:
    bad = graph("Or", graph("IsNaN", "samples"), graph("IsInf", "samples"))
    earlier, keep = graph.state(torch.zeros(channels, stft.overlap))
    frame = graph("Concat", earlier, graph("Where", bad, 0.0, "samples"), axis=1)
    keep(graph.part(frame, 1, stft.hop, stft.window))
    window = stft.windows(torch.zeros(0, dtype=torch.float64))[0].numpy()
    transform = np.fft.rfft(np.diag(window))
    product = graph("MatMul", frame, np.hstack([transform.real, transform.imag]))
    return graph("Reshape", product, [channels, 2, stft.bins])


def _synthesise(graph: GraphBuilder, stft: STFT, y: str, channels: int) -> str:
    window, units = stft.windows(torch.zeros(0, dtype=torch.float64))[1].numpy(), np.eye(stft.bins)
    transform = np.fft.irfft(np.vstack([units, 1j * units]), stft.window) * window
    frame = graph("MatMul", graph("Reshape", y, [channels, -1]), transform)
    tail, keep = graph.state(torch.zeros(channels, stft.overlap))
    total = graph("Add", frame, graph("Pad", tail, [0, 0, 0, stft.hop]))
    keep(graph.part(total, 1, stft.hop, stft.window))
    return graph.part(total, 1, 0, stft.hop)


def _stand_in(graph: GraphBuilder, x: str, like: Tensor) -> str:
    def replaced(frame: Tensor) -> Tensor:
        return frame.index_select(0, stand_ins(frame.square().sum(1)[None, :, None]).flatten())

    return graph.traced(replaced, [torch.zeros(len(like), 2, like.shape[1])], [x])[0]


def _beamform(graph: GraphBuilder, stage: Beamforming, x: str, like: Tensor, call: Call) -> str:
    bound, mask = stage.beamformer.bind(like, **stage.with_noise({}, call, like)), None
    rows = graph("Reshape", x, [-1, like.shape[1]])
    for recursion in bound.recursions:
        if recursion.options.iterations == EXACT:
            raise ValueError("the exact eigenvector cannot be exported; give GEVMVDR iterations")
        y = one_frame(graph, recursion, rows, mask)
        mask = graph.part(y, 0, 1, 2) if recursion is not bound.recursions[-1] else None
    return graph("Reshape", y, [-1, 2, like.shape[1]])


def _post_filter(graph: GraphBuilder, stage: PostFilter, y: str, mixture: str, size: Tensor) -> str:
    network: PostFilterNetwork = stage.network  # type: ignore[assignment]

    def step(y: Tensor, mixture: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        removed, before = mixture - y, (state[0], state[1:3], state[3:]) if state else None
        gains, (past, whole, follow) = network.gains(y.mT[:, None], removed.mT[:, None], before)
        found = y * gains[0] + removed * gains[1]
        sizes = [part.square().sum(1, keepdim=True).sqrt() for part in (found, y)]
        return found + y * restored_share(sizes[0], sizes[1], stage.strength), past, *whole, *follow

    first = [torch.zeros_like(part) for part in step(size, size)[1:]]
    states = [graph.state(part) for part in first]
    inputs = [y, mixture, *(value for value, _ in states)]
    found, *new = graph.traced(step, [size, size.clone(), *first], inputs, network)
    for (_, keep), value in zip(states, new, strict=True):
        keep(value)
    return found


def _dry_mix(graph: GraphBuilder, stage: CausalDryMix, y: str, mixture: str, size: Tensor) -> str:
    def step(y: Tensor, mixture: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        energies = torch.stack([mixture - y, y]).square().sum((2, 3), keepdim=True)
        back, state = stage.dry_share(energies, state)
        return y + (mixture - y) * back, state

    first = torch.zeros(2, len(size), 1, 1)
    state, keep = graph.state(first)
    found, new = graph.traced(step, [size, size.clone(), first], [y, mixture, state])
    keep(new)
    return found


def _check(enhancer: Enhancer, channels: int) -> None:
    enhancer.stream()  # It says why, if the enhancer is not causal.
    if checks.check_count("channels", channels, 1) > MOST_CHANNELS:
        raise ValueError(f"export serves up to {MOST_CHANNELS} channels, found {channels}")
    checks.check_reference(enhancer.reference_channel, channels)
    for stage in enhancer.stages:
        own = getattr(stage, "estimator", None) or getattr(stage, "network", None)
        known = type(stage) in (StandIn, Beamforming, PostFilter, CausalDryMix)
        if not known or (own is not None and type(own) is not PostFilterNetwork):
            name = type(getattr(stage, "wpe", own or stage)).__name__
            raise ValueError(
                f"{name} cannot be exported: only the beamformers, the live preset's stages and "
                "PostFilterNetwork have a real-valued form"
            )
    if len(enhancer.route().passes) > 1:
        raise ValueError("the stages must share one window and hop to be exported, and they differ")


@torch.no_grad()
def export(
    enhancer: Enhancer, channels: int, path: Path, noise: Tensor | None = None
) -> dict[str, int]:
    """Write the graph, and return the sizes that its metadata also holds.

    ``enhanced`` lags ``samples`` by ``delay`` samples. Without a recording the noise is tracked.
    """
    _check(enhancer, channels)
    stft, graph, reference = enhancer.stft, GraphBuilder(), enhancer.reference_channel
    call = enhancer.route().call("online" if noise is None else NoiseRecording(noise), None)
    x = mixture = _analyse(graph, stft, channels)
    count, outputs = channels, channels if reference is None else 1

    def at_reference(frame: str, held: int) -> str:
        return frame if held == outputs else graph("Gather", frame, [reference], axis=0)

    for stage in enhancer.stages:
        like = torch.zeros(count, stft.bins, 1, dtype=torch.complex64)
        if isinstance(stage, Beamforming):
            x = _beamform(graph, stage, x, like, call)
            count = count if stage.beamformer.reference_channel is None else 1
        elif isinstance(stage, StandIn):
            x = mixture = _stand_in(graph, x, like)
        else:
            pair = at_reference(x, count), at_reference(mixture, channels)
            size, count = torch.zeros(outputs, 2, stft.bins), outputs
            if isinstance(stage, PostFilter):
                x = _post_filter(graph, stage, *pair, size)
            elif isinstance(stage, CausalDryMix):
                x = _dry_mix(graph, stage, *pair, size)
    output = _synthesise(graph, stft, at_reference(x, count), outputs)
    model = graph.model([channels, stft.hop], output, [channels, stft.hop][reference is not None :])
    sizes = {"format_version": FORMAT_VERSION, "sample_rate": enhancer.sample_rate}
    sizes |= {"channels": channels, "hop": stft.hop, "delay": stft.overlap}
    sizes["state_size"] = graph.state_size
    onnx.helper.set_model_props(model, {name: str(size) for name, size in sizes.items()})
    onnx.checker.check_model(model)
    with atomic_path(path) as partial:
        partial.write_bytes(model.SerializeToString())
    return sizes
