"""``torch-bf enhance``."""

import argparse
import os
from collections import Counter

from torch_bf.cli.options import add_enhancer_options, list_items


def _channel_list(text: str) -> list[int]:
    try:
        return [int(part) for part in list_items([text])]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers such as 0,2,3, found {text!r}"
        ) from None


def _with_channels_joined(arguments: list[str]) -> list[str]:
    """``--channels 0 2`` as one word, so that an input may still follow the option."""
    words: list[str] = []
    for word in arguments:
        if words[-2:-1] == ["--channels"] and word.isdecimal() and not os.path.exists(word):
            words[-1] += f",{word}"
        else:
            words.append(word)
    return words


def run(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="torch-bf enhance", description="Enhance array recordings."
    )
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="audio files, folders, or manifests: CSV, JSON Lines, Lhotse, NeMo or Kaldi",
    )
    add("-o", "--output", required=True, help="a folder, or a .wav or .flac file for one recording")
    add_enhancer_options(parser, "offline, or live with --noise online", "auto for offline, else 0")
    add(
        "--noise",
        action="append",
        metavar="auto|online|FILE",
        help="default: auto; repeat it for a file per microphone",
    )
    add(
        *("--rttm", "--supervisions", "--segments"),
        metavar="FILE",
        help="who speaks when (RTTM, Lhotse supervisions, Kaldi segments): write a file per turn",
    )
    add("--overwrite", action="store_true", help="also replace files that torch-bf did not write")
    add("--join", action="store_true", help="the inputs are one recording, a file per microphone")
    add(
        "--group", metavar="REGEX", help=r"join files whose names differ only in this, as '\.CH\d+'"
    )
    add("--channels", type=_channel_list, metavar="N,N,...", help="the channels to use, from 0")
    add("--subtype", choices=("PCM_16", "PCM_24", "PCM_32", "FLOAT"), help="default: the input's")
    add("--device", help="cpu, cuda or cuda:N; default: cuda if there is one")
    add("--devices", type=int, default=1, metavar="N", help="processes, one per device")
    add(
        "--batch-seconds",
        type=float,
        metavar="S",
        help="audio per batch of short files; default: 60 on the CPU, what fits on CUDA",
    )
    add(
        "--chunk-seconds",
        type=float,
        default=30.0,
        metavar="S",
        help="longer files go in chunks of this",
    )
    add("-q", "--quiet", action="store_true", help="show no progress bar")
    options = vars(parser.parse_args(_with_channels_joined(arguments)))
    noise = options.pop("noise") or ["auto"]
    progress = not options.pop("quiet")

    from torch_bf.corpus.enhance import enhance_files

    results = enhance_files(
        **options, noise=noise[0] if len(noise) == 1 else noise, progress=progress
    )
    counts = Counter(result.status for result in results)
    print(
        f"{options['output']}: {counts['done']} done, {counts['skipped']} skipped, "
        f"{counts['failed']} failed"
    )
    return 1 if counts["failed"] else 0
