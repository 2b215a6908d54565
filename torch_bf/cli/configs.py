"""Configs by name or as people save them, and lists in any spelling, handed to jsonargparse."""

import argparse
import dataclasses
import importlib.util
import itertools
import json
import re
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar

from torch_bf.cli.options import list_items

FORMAT_VERSION = 1
SENTENCE_END = re.compile(r"(?<=\.) |\n")
SHORT_OPTIONS = {"-o": "--output", "-c": "--config"}
Config = TypeVar("Config")


def shipped(command: str) -> dict[str, Path]:
    """A wheel has them inside the package, and a clone beside it."""
    package = Path(__file__).parents[1]
    root = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    folder = root if command == "fit" else root / command
    return {path.stem.replace("_", "-"): path for path in sorted(folder.glob("*.yaml"))}


def find(command: str, name: str) -> Path | None:
    return shipped(command).get(name.replace("_", "-"))


def listing(command: str) -> str:
    """Each name with the first sentence of its file."""
    comments = {name: path.read_text("utf-8")[2:] for name, path in shipped(command).items()}
    lines = (f"  {name:<14} {SENTENCE_END.split(text)[0]}" for name, text in comments.items())
    return "\n".join(["configs by name:", *lines])


def show(path: Path) -> None:
    sys.stdout.write(path.read_text("utf-8"))
    raise SystemExit(0)


def with_named_config(
    front: argparse.ArgumentParser, needs: str, arguments: list[str]
) -> list[str]:
    """Turn a leading name into ``--config``. ``--print`` and ``--help`` need no extra."""
    command = front.prog.split()[-1]
    front.usage = f"{front.prog} [NAME | --config FILE] [--print] [OPTION ...]"
    guide = (
        f"{front.format_usage()}\n{str(front.description).strip()}\n\n{listing(command)}\n\n"
        "NAME --print shows a config, to save and edit. Any of its entries is also an option.\n"
        "A list is given as a b, as a,b or as [a,b]."
    )
    if {"-h", "--help"} & set(arguments) or (command == "fit" and not arguments):
        print(guide)
        if not arguments or not all(map(importlib.util.find_spec, ("jsonargparse", needs))):
            print("\nWith the extras installed, --help lists every option.")
            raise SystemExit(0 if arguments else 2)
        print()
    path = None
    if arguments and not arguments[0].startswith("-"):
        name, *arguments = arguments
        path = find(command, name) or (Path(name) if Path(name).is_file() else None)
        if path is None:
            raise ValueError(
                f"the config must be one of {', '.join(shipped(command))} or a file, found {name!r}"
            )
    if "--print" in arguments:
        show(path or front.error("--print needs a config's name"))
    return ["--config", str(path), *arguments] if path else arguments


def list_fields(config_class: Any, prefix: str = "") -> list[str]:
    fields = dataclasses.fields(config_class)
    return [prefix + field.name for field in fields if isinstance(field.default, tuple)]


def _json(item: str) -> Any:
    try:
        return json.loads(item)
    except ValueError:
        return item.strip("'")


def normalised(arguments: list[str], lists: Collection[str], aliases: dict[str, str]) -> list[str]:
    """For jsonargparse: names with underscores, lists as JSON, and configs as their contents."""
    words, rest = [], [SHORT_OPTIONS.get(word, word) for word in reversed(arguments)]
    while rest:
        if not (word := rest.pop()).startswith("--"):
            words.append(word)
            continue
        name, equals, value = word[2:].partition("=")
        name = aliases.get(name.replace("-", "_"), name.replace("-", "_"))
        if name == "config" and (equals or rest):
            equals, value = "=", _migrated(Path(value if equals else rest.pop()))
        elif name in lists:
            more = [*itertools.takewhile(lambda w: not re.match("-[-A-Za-z]", w), reversed(rest))]
            del rest[len(rest) - len(more) :]
            items = list_items([value, *more])
            textual = name.endswith("_speakers")  # Their names are often numbers.
            equals, value = "=", json.dumps([str(_json(i)) if textual else _json(i) for i in items])
        words.append(f"--{name}{equals}{value}")
    return words


def _migrated(path: Path) -> str:
    import yaml

    from torch_bf.files.limits import check_version
    from torch_bf.files.text import read_text
    from torch_bf.migrations import migrate_config

    try:
        document = yaml.compose(read_text(path))
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from error
    if not isinstance(document, yaml.MappingNode):
        raise ValueError(f"{path} must hold lines of the form key: value, and holds none")
    for key, value in document.value:
        if key.value == "format_version":
            check_version(path, value.value, FORMAT_VERSION)
    document.value = [pair for pair in document.value if pair[0].value != "format_version"]
    migrate_config(document)
    return yaml.serialize(document)


def parse(
    command: str, config_class: type[Config], output: str, arguments: list[str]
) -> tuple[Config, Path]:
    """A dataclass from ``--config`` and a flag per field, and the folder given as ``-o``."""
    import jsonargparse

    parser: Any = jsonargparse.ArgumentParser(prog=f"torch-bf {command}")
    parser.add_argument("--config", action="config", help="A YAML file of the options below.")
    parser.add_argument("-o", "--output", default=output, help="The folder to write.")
    parser.add_class_arguments(config_class)
    given = parser.parse_args(normalised(arguments, list_fields(config_class), {}))
    values = vars(parser.instantiate(given))
    values.pop("config", None)
    folder = Path(values.pop("output"))
    return config_class(**values), folder
