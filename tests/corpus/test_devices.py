"""What cuDNN, CUDA and MPS need, shown without them."""

import logging
import threading
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_bf
from tests.commands import record, run, same, wav
from torch_bf.corpus import enhance, sharding
from torch_bf.pipeline import batches
from torch_bf.pipeline.signal import Signal
from torch_bf.pipeline.transfers import prefetched
from torch_bf.pipeline.worker import Worker
from torch_bf.route import Route
from torch_bf.stages import microphones

RATE = 16000


def record_lstms(monkeypatch):
    """What cuDNN would be given: the length, the train flag, and whether a backward can follow."""
    calls, real = [], torch.lstm

    def lstm(x, state, weights, bias, layers, dropout, train, both, batch_first):
        found = real(x, state, weights, bias, layers, dropout, train, both, batch_first)
        calls.append((x.shape[batch_first], train, found[0].requires_grad))
        return found

    monkeypatch.setattr(torch, "lstm", lstm)
    return calls


def test_lstm_sequences_fit_cudnn(monkeypatch):
    """cuDNN refuses more than 65535 steps (pytorch/pytorch#133751): 656 s of live."""
    network = torch_bf.PostFilterNetwork(hidden=2, wide=2)
    calls, y = record_lstms(monkeypatch), torch.ones(1, 3, 65536, dtype=torch.complex64)
    with torch.no_grad():
        network(y, y)
    assert max(length for length, _, _ in calls) <= 65535


@pytest.mark.parametrize("case", ["loaded MaskEstimator", "frozen preset in eval"])
def test_lstm_that_gets_a_backward_pass_is_in_training_mode(case, monkeypatch, tmp_path):
    """On CUDA: 'cudnn RNN backward can only be called in training mode'."""
    if case == "loaded MaskEstimator":
        built = torch_bf.Enhancer(torch_bf.HybridMWF(), estimator=torch_bf.MaskEstimator())
        built.save(tmp_path / "e.safetensors")
        enhancer = torch_bf.Enhancer.load(tmp_path / "e.safetensors")
        assert enhancer.training
    else:
        enhancer = torch_bf.Enhancer.from_preset("live", RATE, reference_channel=0).eval()
    calls = record_lstms(monkeypatch)
    enhancer(torch.randn(2, 1600, requires_grad=case != "loaded MaskEstimator"))
    assert calls and all(train for _, train, tracked in calls if tracked)


def test_offline_has_no_op_that_deterministic_cuda_refuses():
    """torch.use_deterministic_algorithms: median with indices raises on a CUDA tensor."""
    seen = set()

    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            seen.add(operation)
            return operation(*arguments, **(options or {}))

    with Spy():
        microphones.survey(torch.randn(1, 2, RATE), RATE)
        torch_bf.Enhancer.from_preset("offline", RATE, reference_channel="auto")(
            torch.randn(2, RATE)
        )
    assert torch.ops.aten.median.dim not in seen


def cheap_blocks(monkeypatch, most_samples=None):
    """Records each block of the offline chain, and does no work."""
    shapes = []

    def whole(route, x, other, call):
        shapes.append(tuple(x.shape))
        if most_samples is not None and x.numel() > most_samples:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return Signal(x[:, :1], x)

    monkeypatch.setattr(Route, "whole", whole)
    return shapes


def test_one_long_file_does_not_unbatch_the_short_ones(monkeypatch, tmp_path):
    """With a GPU's batch size, 12 files of 2 s beside one of 21 s should still run together."""
    for n in range(12):
        wav(tmp_path / "in" / f"{n}.wav", 2)
    wav(tmp_path / "in" / "long.wav", 21)
    monkeypatch.setattr(Worker, "batch_seconds", lambda *_: 400.0)
    shapes = cheap_blocks(monkeypatch)
    run(tmp_path / "in", tmp_path / "out", preset="offline", reference_channel=0)
    assert max(shape[0] for shape in shapes) >= 12, shapes


def test_retries_after_out_of_memory_ask_for_less(monkeypatch, tmp_path):
    shapes = cheap_blocks(monkeypatch, most_samples=2 * 10 * RATE)
    source = wav(tmp_path / "a.wav", 15)
    [result] = run(source, tmp_path / "out", preset="offline", reference_channel=0)
    assert "memory was short" in result.cause
    assert len(shapes) <= 2 or len(set(shapes)) > 1, shapes


