"""Write a seeded set of scenes to the folder -o, with speech from --speech DIR."""

import argparse

from torch_bf.cli.configs import parse, with_named_config


def run(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    arguments = with_named_config(parser, "pyroomacoustics", arguments)

    from torch_bf.simulation.scene_sets import write_set
    from torch_bf.simulation.scenes import SceneConfig

    print(f"Wrote {write_set(*parse('simulate', SceneConfig, 'scenes', arguments))}")
