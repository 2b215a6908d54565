"""A MUSHRA listening test."""

import argparse
from pathlib import Path


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    build = actions.add_parser("build", help="write the page from the results of torch-bf evaluate")
    build.add_argument("results", type=Path, help="the evaluation's folder")
    build.add_argument("-o", "--output", type=Path, help="default: mushra.html in that folder")
    build.add_argument(
        "--method", action="extend", nargs="+", help="the methods to rate; default: all"
    )
    analyse = actions.add_parser(
        "analyse", aliases=["analyze"], help="means, intervals and paired tests"
    )
    analyse.add_argument("ratings", nargs="+", type=Path, help="the files that listeners saved")
    options = parser.parse_args(arguments)

    from torch_bf.evaluation import mushra

    if options.action == "build":
        page = options.output or options.results / "mushra.html"
        mushra.build(options.results, page, options.method)
        print(f"Wrote {page}")
    else:
        print(mushra.analyse(options.ratings))
