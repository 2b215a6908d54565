"""``torch-bf simulate``."""

from torch_bf.cli.configs import parse, with_named_config


def run(arguments: list[str]) -> None:
    description = "Write a seeded set of scenes to the folder -o, with speech from --speech DIR."
    arguments = with_named_config("simulate", description, "pyroomacoustics", arguments)

    from torch_bf.simulation.scene_sets import write_set
    from torch_bf.simulation.scenes import SceneConfig

    print(f"Wrote {write_set(*parse('simulate', SceneConfig, 'scenes', arguments))}")
