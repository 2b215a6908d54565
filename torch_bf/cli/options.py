"""Options that several commands share."""

import argparse
import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable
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
    choice.add_argument(
        "--toward",
        type=float,
        metavar="DEGREES",
        help="keep the talker in this direction, and remove the others",
    )
    add_array_option(parser, "for --toward")
    parser.add_argument(
        "--strength",
        type=float,
        metavar="0..1",
        help="how much of the network's suppression to apply; less removes less",
    )
    parser.add_argument(
        "--network",
        action="append",
        metavar="off|MODULE:CLASS",
        help="run a preset without its network, or import the class of your own in a saved model",
    )
    parser.add_argument(
        "--latency-ms", type=float, metavar="MS", help="the most by which a stream's output lags"
    )
    add_reference_option(parser, reference)


def add_reference_option(parser: argparse.ArgumentParser, reference: str) -> None:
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

    preset = with_direction(dict(vars(options)), causal=True)["preset"]
    named = (options.method, preset, options.model, options.reference_channel)
    choice = EnhancerChoice(*named, options.network, "live", options.strength, options.latency_ms)
    rate, noise = choice.usual_rate if options.rate is None else options.rate, options.noise
    check_limits(options.channels, rate)
    if noise not in NOISE_MODES:
        noise = read_noise(Recording(Path(noise)), options.channels, rate)
    choice.at(rate).stream(noise)  # What cannot stream is refused now.
    return choice.at(rate), noise


def list_items(words: Iterable[str]) -> list[str]:
    """A list may be given as ``a b``, ``a,b`` or ``[a, b]``."""
    return [item for word in words for item in re.split(r"[\s,]+", word.strip("[] ")) if item]


def _channel_list(text: str) -> list[int]:
    try:
        return [int(part) for part in list_items([text])]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers such as 0,2,3, found {text!r}"
        ) from None


def with_channels_joined(arguments: list[str]) -> list[str]:
    """``--channels 0 2`` as one word, so that an input may still follow the option."""
    words: list[str] = []
    for word in arguments:
        if words[-2:-1] == ["--channels"] and word.isdecimal() and not os.path.exists(word):
            words[-1] += f",{word}"
        else:
            words.append(word)
    return words


def add_channels_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--channels", type=_channel_list, metavar="N,N,...", help="the channels to use, from 0"
    )


def add_array_option(parser: argparse.ArgumentParser, purpose: str, required: bool = False) -> None:
    parser.add_argument(
        "--array",
        required=required,
        metavar="SHAPE:COUNT:METRES|FILE",
        help="where the microphones are, as circle:8:0.2 or a table of x, y and perhaps z in "
        f"metres; {purpose}",
    )


def with_direction(options: dict[str, Any], causal: bool) -> dict[str, Any]:
    """The options, with ``--array`` and ``--toward`` turned into a preset."""
    array, toward = options.pop("array"), options.pop("toward")
    if (array is None) != (toward is None):
        raise ValueError(
            f"--array and --toward go together, found only --{'array' if array else 'toward'}"
        )
    if array is None:
        return options
    from torch_bf.files import arrays
    from torch_bf.presets import Toward

    if arrays.line_azimuth(arrays.positions_for_directions(array)) is not None:
        note = "a line cannot tell its two sides apart, so it listens to both"
        print(f"Note: {note}.", file=sys.stderr)
    return {**options, "preset": Toward(array, toward, causal)}


def add_output_folder(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("-o", "--output", type=Path, default=default, help="the folder to write")


def add_turns_option(add: Callable[..., object], purpose: str) -> None:
    formats = "who speaks when (RTTM, Lhotse supervisions, Kaldi segments)"
    names = "--rttm", "--supervisions", "--segments"
    add(*names, type=Path, metavar="FILE", help=f"{formats}, {purpose}")


def add_recogniser_option(parser: argparse.ArgumentParser, purpose: str) -> None:
    model = "a Hugging Face model such as openai/whisper-base, or openai/whisper-base:en"
    parser.add_argument("--recogniser", "--recognizer", metavar="NAME", help=f"{model}, {purpose}")


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--join", action="store_true", help="the inputs are one recording, a file per microphone")
    add(
        "--group", metavar="REGEX", help=r"join files whose names differ only in this, as '\.CH\d+'"
    )
    add("--separately", action="store_true", help="mono files are recordings of their own")
    add_channels_option(parser)
    add("-q", "--quiet", action="store_true", help="show no progress bar")


def add_corpus_options(parser: argparse.ArgumentParser, output: str) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="audio files, folders, or manifests: CSV, JSON Lines, Lhotse, NeMo or Kaldi",
    )
    add("-o", "--output", required=True, help=output)
    add(
        "--overwrite",
        action="store_true",
        help="also replace files that are not these inputs' outputs",
    )
    add_reading_options(parser)
    add("--subtype", choices=("PCM_16", "PCM_24", "PCM_32", "FLOAT"), help="default: the input's")
    add("--device", help="cpu, cuda or cuda:N; default: cuda if there is one")
    add("--devices", type=int, default=1, metavar="N", help="processes, one per device")


def corpus_options(parser: argparse.ArgumentParser, arguments: list[str]) -> dict[str, Any]:
    options = vars(parser.parse_args(with_channels_joined(arguments)))
    options["progress"] = not options.pop("quiet")
    return options


def tally(output: str, results: list[Any]) -> int:
    """Say how the files fared, and return the exit status."""
    counts = Counter(result.status for result in results)
    parts = (f"{counts[status]} {status}" for status in ("done", "skipped", "failed"))
    print(f"{output}: {', '.join(parts)}")
    return 1 if counts["failed"] else 0
