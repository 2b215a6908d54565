"""Measure speed and memory against baselines, and write them to the folder -o."""

import argparse

from torch_bf.cli.configs import parse, with_named_config


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    arguments = with_named_config(parser, "pytorch_lightning", arguments)

    from torch_bf.benchmarking import benchmark

    config, folder = parse("benchmark", benchmark.BenchmarkConfig, "results/benchmark", arguments)
    print(benchmark.run(config, folder))
