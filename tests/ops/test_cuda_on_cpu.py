"""The CUDA kernels' results: from their source under ``g++`` and, where there is one, on a GPU."""

import contextlib

import pytest
import soundfile
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_bf
from tests.conftest import needs_gpu
from tests.cuda_on_cpu import as_on_a_gpu
from tests.helpers import CASES, VARIED, error, move, spectrogram
from tests.ops.calls import OPS, operands, results
from torch_bf import CACGMM, WPE, Enhancer, OnlineWPE, reference
from torch_bf.modules import segments
from torch_bf.ops.cuda import codegen, launch
from torch_bf.pipeline.stft import STFT

BINS = 5
on_a_gpu = pytest.param("cuda", marks=needs_gpu)


def running_on(where, **limits):
    """The device, and the context in which it takes the CUDA path."""
    if where == "cuda":
        return "cuda", contextlib.nullcontext()
    return "cpu", as_on_a_gpu(where == "backwards", **limits)


both_orders = pytest.mark.parametrize("where", ["forwards", "backwards", on_a_gpu])
one_order = pytest.mark.parametrize("where", ["backwards", on_a_gpu])
precisions = {torch.complex128: 1e-7, torch.complex64: 2e-3}


@pytest.fixture
def small_tiles(monkeypatch):
    """So that a few frames cross every boundary."""
    monkeypatch.setattr(launch, "LEAST_CHUNK_FRAMES", 3)
    for module in (launch, codegen):
        monkeypatch.setattr(module, "TILE_FRAMES", 2)
    codegen.recursion_source.cache_clear()
    yield
    codegen.recursion_source.cache_clear()


@one_order
@pytest.mark.parametrize(("name", "channels"), [*((name, 2) for name in OPS), ("mod-known", 8)])
def test_every_recursion_and_its_gradients(where, name, channels, small_tiles):
    device, context = running_on(where)
    call, lengths = operands(name, device, 19, 7, channels, 3), torch.tensor([7, 4, 0]).to(device)
    with context:
        found = results(call, "cuda", lengths)
    pairs = zip(found, results(call, "torch", lengths), strict=True)
    assert max(error(*pair) for pair in pairs) < 1e-9


@one_order
@pytest.mark.parametrize("name", VARIED[:-1])  # The last, ICE, amplifies rounding.
def test_beamformers_in_single_precision_equal_the_reference(where, name):
    (device, context), case, x = running_on(where), CASES[name], spectrogram(3, BINS, 140)
    arguments = case.arguments(x)
    single = {
        n: v.to(torch.complex64 if v.is_complex() else torch.float32) for n, v in arguments.items()
    }
    with context:
        module = case.build(backend="cuda").to(device)
        found = module(x.to(device, torch.complex64), **move(single, device))
    assert error(found, case.expected(x, **arguments)) < 2e-3


def awkward(channels, frames=300):
    """Two items, with silence, a point that is not finite, a dead bin and a dead channel."""
    x = spectrogram(2, channels, BINS, frames) * (0.3 + torch.rand(frames))
    x = x + 0.5 * x.roll((1, 4), (1, 3))
    x[..., 50:60], x[0, 0, 1, 7], x[1, 1:2] = 0, torch.nan, 0
    return x, [frames, frames - 89]


@both_orders
@pytest.mark.parametrize(
    ("channels", "taps", "dtype", "shared_bytes"),
    [
        (1, 3, torch.complex128, 48 * 1024),
        (5, 3, torch.complex128, 48 * 1024),
        (8, 10, torch.complex64, 99 * 1024),
        (16, 6, torch.complex64, 48 * 1024),  # Its solver does not fit in shared memory.
    ],
)
def test_wpe_equals_the_reference(where, channels, taps, dtype, shared_bytes):
    (device, context), (x, lengths) = (
        running_on(where, shared_bytes=shared_bytes),
        awkward(channels),
    )
    with context:
        found = WPE(taps, 2, 2, loading=0.01, backend="cuda")(x.to(device, dtype), lengths=lengths)
    for y, item, length in zip(found, x, lengths, strict=True):
        sizes = {"taps": taps, "delay": 2, "iterations": 2, "loading": 0.01}
        expected = reference.wpe(item[..., :length].numpy(), **sizes)
        assert error(y[..., :length], expected) < precisions[dtype] and not y[..., length:].any()


