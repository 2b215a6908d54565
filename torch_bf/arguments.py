"""The arguments that rebuild a user's module, so that a saved file can hold them."""

import inspect
import logging
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

logger = logging.getLogger("torch_bf")
MOST_TRIALS = 400


def is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _traits(module: nn.Module) -> set[tuple[Any, ...]]:
    """What tells two builds of a class apart, weights aside."""
    found: set[tuple[Any, ...]] = {
        (n, *axis)
        for n, t in module.state_dict().items()
        for axis in enumerate(getattr(t, "shape", ()))
    }
    for path, part in module.named_modules():
        plain = {n: v for n, v in vars(part).items() if n != "training" and is_plain(v)}
        found |= {(path, type(part).__name__), *((path, n, repr(v)) for n, v in plain.items())}
    return found


def _candidates(module: nn.Module, name: str, default: Any) -> Iterator[Any]:
    """An attribute of that name, then values of the default's type that the module shows."""
    parts = [*module.modules()]
    shown = [v for part in parts for n, v in vars(part).items() if n != "training" and is_plain(v)]
    sizes = [size for t in module.state_dict().values() for size in getattr(t, "shape", ())]
    sizes += [len([*part.children()]) for part in parts]
    shown += [*sizes, *(size // n for n in (2, 3, 4) for size in sizes), *range(1, 9), True, False]
    yield from (
        [vars(module)[name]] if name in vars(module) and is_plain(vars(module)[name]) else []
    )
    is_open = default in (None, inspect.Parameter.empty)
    yield from {repr(v): v for v in shown if is_open or type(v) is type(default)}.values()


def constructor_arguments(module: nn.Module) -> dict[str, Any]:
    """Those that its ``config()`` returns, or else those that build a module just like it."""
    config = vars(type(module)).get("config")
    if inspect.isfunction(config) and all(map(is_plain, (given := config(module)).values())):
        return dict(given)
    parameters = inspect.signature(type(module)).parameters.values()
    defaults = {
        p.name: p.default for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }
    wanted, trials = _traits(module), 0

    def distance(arguments: dict[str, Any]) -> float:
        nonlocal trials
        trials += 1
        try:
            with torch.random.fork_rng(devices=[]), torch.device("meta"):
                return (
                    len(wanted ^ _traits(type(module)(**arguments)))
                    if trials < MOST_TRIALS
                    else torch.inf
                )
        except Exception:  # Most guesses are wrong, and a constructor may raise anything.
            return torch.inf

    best = {
        name: next(_candidates(module, name, default), None)
        for name, default in defaults.items()
        if default is inspect.Parameter.empty
        or (name in vars(module) and is_plain(vars(module)[name]) and vars(module)[name] != default)
    }
    least = distance(best) if defaults else 0
    for name in [*defaults] * 2:
        for value in _candidates(module, name, defaults[name]) if least else ():
            if (found := distance({**best, name: value})) < least:
                best, least = {**best, name: value}, found
            if not least:
                break
    if least:
        logger.warning(
            "The arguments of %s could not be told, so loading needs an instance of it. A method "
            "config() that returns them lets the file hold them.",
            type(module).__name__,
        )
    return {} if least else best
