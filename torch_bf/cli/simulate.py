"""``torch-bf simulate``."""

from torch_bf.cli.configs import parse


def run(arguments: list[str]) -> None:
    from torch_bf.simulation.scene_sets import write_set
    from torch_bf.simulation.scenes import SceneConfig

    print(f"Wrote {write_set(*parse('simulate', SceneConfig, 'scenes', arguments))}")