@both_orders
def test_wpe_keeps_its_gradients_delays_and_given_power(where):
    (device, context), x = running_on(where), awkward(5)[0].nan_to_num(0)
    x[1, :, 2] = 0

    def outcomes(backend):
        leaves = [t.to(device).requires_grad_() for t in (x.clone(), x[:, 0].abs() + 0.1)]
        wpe = WPE(3, 2, 2, loading=0.01, backend=backend)
        y = wpe(*leaves, lengths=[300, 211])
        delayed = wpe.delayed(leaves[0], torch.tensor([0, 7], device=device), None)
        return y, delayed, *torch.autograd.grad((y + delayed).abs().square().sum(), leaves)

    with context:
        found = outcomes("cuda")
    assert max(error(*pair) for pair in zip(found, outcomes("torch"), strict=True)) < 1e-7


def activity_of(classes, frames):
    activity = (torch.rand(classes, frames) > 0.4) * torch.rand(classes, 1).clamp(min=0.5).double()
    activity[-1] = 1
    return activity


@both_orders
@pytest.mark.parametrize(
    ("channels", "classes", "dtype"),
    [(3, 3, torch.complex128), (8, 4, torch.complex64), (16, 7, torch.complex64)],
)
def test_cacgmm_equals_the_reference(where, channels, classes, dtype):
    (device, context), (x, lengths) = running_on(where), awkward(channels)
    activity, sizes = activity_of(classes, 300), {"iterations": 3, "loading": 0.01}
    clean = spectrogram(channels, BINS, 300)
    with context:
        model = CACGMM(**sizes, last_unguided=True, backend="cuda")
        call = x.to(device, dtype), activity.to(device)
        found = model(*call, lengths=lengths), model.log_likelihood(*call, lengths=lengths)
        shared = CACGMM(**sizes, shared_priors=True, backend="cuda")(
            clean.to(device, dtype), call[1]
        )
    for masks, likelihood, item, length in zip(*found, x, lengths, strict=True):
        parts = item[..., :length].numpy(), activity[:, :length].numpy()
        expected = reference.cacgmm(*parts, last_unguided=True, **sizes)
        assert error(masks[..., :length], expected[0]) < precisions[dtype]
        assert error(likelihood, expected[1]) < precisions[dtype] and not masks[..., length:].any()
    expected = reference.shared_cacgmm(clean.numpy(), activity.numpy(), **sizes)
    assert error(shared, expected) < precisions[dtype]


@one_order
@pytest.mark.parametrize(("window", "hop"), [(32, 8), (400, 150)])
def test_the_stft_and_its_inverse(where, window, hop):
    (device, context), stft, x = running_on(where), STFT(1, window, hop), torch.randn(2, 3, 1001)
    with context:
        found = stft(x.to(device))
        back = stft.inverse(found, 1001)
    assert error(found, stft(x)) < 1e-6 and error(back, x) < 1e-6


@one_order
def test_segment_filters_of_nine_channels(where):
    (device, context), x = running_on(where), spectrogram(2, 9, BINS, 48)
    x[0, :, :, 5:9], share = 0, torch.rand(2, BINS, 48).double()

    def outcome(x, share, backend):
        level, working = x.abs().square().sum(1), x.new_ones(2, 3, 9, dtype=torch.bool)
        masks = [
            m * (level > 0) for m in segments.masks_of(segments.refined(x, level, share, backend))
        ]
        settings = level.new_full((2, BINS, 1), 0.01), level.new_full((BINS, 1), 6)
        columns = torch.arange(2, device=x.device).expand(2, 3, 2)
        return segments.filtered(
            x, segments.weights(x, masks, working, columns, *settings, backend)
        )

    with context:
        found = outcome(x.to(device), share.to(device), "cuda")
    assert error(found, outcome(x, share, "torch")) < 1e-7


@one_order
def test_online_wpe_keeps_its_clock_on_the_device(where):
    (device, context), x, state, parts = running_on(where), awkward(2, 100)[0], None, []
    with context:
        for chunk in x.to(device).split([1, 3, 20, 8, 1, 67], -1):
            y, state = OnlineWPE(2, 2).stream(chunk, state)
            parts.append(y)
    assert error(torch.cat(parts, -1), OnlineWPE(2, 2)(x)) < 1e-9


