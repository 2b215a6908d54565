"""Count the talkers in array recordings, and write a track for each, an RTTM and a
picture of who spoke when. Without --voices it knows places, not voices: two
people in one seat are one track, and one who changes seats is two.
"""

import argparse

from torch_bf.cli import options as shared


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> int:
    shared.add_corpus_options(parser, "the folder to write")
    known = parser.add_mutually_exclusive_group().add_argument
    known("--speakers", type=int, metavar="N", help="how many talk, if that is known")
    shared.add_turns_option(known, "if that is known")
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
    shared.add_recogniser_option(parser, "to also write who said what")
    shared.add_array_option(parser, "to report each talker's direction")
    shared.add_reference_option(parser, "auto")
    options = shared.corpus_options(parser, arguments)

    from torch_bf.corpus.enhance import separate_files

    if (recogniser := options.pop("recogniser")) is not None:
        from torch_bf.evaluation.words import Transcriber

        options["transcriber"] = Transcriber(recogniser)
    return shared.tally(options["output"], separate_files(**options))
