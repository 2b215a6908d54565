"""``torch-bf score``."""

import argparse
from pathlib import Path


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
        "--channel", type=int, default=0, metavar="N", help="of files that have several; default: 0"
    )
    add("-q", "--quiet", action="store_true", help="show no progress bar")
    given = parser.parse_args(arguments)

    from torch_bf.evaluation.before_after import score

    sources = given.before, given.after, given.output, given.targets
    summary, failed = score(*sources, given.recogniser, given.channel, not given.quiet)
    print(f"{summary}\nWrote scores.csv and report.html in {given.output}; {failed} files failed")
    return 1 if failed else 0
