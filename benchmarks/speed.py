"""The headline ratios, forward and forward plus backward: ``python benchmarks/speed.py``

This is a short form of ``torch-bf benchmark --config configs/benchmark/speed.yaml``.
"""

from pathlib import Path

from torch_bf.benchmarking import benchmark

if __name__ == "__main__":
    methods, modes = ("mod-pmwf", "gev-mvdr", "ur-mwf"), ("forward", "backward")
    print(benchmark.run(benchmark.BenchmarkConfig(methods, modes), Path("results/speed")))
