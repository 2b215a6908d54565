"""An enhancer's stages on one frame. A frame is ``(channel, 2, freq)``: real, then imaginary."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.utils import _pytree
from torch.utils._pytree import tree_map_only

from torch_bf.enhancer import Enhancer
from torch_bf.export.graph import GraphBuilder
from torch_bf.export.recursions import one_frame
from torch_bf.files.writing import write_bytes
from torch_bf.modules import checks
from torch_bf.modules.calls import from_logits
from torch_bf.modules.network import MaskEstimator
from torch_bf.modules.post_filter import PostFilterNetwork
from torch_bf.ops.recursion import EXACT
from torch_bf.pipeline.noise import NoiseRecording
from torch_bf.pipeline.signal import Call
from torch_bf.pipeline.stft import STFT
from torch_bf.stages import voice_guard
from torch_bf.stages.beamforming import Beamforming
from torch_bf.stages.dry_mix import CausalDryMix
from torch_bf.stages.post_filter import PostFilter, restored_share
from torch_bf.stages.stand_in import StandIn, stand_ins

FORMAT_VERSION = 1
MOST_CHANNELS = 16
Step = Callable[..., tuple[list[Tensor], Any]]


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
    frames = np.fft.irfft(np.vstack([units, 1j * units]), stft.window)
    transform = frames[:, -len(window) :] * window
    frame = graph("MatMul", graph("Reshape", y, [channels, -1]), transform)
    tail, keep = graph.state(torch.zeros(channels, stft.delay))
    total = graph("Add", frame, graph("Pad", tail, [0, 0, 0, stft.hop]))
    keep(graph.part(total, 1, stft.hop, stft.latency))
    return graph.part(total, 1, 0, stft.hop)


def _stand_in(graph: GraphBuilder, x: str, like: Tensor) -> str:
    def replaced(frame: Tensor) -> Tensor:
        index = stand_ins(frame.square().sum(1)[None, :, None])
        return frame if index is None else frame.index_select(0, index.flatten())

    return graph.traced(replaced, [torch.zeros(len(like), 2, like.shape[1])], [x])[0]


def _stepped(
    graph: GraphBuilder, network: nn.Module, step: Step, examples: list[Tensor], inputs: list[str]
) -> list[str]:
    """``step(state, *frames)`` gives real tensors and the network's state, which starts as None."""
    name = type(network).__name__
    try:
        outputs, state = step(None, *examples)
        leaves, structure = _pytree.tree_flatten(state)
        held = {n: leaf for n, leaf in enumerate(leaves) if isinstance(leaf, Tensor)}
        if any(leaf is not None for n, leaf in enumerate(leaves) if n not in held):
            raise TypeError("its state must hold only tensors")

        def flat(*values: Tensor) -> list[Tensor]:
            given, before = dict(zip(held, values[len(examples) :], strict=False)), None
            if given:
                restored = {n: _like(given[n], like) for n, like in held.items()}
                parts = [*map(restored.get, range(len(leaves)))]
                before = _pytree.tree_unflatten(parts, structure)
            found, after = step(before, *values[: len(examples)])
            return [*found, *(_real(_pytree.tree_leaves(after)[n]) for n in held)]

        zeros = [torch.zeros_like(_real(leaf)) for leaf in held.values()]
        later, states = flat(*examples, *zeros), [graph.state(part) for part in zeros]
        if [part.shape for part in later[len(outputs) :]] != [part.shape for part in zeros]:
            raise TypeError("its state must keep its shapes")
        found = graph.traced(flat, [*examples, *zeros], [*inputs, *(v for v, _ in states)], network)
        if not all(map(torch.allclose, flat(*examples), later)):  # None is not a state of zeros.
            found = [*map(graph.at_first, graph.traced(flat, examples, inputs, network), found)]
    except (RuntimeError, TypeError) as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0].partition(". See")[0]
        raise ValueError(f"{name} cannot be exported: {cause}") from error
    for (_, keep), value in zip(states, found[len(outputs) :], strict=True):
        keep(value)
    return found[: len(outputs)]


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor.float()


def _like(real: Tensor, like: Tensor) -> Tensor:
    return torch.complex(real[..., 0], real[..., 1]) if like.is_complex() else real.to(like.dtype)


def _spectrogram(frame: Tensor) -> Tensor:
    return torch.complex(frame[..., 0, :, None], frame[..., 1, :, None])


