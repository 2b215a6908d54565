"""``torch-bf demo``."""

import argparse
from pathlib import Path


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="torch-bf demo", description="Enhance a made-up scene.")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("torch-bf-demo"), help="the folder to write"
    )
    parser.add_argument("--preset", choices=("tuned", "paper"), default="tuned")
    options = parser.parse_args(arguments)

    from torch_bf.evaluation.demo import run_demo

    print(run_demo(options.output, options.preset))
