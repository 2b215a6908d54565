"""``torch-bf demo``."""

import argparse
from pathlib import Path


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="torch-bf demo", description="Enhance a made-up scene.")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("torch-bf-demo"), help="the folder to write"
    )
    parser.add_argument(
        "--preset", choices=("offline", "live", "tuned", "paper"), default="offline"
    )
    options = parser.parse_args(arguments)
    print(
        "Making a scene of two talkers in a noisy room, heard by six microphones, and enhancing it "
        f"with the {options.preset} preset.",
        flush=True,
    )

    from torch_bf.evaluation.demo import run_demo

    print(run_demo(options.output, options.preset))
