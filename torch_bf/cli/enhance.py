"""``torch-bf enhance``."""

import argparse

from torch_bf.cli.options import (
    add_corpus_options,
    add_enhancer_options,
    corpus_options,
    tally,
    with_direction,
)


def run(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="torch-bf enhance", description="Enhance array recordings."
    )
    add_corpus_options(parser, "a folder, or a .wav or .flac file for one recording")
    add = parser.add_argument
    add_enhancer_options(
        parser, "offline, or live with --noise online", "auto for offline and live, else 0"
    )
    add(
        "--noise",
        action="append",
        metavar="auto|online|FILE",
        help="default: the model's, or else auto; repeat it for a file per microphone",
    )
    add(
        *("--rttm", "--supervisions", "--segments"),
        metavar="FILE",
        help="who speaks when (RTTM, Lhotse supervisions, Kaldi segments): write a file per turn",
    )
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
    options = corpus_options(parser, arguments)
    noise = options.pop("noise") or [None]
    options = with_direction(options, causal=noise == ["online"] or bool(options["latency_ms"]))

    from torch_bf.corpus.enhance import enhance_files

    return tally(
        options["output"], enhance_files(**options, noise=noise[0] if len(noise) == 1 else noise)
    )
