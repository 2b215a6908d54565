"""Options that several commands share."""

import argparse

METHODS = ("mod-pmwf", "gev-mvdr", "ur-mwf", "hybrid", "isce", "imce")


def add_enhancer_options(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--method", choices=METHODS, help="a beamformer at its own defaults")
    choice.add_argument("--preset", choices=("tuned", "paper"), help="default: tuned")
    choice.add_argument("--model", metavar="FILE", help="a saved enhancer")
    parser.add_argument(
        "--reference-channel",
        metavar="N|all",
        help="the channel to write, from 0 (default), or all",
    )
