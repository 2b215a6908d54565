"""``torch-bf separate``."""

import argparse

from torch_bf.cli.options import (
    add_array_option,
    add_corpus_options,
    add_reference_option,
    corpus_options,
    tally,
)


def run(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="torch-bf separate",
        description="Count the talkers in array recordings, and write a track for each, an RTTM "
        "and a picture of who spoke when. It knows places, not voices: two people in one seat are "
        "one track, and one who moves may be two.",
    )
    add_corpus_options(parser, "the folder to write")
    known = parser.add_mutually_exclusive_group().add_argument
    known("--speakers", type=int, metavar="N", help="how many talk, if that is known")
    known(
        "--rttm",
        "--supervisions",
        "--segments",
        metavar="FILE",
        help="who speaks when, if that is known",
    )
    parser.add_argument(
        "--turns", action="store_true", help="a file per turn and cuts.jsonl, in place of tracks"
    )
    add_array_option(parser, "to report each talker's direction")
    add_reference_option(parser, "auto")
    options = corpus_options(parser, arguments)

    from torch_bf.corpus.enhance import separate_files

    return tally(options["output"], separate_files(**options))
