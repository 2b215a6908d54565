"""Options that several commands share."""

import argparse
import re
from collections.abc import Iterable

METHODS = ("mod-pmwf", "gev-mvdr", "ur-mwf", "hybrid", "isce", "imce")


def add_enhancer_options(parser: argparse.ArgumentParser, preset: str, reference: str) -> None:
    """``preset`` and ``reference`` describe the command's defaults."""
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--method", choices=METHODS, help="a beamformer at its own defaults")
    choice.add_argument(
        "--preset",
        metavar="NAME|FILE",
        help=f"offline, live, tuned, paper, or a preset.json from fit; default: {preset}",
    )
    choice.add_argument("--model", metavar="FILE", help="a saved enhancer")
    parser.add_argument(
        "--network",
        action="append",
        metavar="off|MODULE:CLASS",
        help="run a preset without its network, or import the class of your own in a saved model",
    )
    parser.add_argument(
        "--reference-channel",
        metavar="N|auto|all",
        help=f"the channel to write, counted from 0; default: {reference}",
    )


def list_items(words: Iterable[str]) -> list[str]:
    """A list may be given as ``a b``, ``a,b`` or ``[a, b]``."""
    return [item for word in words for item in re.split(r"[\s,]+", word.strip("[] ")) if item]
