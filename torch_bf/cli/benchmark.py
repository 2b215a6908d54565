"""``torch-bf benchmark``."""

from torch_bf.cli.configs import parse


def run(arguments: list[str]) -> None:
    from torch_bf.benchmarking import benchmark

    print(
        benchmark.run(
            *parse("benchmark", benchmark.BenchmarkConfig, "results/benchmark", arguments)
        )
    )
