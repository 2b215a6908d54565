"""Options on a call: those that are given, those given as logits, and misspelt ones."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def given(values: dict[str, Any], *others: str) -> dict[str, Any]:
    """The options that are set, from keywords or from ``locals()`` in a method's first line."""
    skipped = ("self", "__class__", *others)
    return {
        name: value for name, value in values.items() if value is not None and name not in skipped
    }


def takes_lengths(network: Any) -> bool:
    return "lengths" in inspect.signature(network.forward).parameters


def from_logits(options: dict[str, Any]) -> dict[str, Any]:
    """``beta_logit`` as ``beta``, and so on. bfloat16 has only six values between 0.98 and 1."""
    found = {name: value for name, value in options.items() if not name.endswith("_logit")}
    for name, logit in options.items():
        if name.endswith("_logit") and logit is not None:
            wide = logit if logit.itemsize >= 4 else logit.float()
            found[name.removesuffix("_logit")] = wide.sigmoid()
    return found


def checked(function: Function) -> Function:
    """Answer a misspelt option with the right ones. An unknown option that is None is dropped."""
    names = tuple(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(self: Any, *values: Any, **options: Any) -> Any:
        options = from_logits(options)
        for name, value in options.items():
            if name not in names and value is not None:
                raise TypeError(
                    f"{type(self).__name__} takes no argument {name!r}; "
                    f"its arguments are {', '.join(names[1:])}"
                )
        return function(self, *values, **{n: v for n, v in options.items() if n in names})

    return cast(Function, call)
