"""A training step through WPE, over its forward pass: ``python -m benchmarks.training``

10 s of 8 microphones. "autograd" is the same module with ``backend="torch"``. ESPnet's WPE takes
part where it is installed.
"""

import importlib.util

import torch

from torch_bf import WPD, WPE, Enhancer
from torch_bf.benchmarking import timing
from torch_bf.benchmarking.contests import Size
from torch_bf.benchmarking.pipelines import Pipelines

CPU = torch.device("cpu")


def espnet(x, power):
    from espnet2.enh.layers.wpe import wpe_one_iteration

    return wpe_one_iteration(x.transpose(0, 1), power, 10, 3).transpose(0, 1)


def offline(backend):
    enhancer = Enhancer.from_preset("offline", 16000, reference_channel=0)
    enhancer.stages[1].wpe.backend = backend
    return enhancer


def contest(title, build, given, **peers):
    """``build(backend)`` returns a function of ``given``, which receives the gradient."""
    own = build("auto")
    arriving = torch.randn_like(own(given))

    def step(function):
        return lambda: function(given.detach().requires_grad_()).backward(arriving)

    runs = {"forward": torch.no_grad()(lambda: own(given)), "step": step(own)}
    runs |= {name: step(f) for name, f in {"autograd": build("torch"), **peers}.items()}
    for run in runs.values():
        run()
    timing.SLOW_SECONDS = 3.0
    rows = timing.race({n: timing.Contestant(run, 10, None) for n, run in runs.items()}, CPU, 7)
    for row in rows:
        figures = f"{row['median_ms']:.0f} | {row['ratio']:.1f} | {row['peak_bytes'] / 2**20:.0f}"
        print(f"| {title} | {row['contestant']} | {figures} |", flush=True)


if __name__ == "__main__":
    scene = Pipelines(Size(8, 1, 10.0), CPU)
    x, mask = scene.x, torch.rand(scene.x.shape[1:])
    power = x.abs().square().mean(0) * mask
    peers = {"ESPnet": lambda p: espnet(x, p)} if importlib.util.find_spec("espnet2") else {}
    print("| Call | Run | ms | Over the forward pass | Peak MiB |\n" + "|---" * 5 + "|")
    contest("WPE", lambda backend: WPE(backend=backend), x)
    contest(
        "WPE from a power", lambda b: lambda p: WPE(iterations=1, backend=b)(x, p), power, **peers
    )
    contest("WPD", lambda backend: lambda m: WPD(backend=backend)(x, m), mask)
    contest("offline", offline, scene.waveform)
