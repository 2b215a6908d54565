"""``torch-bf score``."""

import argparse
from pathlib import Path

from torch_bf.cli.options import add_reading_options, with_channels_joined


def run(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="torch-bf score",
        description="See whether enhancement helped. Files are matched by their path or id.",
    )
    add = parser.add_argument
    add("before", type=Path, metavar="BEFORE", help="a folder, a manifest or a file")
    add("after", type=Path, metavar="AFTER", help="the same, after any tool")
    add("-o", "--output", type=Path, default=Path("scored"), help="the folder to write")
    add("--targets", type=Path, metavar="DIR|FILE", help="clean speech, for SI-SDR, STOI and PESQ")
    add("--recogniser", "--recognizer", metavar="NAME", help="a Hugging Face model, for word error")
    add(
        "--channel",
        type=int,
        metavar="N",
        help="of files that have several; default: the one that enhance chose, or else 0",
    )
    add_reading_options(parser)
    add(
        "--rttm",
        "--supervisions",
        "--segments",
        type=Path,
        metavar="FILE",
        help="score these turns",
    )
    add("-q", "--quiet", action="store_true", help="show no progress bar")
    given = parser.parse_args(with_channels_joined(arguments))

    from torch_bf.evaluation.before_after import score
    from torch_bf.evaluation.pairing import Reading

    sources = given.before, given.after, given.output, given.targets
    reading = Reading(given.join, given.group, given.separately, given.rttm, given.channels)
    summary, failed = score(*sources, given.recogniser, given.channel, not given.quiet, reading)
    print(f"{summary}\nWrote scores.csv and report.html in {given.output}; {failed} files failed")
    return 1 if failed else 0