def test_a_batch_size_that_ran_out_of_memory_is_not_tried_again(monkeypatch, tmp_path, caplog):
    for n in range(32):
        wav(tmp_path / "in" / f"{n}.wav", 0.5)
    monkeypatch.setattr(Worker, "batch_seconds", lambda *_: 8.0)
    shapes = cheap_blocks(monkeypatch, most_samples=2 * 2 * RATE // 2)
    with caplog.at_level(logging.INFO, "torch_bf"):
        run(tmp_path / "in", tmp_path / "out", preset="offline", reference_channel=0)
    assert [shape[0] for shape in shapes].count(8) == 1, ([s[0] for s in shapes], caplog.text)
    assert "A batch of 8 failed" in caplog.text


def test_batch_size_counts_memory_that_torch_has_cached(monkeypatch):
    """mem_get_info is the driver's view: what the caching allocator holds counts as used."""
    gib, state = 2**30, SimpleNamespace(cached=0)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda *_: (8 * gib - state.cached, 8 * gib))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda *_: state.cached)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda *_: 0)
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: setattr(state, "cached", 0))
    one = Worker(torch.device("cpu"))
    one.device = torch.device("cuda", 0)
    first = one.batch_seconds(8, RATE)
    state.cached = 7 * gib
    assert one.batch_seconds(8, RATE) == pytest.approx(first)


def test_mps_is_refused_at_the_start(monkeypatch):
    """MPS has no complex solve_triangular, which offline's WPE needs for every file."""
    real = torch.zeros
    monkeypatch.setattr(torch, "zeros", lambda *size, device=None: real(*size))  # As on a Mac.
    with pytest.raises(ValueError, match="MPS"):
        enhance._device("mps")


def test_a_long_recordings_blocks_share_a_batch_and_keep_their_output(monkeypatch, tmp_path):
    source, options = wav(tmp_path / "a.wav", 41), {"preset": "offline", "network": "off"}
    run(source, tmp_path / "alone.wav", **options)
    monkeypatch.setattr(Worker, "batch_seconds", lambda *_: 400.0)
    run(source, tmp_path / "stacked.wav", **options)
    assert same(tmp_path / "stacked.wav", tmp_path / "alone.wav")
    shapes = cheap_blocks(monkeypatch)
    run(source, tmp_path / "counted.wav", **options)
    assert [shape[0] for shape in shapes] == [3]


@pytest.mark.parametrize(
    "message",
    [
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "cuFFT error: CUFFT_ALLOC_FAILED",
        "CUDA error: out of memory",
    ],
)
def test_the_libraries_own_ways_of_running_out_are_known(message):
    assert batches.is_out_of_memory(RuntimeError(message))
    assert not batches.is_out_of_memory(RuntimeError("CUDA error: an illegal memory access"))


def test_processes_start_at_the_named_gpu_and_open_no_other(monkeypatch):
    fabric = mock.Mock()
    fabric.return_value.launch.return_value = [], True
    monkeypatch.setattr(pytest.importorskip("lightning_fabric"), "Fabric", fabric)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "_lazy_init", mock.Mock(side_effect=AssertionError))
    sharding.run_sharded(None, [], enhance._device("cuda:2"), 2)
    assert fabric.call_args.kwargs["devices"] == [2, 3]
    with pytest.raises(ValueError, match="4 CUDA devices"):
        enhance._device("cuda:4")


@pytest.mark.parametrize("preset", ["tuned", "live", "offline"])
def test_a_corpus_on_a_device_equals_each_file_on_the_cpu(preset, device, tmp_path):
    files = [record(tmp_path / f"in/{n}.wav", 0.5 + n, seed=n) for n in range(3)]
    run(tmp_path / "in", tmp_path / "out", preset=preset, device=device, chunk_seconds=2.0)
    for file in files:
        run(file, tmp_path / "one.wav", preset=preset, device="cpu")
        assert same(tmp_path / "out" / file.name, tmp_path / "one.wav")


def test_closing_an_abandoned_prefetch_waits_for_no_thread():
    released, were_released = threading.Event(), []

    def elements():
        yield 0
        were_released.append(released.wait(20))

    ahead = prefetched(elements())
    next(ahead)
    ahead.close()
    assert not were_released
    released.set()
