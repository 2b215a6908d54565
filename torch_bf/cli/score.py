"""See whether enhancement helped. Files are matched by their path or id."""

import argparse
from pathlib import Path

from torch_bf.cli import options as shared


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> int:
    add = parser.add_argument
    add("before", type=Path, metavar="BEFORE", help="a folder, a manifest or a file")
    add("after", type=Path, metavar="AFTER", help="the same, after any tool")
    shared.add_output_folder(parser, "scored")
    add("--targets", type=Path, metavar="DIR|FILE", help="clean speech, for SI-SDR, STOI and PESQ")
    shared.add_recogniser_option(parser, "for word error")
    add(
        "--channel",
        type=int,
        metavar="N",
        help="of files that have several; default: the one that enhance chose, or else 0",
    )
    shared.add_reading_options(parser)
    shared.add_turns_option(add, "to score each turn")
    given = parser.parse_args(shared.with_channels_joined(arguments))

    from torch_bf.corpus.discovery import Reading
    from torch_bf.evaluation.before_after import Comparison, Sources, score

    sources = Sources(given.before, given.after, given.targets)
    reading = Reading(given.join, given.group, given.separately, given.rttm, given.channels)
    comparison = Comparison(sources, given.output, given.channel, reading)
    summary, failed = score(comparison, given.recogniser, not given.quiet)
    print(f"{summary}\nWrote scores.csv and report.html in {given.output}; {failed} files failed")
    return 1 if failed else 0
