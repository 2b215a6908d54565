"""Compare methods. With no set or config, this runs the paper's comparison."""

import argparse
import functools
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_bf.cli import configs
from torch_bf.cli.options import add_output_folder, add_recogniser_option


def _methods(words: Iterable[str]) -> list[str]:
    """A comma separates methods, unless another option of the same method follows it."""
    parts = (
        [word] if Path(word).is_file() else re.split(r",\s*+(?!\w+=)", re.sub(r"^\[|\]$", "", word))
        for word in words
    )
    return [method for part in parts for method in part if method]


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    parser.epilog = configs.listing("evaluate")
    add = parser.add_argument
    source = parser.add_mutually_exclusive_group().add_argument
    source(
        "scenes",
        nargs="?",
        type=Path,
        metavar="SET|NAME",
        help="a folder or manifest from torch-bf simulate, or a config's name",
    )
    source("--config", metavar="FILE", help="studies to simulate and run")
    add("--print", action="store_true", help="show the named config, to save and edit")
    add_output_folder(parser, "results")
    add_list = functools.partial(add, action="extend", nargs="+", default=[])
    add_list("--method", metavar="NAME[:KEY=VALUE,...]", help="in place of the usual ones")
    add_list("--model", metavar="FILE", help="saved enhancers to add")
    add_folder = functools.partial(add, type=Path, metavar="FOLDER")
    add_folder("--speech", help="speech for simulated scenes")
    add_folder("--responses", help="impulse responses for the measured studies")
    add_folder("--noise-folder", help="recorded noise for simulated scenes")
    add_recogniser_option(parser, "for word error")
    add(
        "--score",
        choices=("all-channels", "first-channel", "turns"),
        help="what to measure; turns is for meetings",
    )
    add("--count", type=int, help="scenes per level of each simulated study")
    add("--seed", type=int, help="for the simulated studies")
    add("--jobs", type=int, help="processes; default: one per core, up to 8")
    options = parser.parse_args(arguments)
    named = options.scenes and configs.find("evaluate", str(options.scenes))
    if named and not (options.scenes.is_file() or (options.scenes / "manifest.csv").is_file()):
        options.config, options.scenes = str(named), None
    if options.print:
        configs.show(Path(options.config or parser.error("--print needs a config's name")))

    from torch_bf.evaluation import experiment, turns

    usual = turns.USUAL_METHODS if options.score == "turns" else experiment.PAPER_METHODS
    studies = {"paper": experiment.Study(usual, folder=options.scenes)}
    if options.config:
        given = ["--config", options.config]
        studies = configs.parse("evaluate", experiment.Studies, "", given)[0].studies
    changes = _given(options, "speech", "noise_folder", "count", "seed")
    if options.scenes and changes:
        raise ValueError(
            f"--{next(iter(changes))} applies to simulated scenes, and a set was given"
        )
    for name, study in list(studies.items()):
        scenes = replace(study.scenes, **changes)
        if study.measured:
            scenes = replace(scenes, responses=options.responses or scenes.responses)
        methods = (*(_methods(options.method) or study.methods), *options.model)
        scoring = _given(options, "recogniser", "score")
        studies[name] = replace(study, scenes=scenes, methods=methods, **scoring)
        if study.measured and scenes.responses is None:
            print(f"Leaving out the study {name!r}, which needs --responses.")
            del studies[name]
    print(experiment.run(studies, options.output, options.jobs))
    print(f"Wrote results.csv, summary.md and report.html in {options.output}")
