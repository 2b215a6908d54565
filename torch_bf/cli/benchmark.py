"""``torch-bf benchmark``."""

from torch_bf.cli.configs import parse, with_named_config


def run(arguments: list[str]) -> None:
    description = "Measure speed and memory against baselines, and write them to the folder -o."
    arguments = with_named_config("benchmark", description, "pytorch_lightning", arguments)

    from torch_bf.benchmarking import benchmark

    print(
        benchmark.run(
            *parse("benchmark", benchmark.BenchmarkConfig, "results/benchmark", arguments)
        )
    )
