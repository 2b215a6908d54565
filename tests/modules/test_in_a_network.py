"""The modules under the rest of PyTorch's machinery."""

import copy
import inspect
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_bf
from tests.helpers import CASES, VARIED, Case, cases, error, run_python, spectrogram
from torch_bf import storage

EVERY_MODULE = {name: CASES[name] for name in VARIED} | {
    "scm": Case(torch_bf.RecursiveSCM, None),
    "tracker": Case(torch_bf.SpeechPresenceTracker, None),
}
every_module = pytest.mark.parametrize("case", EVERY_MODULE.values(), ids=EVERY_MODULE)


class Network(nn.Module):
    def __init__(self, case):
        super().__init__()
        self.gain = nn.Linear(4, 4)
        self.core = case.build(
            learnable=("alpha" if case.module is torch_bf.SpeechPresenceTracker else "beta",)
        )

    def forward(self, x, arguments):
        y = self.core(x * self.gain(x.abs().mT).sigmoid().mT.to(x.real.dtype), **arguments)
        return y[1] if isinstance(y, tuple) else y


def example(case, frames=45):
    x = spectrogram(2, 3, 4, frames, dtype=torch.complex64)
    return Network(case), (x, case.arguments(x))


@every_module
def test_compiles_as_one_graph(case):
    torch._dynamo.reset()
    network, inputs = example(case)
    # Inductor takes minutes to build its C++, so it runs only when asked for.
    backend = os.environ.get("TORCH_BF_COMPILE_BACKEND", "aot_eager")
    outputs = [
        run(*inputs) for run in (network, torch.compile(network, fullgraph=True, backend=backend))
    ]
    assert error(*outputs) < 1e-4
    assert (
        error(*(torch.autograd.grad(y.abs().sum(), network.gain.weight)[0] for y in outputs)) < 1e-3
    )


@every_module
def test_autocast_casts_and_copies(case):
    network, (x, arguments) = example(case)
    with torch.no_grad():
        next(network.core.parameters()).add_(0.3)
    expected = network(x, arguments)
    restored = Network(case)
    restored.load_state_dict(network.state_dict())
    for twin in (restored, copy.deepcopy(network), pickle.loads(pickle.dumps(network))):
        assert torch.equal(twin(x, arguments), expected)
    with torch.autocast("cpu", torch.bfloat16):
        lowered = network(x, arguments)
    assert lowered.dtype == torch.complex64
    assert error(lowered, expected) < 0.1
    doubled = network.to(torch.float64)(x.cdouble(), arguments)
    assert doubled.dtype == torch.complex128
    assert error(doubled, expected) < 1e-3


@cases("mod-known", "ur-masked")
def test_recursion_stays_in_float32(case, where):
    x = spectrogram(3, 4, 40, dtype=torch.complex64).to(where[1])
    arguments = {name: value.to(where[1]) for name, value in case.arguments(x).items()}
    expected = case.build(backend=where[0], beta=0.9998)(x, **arguments)
    with torch.autocast(where[1], torch.bfloat16):
        assert torch.equal(
            case.build(backend=where[0], beta=0.9998).bfloat16()(x, **arguments), expected
        )


@every_module
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_fake_cuda_has_no_mixed_devices_or_synchronisation(case, backend):
    with FakeTensorMode(), torch.device("cuda"), torch.no_grad():
        module = case.build(backend=backend)
        x = spectrogram(2, 3, 4, 2, dtype=torch.complex64)
        arguments = {**case.arguments(x), "lengths": torch.ones(2, dtype=torch.int64)}
    with x.fake_mode, torch.no_grad():  # Outside torch.device, so a stray CPU tensor shows.
        _, state = module.stream(x, **arguments)
        y, state = module.stream(x, state, **arguments)
    assert all(tensor.device.type == "cuda" for tensor in (y[0], state))


@pytest.mark.parametrize("noise", ["auto", "online"])
def test_enhancer_on_fake_cuda(noise):
    with FakeTensorMode(), torch.no_grad():
        with torch.device("cuda"):
            enhancer, waveform = torch_bf.Enhancer(torch_bf.HybridMWF()), torch.empty(2, 3, 1000)
        assert enhancer(waveform, noise).shape == waveform.shape


def test_threads_agree():
    x = spectrogram(4, 3, 64, 300, dtype=torch.complex64)
    modules = [
        case.build() for case in (CASES["mod-blind"], CASES["gev-blind"], CASES["ur-blind"])
    ] * 3
    with ThreadPoolExecutor(4) as pool:
        outputs = list(pool.map(lambda bf: bf(x), modules))
    assert all(torch.equal(y, bf(x)) for y, bf in zip(outputs, modules, strict=True))


def test_threaded_kernels_beside_threads_and_forked_workers():
    run_python(
        """
import torch, torch_bf
from concurrent.futures import ThreadPoolExecutor
x = torch.randn(2, 3, 161, 200, dtype=torch.complex64)
modules = [getattr(torch_bf, name)() for name in ("ModPMWF", "GEVMVDR", "URMWF", "RecursiveSCM")]
torch.set_num_threads(1)
alone = [bf(x) for bf in modules]
torch.set_num_threads(2)
with ThreadPoolExecutor(3) as pool:
    assert all(map(torch.equal, pool.map(lambda bf: bf(x), modules * 2), alone * 2))
assert torch.equal(modules[0](x), alone[0]) and torch.get_num_threads() == 2
loader = torch.utils.data.DataLoader(modules, None, num_workers=2, collate_fn=lambda bf: bf(x))
assert all(map(torch.equal, loader, alone))
assert torch.tensor(1e-40) * 1 > 0, "denormals were left switched off"
""",
        timeout=200,
    )


def test_ddp_equals_one_process(tmp_path):
    run_python(
        f"""
import torch, torch.distributed as dist
from tests.modules.test_in_a_network import EVERY_MODULE, example
torch.set_num_threads(1)
examples = [example(case) for case in EVERY_MODULE.values()]
def gradient(network, x, arguments):
    network.zero_grad()
    network(x, arguments).abs().mean().backward()
    return torch.cat([p.grad.flatten() for p in network.parameters() if p.grad is not None])
def work(rank):
    dist.init_process_group("gloo", "file://{tmp_path}/store", rank=rank, world_size=2)
    for network, (x, arguments) in examples:
        whole = gradient(network, x, arguments)
        own = {{n: v if "scm" in n else v[rank] for n, v in arguments.items()}}
        shared = torch.nn.parallel.DistributedDataParallel(network, find_unused_parameters=True)
        assert torch.allclose(gradient(shared, x[rank], own), whole, atol=1e-5)
torch.multiprocessing.start_processes(work, nprocs=2, start_method="fork")
""",
        timeout=300,
    )


@pytest.mark.parametrize("kind", storage.BEAMFORMERS.values())
def test_a_signature_shows_the_default_loading(kind):
    assert inspect.signature(kind).parameters["loading"].default == pytest.approx(
        kind().loading.item()
    )
