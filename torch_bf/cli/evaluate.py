"""``torch-bf evaluate``."""

import argparse
from dataclasses import replace
from pathlib import Path

from torch_bf.cli.configs import parse


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="torch-bf evaluate",
        description="Compare methods. With no set and no config, this runs the paper's comparison.",
    )
    add = parser.add_argument
    source = parser.add_mutually_exclusive_group().add_argument
    source(
        "scenes",
        nargs="?",
        type=Path,
        metavar="SET",
        help="a folder or manifest from torch-bf simulate",
    )
    source(
        "--config",
        metavar="FILE",
        help="studies to simulate and run, as configs/evaluate/paper.yaml",
    )
    add("-o", "--output", type=Path, default=Path("results"), help="the folder to write")
    add(
        "--method",
        action="extend",
        nargs="+",
        metavar="NAME[:KEY=VALUE,...]",
        help="in place of the usual ones",
    )
    add(
        "--model",
        action="extend",
        nargs="+",
        default=[],
        metavar="FILE",
        help="saved enhancers to add",
    )
    add("--speech", type=Path, metavar="FOLDER", help="speech for simulated scenes")
    add(
        "--responses",
        type=Path,
        metavar="FOLDER",
        help="impulse responses for the measured studies",
    )
    add("--count", type=int, help="scenes per level of each simulated study")
    add("--seed", type=int, help="for the simulated studies")
    add("--jobs", type=int, help="processes; default: one per core, up to 8")
    options = parser.parse_args(arguments)

    from torch_bf.evaluation import experiment

    studies = {"paper": experiment.Study(experiment.PAPER_METHODS, folder=options.scenes)}
    if options.config:
        studies = parse("evaluate", experiment.Studies, "", ["--config", options.config])[0].studies
    changes = {n: v for n in ("speech", "count", "seed") if (v := getattr(options, n)) is not None}
    if options.scenes and changes:
        raise ValueError(
            f"--{next(iter(changes))} applies to simulated scenes, and a set was given"
        )
    for name, study in list(studies.items()):
        scenes = replace(study.scenes, **changes)
        if study.measured:
            scenes = replace(scenes, responses=options.responses or scenes.responses)
        methods = (*(options.method or study.methods), *options.model)
        studies[name] = replace(study, scenes=scenes, methods=methods)
        if study.measured and scenes.responses is None:
            print(f"Leaving out the study {name!r}, which needs --responses.")
            del studies[name]
    print(experiment.run(studies, options.output, options.jobs))
    print(f"Wrote results.csv, summary.md and report.html in {options.output}")