def _beamform(graph: GraphBuilder, stage: Beamforming, x: str, like: Tensor, call: Call) -> str:
    arguments, changing, estimator = dict[str, Any](), dict[str, str](), stage.estimator

    def step(state: Any, frame: Tensor) -> tuple[list[Tensor], Any]:
        found, state = estimator(_spectrogram(frame[None]), state)  # type: ignore[misc]
        found = from_logits(found)
        if given := [name for name in found if name.endswith("_scm")]:
            raise TypeError(f"it gives {given[0]}, and only masks and settings can change")
        planes = [torch.as_tensor(plane).expand(1, *like.shape[1:]) for plane in found.values()]
        return [plane.flatten().float() for plane in planes], state

    if estimator is not None:
        rows = _stepped(graph, estimator, step, [torch.randn(len(like), 2, like.shape[1])], [x])
        names = from_logits(estimator(like[None], None)[0])
        arguments = {name: torch.zeros(like.shape[1:]) for name in names}
        changing = dict(zip(names, rows, strict=True))
    bound = stage.beamformer.bind(like, **stage.with_noise(arguments, call, like))
    for recursion in bound:
        if recursion.options.iterations == EXACT:
            raise ValueError("the exact eigenvector cannot be exported; give GEVMVDR iterations")
        rows = one_frame(graph, recursion, x, changing)
        changing = {**changing, "noise_mask": rows[-1]}  # The tracker's, for the next.
    return rows[0]


def _phase_differences(frame: Tensor) -> Tensor:
    """The voice guard's, in real numbers."""
    frame = frame[voice_guard.spread_channels(len(frame)), :, voice_guard.BINS]
    frame = frame / frame.norm(dim=1, keepdim=True).clamp(min=1e-18)
    (a, b), (c, d) = frame.unbind(1), frame.roll(1, 0).unbind(1)
    return torch.stack([a * c + b * d, b * c - a * d])[None, None]


def _post_filter(
    graph: GraphBuilder, stage: PostFilter, frames: list[str], examples: list[Tensor]
) -> str:
    """``frames`` are the filter's output, the mixture at the same channels, and all of it."""
    network = stage.network

    def step(states: Any, y: Tensor, mixture: Tensor, whole: Tensor) -> tuple[list[Tensor], Any]:
        states = list(states or [None] * stage.interleaved)
        (state, guard), removed = states[0] or (None, None), mixture - y
        if type(network) is PostFilterNetwork:
            gains, state = network.gains(y.mT[:, None], removed.mT[:, None], state)
            found = y * gains[0] + removed * gains[1]
        else:
            found, state = network(_spectrogram(y), _spectrogram(removed), state)
            found = torch.view_as_real(found)[:, :, 0].mT
        sizes = torch.stack([y, removed, found]).norm(dim=2, keepdim=True)[:, None]
        phases = _phase_differences(whole) if stage.guards_voices else None
        share, guard = restored_share(sizes, stage.strength, phases, guard, True)
        # A graph's states exist from the start, so those still to come get their shape here.
        zeros = functools.partial(tree_map_only, Tensor, torch.zeros_like, (state, guard))
        later = [one or zeros() for one in states[1:]]
        return [found + y * share[0]], [*later, (state, guard)]

    return _stepped(graph, network, step, examples, frames)[0]


def _dry_mix(graph: GraphBuilder, stage: CausalDryMix, y: str, mixture: str, size: Tensor) -> str:
    def step(state: Any, y: Tensor, mixture: Tensor) -> tuple[list[Tensor], Any]:
        energies = torch.stack([mixture - y, y]).square().sum((2, 3), keepdim=True)
        back, state = stage.dry_share(energies, 0 * energies if state is None else state)
        return [y + (mixture - y) * back], state

    return _stepped(graph, stage, step, [size, size.clone()], [y, mixture])[0]


def _check(enhancer: Enhancer, channels: int) -> None:
    enhancer.stream()  # It says why, if the enhancer is not causal.
    if checks.check_count("channels", channels, 1) > MOST_CHANNELS:
        raise ValueError(f"export serves up to {MOST_CHANNELS} channels, found {channels}")
    checks.check_reference(enhancer.reference_channel, channels)
    for stage in enhancer.stages:
        own = getattr(stage, "estimator", None)
        is_known = type(stage) in (StandIn, Beamforming, PostFilter, CausalDryMix)
        if not is_known or type(own) is MaskEstimator:
            raise ValueError(
                f"{type(getattr(stage, 'wpe', own or stage)).__name__} cannot be exported: only "
                "the beamformers, the live preset's stages and networks of plain torch can"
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
                examples = [torch.randn(n, 2, stft.bins) for n in (outputs, outputs, channels)]
                x = _post_filter(graph, stage, [*pair, mixture], examples)
            elif isinstance(stage, CausalDryMix):
                x = _dry_mix(graph, stage, *pair, size)
    output = _synthesise(graph, stft, at_reference(x, count), outputs)
    model = graph.model([channels, stft.hop], output, [channels, stft.hop][reference is not None :])
    sizes = {"format_version": FORMAT_VERSION, "sample_rate": enhancer.sample_rate}
    sizes |= {"channels": channels, "hop": stft.hop, "delay": stft.delay}
    sizes["state_size"] = graph.state_size
    onnx.helper.set_model_props(model, {name: str(size) for name, size in sizes.items()})
    onnx.checker.check_model(model)
    write_bytes(path, model.SerializeToString())
    return sizes