@one_order
def test_offline_on_a_real_recording_agrees_with_the_cpu(where, data):
    device, context = running_on(where)
    samples, rate = soundfile.read(data / "recordings/respeaker/a180e20_150cm.wav", dtype="float32")
    x, enhancer = (
        torch.from_numpy(samples.T),
        Enhancer.from_preset("offline", rate, reference_channel="auto"),
    )
    expected = enhancer(x)
    with context as launches, torch.no_grad():
        found = enhancer.to(device)(x.to(device))
    assert error(found, expected) < 10 ** (-30 / 20)
    kernels = {"wpe", "cacgmm", "hybrid_mwf_forward", "guided_weights_forward", "segment_filter"}
    assert device == "cuda" or kernels <= set(launches)


@one_order
def test_a_meeting_agrees_with_the_cpu(where, conversation):
    (device, context), x = running_on(where), conversation.mixture
    expected, turns = torch_bf.separate(x, 16000)
    with context as launches:
        found, found_turns = torch_bf.separate(x.to(device), 16000)
    assert found_turns == turns and error(found, expected) < 10 ** (-30 / 20)
    assert device == "cuda" or {"wpe", "cacgmm"} <= set(launches)


class Recorded(TorchDispatchMode):
    """Stands in for a CUDA graph: it replays operations on the same memory, with no Python."""

    def __init__(self):
        super().__init__()
        self.steps = []

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        assert operation is not torch.ops.aten._local_scalar_dense.default, "the host waits"
        result = operation(*arguments, **(options or {}))
        if not operation.is_view:
            self.steps.append((operation, arguments, options or {}, result))
        return result

    def replay(self):
        for operation, arguments, options, result in self.steps:
            again = operation(*arguments, **options)
            for kept, new in zip(tree_leaves(result), tree_leaves(again), strict=True):
                if isinstance(kept, torch.Tensor) and kept.data_ptr() != new.data_ptr():
                    kept.copy_(new)


@one_order
@pytest.mark.parametrize("preset", ["live", "tuned"])
def test_a_live_hop_can_be_replayed(where, preset):
    device, context = running_on(where)
    enhancer = Enhancer.from_preset(preset, 16000, reference_channel=0)
    hops = (torch.randn(2, 8000) * torch.linspace(0.1, 2, 8000)).split(enhancer.stft.hop, -1)
    stream = enhancer.stream()
    expected = torch.cat([stream.push(hop) for hop in hops][10:], -1)
    with context, torch.no_grad():
        stream, samples, outputs = enhancer.to(device).stream(), hops[10].clone().to(device), []
        for hop in hops[:10]:
            stream.push(hop.to(device))
        graph = torch.cuda.CUDAGraph() if device == "cuda" else Recorded()
        with torch.cuda.graph(graph) if device == "cuda" else graph:
            y = stream.push(samples)
        for index, hop in enumerate(hops[10:]):
            samples.copy_(hop)
            if index or device == "cuda":  # A real capture runs nothing.
                graph.replay()
            outputs.append(y.clone())
    assert error(torch.cat(outputs, -1), expected) < 1e-3


@pytest.mark.parametrize("name", ["mod-masked", "mod-blind", "wpe", "wpd", "online", "cacgmm"])
def test_a_training_step_reads_nothing_on_the_host(name):
    x = spectrogram(2, 2, BINS, 20).requires_grad_()
    mask, activity, lengths = torch.rand(2, BINS, 20), activity_of(2, 20), torch.tensor([20, 9])
    online = OnlineWPE(2, 2)
    whole = {
        "wpe": (WPE(2), ()),
        "wpd": (torch_bf.WPD(2), (mask,)),
        "cacgmm": (CACGMM(2, 2), (activity,)),
    }
    if name in CASES:
        module, arguments, options = CASES[name].build(), (), CASES[name].arguments(x.detach())
    else:
        state = online.stream(x.detach())[1]
        (module, arguments), options = (
            whole.get(name, (lambda x, **k: online.stream(x, state, **k)[0], ())),
            {},
        )
    with as_on_a_gpu(), Recorded() as recorded:
        module(x, *arguments, **options, lengths=lengths).abs().sum().backward()
    checked = {"linalg_eigh", "_linalg_eigh", "_linalg_check_errors", "nonzero", "lift_fresh"}
    assert x.grad.any() and not checked & {step[0]._opname for step in recorded.steps}
