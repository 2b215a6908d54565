"""Config files as people save them, handed to jsonargparse as clean text."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

FORMAT_VERSION = 1
Config = TypeVar("Config")


def _clean(path: Path) -> str:
    import yaml

    from torch_bf.files.text import read_text

    try:
        document = yaml.compose(read_text(path))
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from error
    if not isinstance(document, yaml.MappingNode):
        raise ValueError(f"{path} must hold lines of the form key: value, and holds none")
    for key, value in document.value:
        if key.value == "format_version" and value.value != str(FORMAT_VERSION):
            raise ValueError(
                f"{path} has format_version {value.value}, and this torch_bf reads {FORMAT_VERSION}"
            )
    document.value = [pair for pair in document.value if pair[0].value != "format_version"]
    return yaml.serialize(document)


@contextmanager
def clean_configs(arguments: list[str]) -> Iterator[list[str]]:
    """The arguments with each ``--config`` file replaced by a copy in ASCII."""
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    with tempfile.TemporaryDirectory() as folder:
        for index in range(1, len(words)):
            if words[index - 1] in ("--config", "-c"):
                copy = Path(folder, f"{index}-{Path(words[index]).name}")
                copy.write_text(_clean(Path(words[index])))
                words[index] = str(copy)
        yield words


def parse(
    command: str, config_class: type[Config], output: str, arguments: list[str]
) -> tuple[Config, Path]:
    """A dataclass from ``--config`` and a flag per field, and the folder given as ``-o``."""
    import jsonargparse

    parser: Any = jsonargparse.ArgumentParser(prog=f"torch-bf {command}")
    parser.add_argument("--config", action="config", help="A YAML file of the options below.")
    parser.add_argument("-o", "--output", default=output, help="The folder to write.")
    parser.add_class_arguments(config_class)
    with clean_configs(arguments) as cleaned:
        values = vars(parser.instantiate(parser.parse_args(cleaned)))
    values.pop("config", None)
    folder = Path(values.pop("output"))
    return config_class(**values), folder
