"""A user's own code: finding it by name, and what a saved file holds of it beside its weights."""

import importlib
import inspect
import json
import sys
from pathlib import Path
from typing import Any

from torch import nn


def imported(name: str) -> Any:
    """``module:name``, ``module.name`` or ``file.py:name``, from the working directory too."""
    module, _, attribute = name.rpartition(":" if ":" in name else ".")
    is_file = module.endswith(".py")
    folder = str((Path(module).parent if is_file else Path()).resolve())
    if folder not in sys.path:
        sys.path.append(folder)  # It stays, for other processes' unpickling.
    try:
        return getattr(importlib.import_module(Path(module).stem if is_file else module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot import {name!r} as MODULE:NAME: {error}") from error


def is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def constructor_arguments(module: nn.Module) -> dict[str, Any]:
    """Those that its ``config()`` returns, if a file can hold them."""
    config = vars(type(module)).get("config")
    given = config(module) if inspect.isfunction(config) else {}
    return dict(given) if all(map(is_plain, given.values())) else {}


def traits(module: nn.Module) -> dict[str, Any]:
    """What tells two builds of a class apart: its parts' types, plain attributes and functions."""
    found: dict[str, Any] = {}
    for path, part in module.named_modules():
        found[path or "class"] = type(part).__name__
        # Torch's own attributes change between its releases, so only what it prints is taken.
        is_torch = type(part).__module__.startswith("torch.nn.")
        for name, value in ({"settings": part.extra_repr()} if is_torch else vars(part)).items():
            if name != "training" and name[0] != "_" and (is_plain(value) or callable(value)):
                shown = getattr(value, "__name__", type(value).__name__)
                found[f"{path}.{name}".lstrip(".")] = value if is_plain(value) else shown
    return dict(json.loads(json.dumps(found)))


def rebuilt(own_class: type, arguments: dict[str, Any], saved_traits: dict[str, Any]) -> Any:
    """An instance that is like the saved one, or else an error."""
    advice = "pass an instance, or give the class a method config() that returns its arguments"
    try:
        built = own_class(**arguments)
    except TypeError as error:
        raise TypeError(f"{error}: {advice}") from error
    found = traits(built) if isinstance(built, nn.Module) else {}
    for name, value in saved_traits.items():
        if name != "class" and json.dumps(found.get(name, value)) != json.dumps(value):
            raise TypeError(
                f"{own_class.__name__} was saved with {name} = {value!r}, and is built with "
                f"{found[name]!r}: {advice}"
            )
    return built
