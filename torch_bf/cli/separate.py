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
        "and a picture of who spoke when. Without --voices it knows places, not voices: two people "
        "in one seat are one track, and one who changes seats is two.",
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
    parser.add_argument(
        "--pause",
        type=float,
        default=argparse.SUPPRESS,
        metavar="SECONDS",
        help="a shorter pause does not end a turn; default: 0.8",
    )
    parser.add_argument(
        "--voices",
        metavar="NAME|MODULE:FUNCTION",
        help="tell talkers by voice, with a Hugging Face x-vector model or embed(speech, rate)",
    )
    parser.add_argument(
        "--recogniser",
        metavar="NAME",
        help="also write who said what, with a Hugging Face model such as openai/whisper-base",
    )
    add_array_option(parser, "to report each talker's direction")
    add_reference_option(parser, "auto")
    options = corpus_options(parser, arguments)

    from torch_bf.corpus.enhance import separate_files

    if (recogniser := options.pop("recogniser")) is not None:
        from torch_bf.evaluation.words import Transcriber

        options["transcriber"] = Transcriber(recogniser)
    return tally(options["output"], separate_files(**options))
