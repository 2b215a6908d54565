"""``torch-bf fit``."""

from torch_bf.cli.configs import clean_configs


def run(arguments: list[str]) -> None:
    from torch_bf.training.fit import fit

    with clean_configs(arguments) as cleaned:
        fit(cleaned)
