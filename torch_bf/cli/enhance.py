"""Enhance array recordings."""

import argparse

from torch_bf.cli import options as shared


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> int:
    shared.add_corpus_options(parser, "a folder, or a .wav or .flac file for one recording")
    add = parser.add_argument
    preset = "offline, or live with --noise online"
    shared.add_enhancer_options(parser, preset, "auto for offline and live, else 0")
    add(
        "--noise",
        action="append",
        metavar="auto|online|FILE",
        help="default: the model's, or else auto; repeat it for a file per microphone",
    )
    shared.add_turns_option(add, "to write a file per turn")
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
    options = shared.corpus_options(parser, arguments)
    noise = options.pop("noise") or [None]
    is_causal = noise == ["online"] or bool(options["latency_ms"])
    options = shared.with_direction(options, is_causal)

    from torch_bf.corpus.enhance import enhance_files

    results = enhance_files(**options, noise=noise if noise[1:] else noise[0])
    return shared.tally(options["output"], results)
