"""Options that several commands share."""

import argparse
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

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


def add_stream_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--channels", type=int, required=True, help="channels in the input")
    parser.add_argument(
        "-r", "--rate", "--sample-rate", type=int, help="default: the model's, or else 16000"
    )
    parser.add_argument("--noise", default="online", metavar="online|FILE", help="default: online")


def chosen_for_stream(options: argparse.Namespace) -> tuple[Any, Any]:
    """The enhancer, and its noise: ``"online"`` or a waveform."""
    from torch_bf.choice import EnhancerChoice, read_noise
    from torch_bf.files.limits import check_limits
    from torch_bf.files.recording import Recording
    from torch_bf.pipeline.noise import NOISE_MODES

    named = (options.method, options.preset, options.model, options.reference_channel)
    choice = EnhancerChoice(*named, options.network, default="live")
    usual = choice.model.sample_rate if choice.model else 16000
    rate, noise = usual if options.rate is None else options.rate, options.noise
    check_limits(options.channels, rate)
    if noise not in NOISE_MODES:
        noise = read_noise(Recording(Path(noise)), options.channels, rate)
    choice.at(rate).stream(noise)  # What cannot stream is refused now.
    return choice.at(rate), noise


def list_items(words: Iterable[str]) -> list[str]:
    """A list may be given as ``a b``, ``a,b`` or ``[a, b]``."""
    return [item for word in words for item in re.split(r"[\s,]+", word.strip("[] ")) if item]
