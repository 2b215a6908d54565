"""Enhance a made-up scene."""

import argparse

from torch_bf.cli.options import add_output_folder


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    add_output_folder(parser, "torch-bf-demo")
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
