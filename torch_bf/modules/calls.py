"""A beamformer names its options once, in ``forward``. Its other calls take the same ones."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])
Forward = Callable[..., Tensor]


def given(values: dict[str, Any], *others: str) -> dict[str, Any]:
    """The options that are set, from ``locals()`` in a method's first line."""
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


def _with_signature(method: Callable[..., Any], parameters: list[inspect.Parameter]) -> Any:
    @functools.wraps(method)
    def call(*values: Any, **options: Any) -> Any:
        return method(*values, **options)

    vars(call)["__signature__"] = inspect.signature(method).replace(parameters=parameters)
    return call


def like(forward: Forward, method: Callable[..., Tensor]) -> Forward:
    """``method``, showing the options of ``forward`` to ``help()`` and the API reference."""
    return _with_signature(method, list(inspect.signature(forward).parameters.values()))


def streaming_like(
    forward: Forward, method: Callable[..., tuple[Tensor, Tensor]]
) -> Callable[..., tuple[Tensor, Tensor]]:
    """The same for ``stream``, whose options follow the state."""
    options = list(inspect.signature(forward).parameters.values())[2:]
    first = list(inspect.signature(method).parameters.values())[:3]
    return _with_signature(method, [*first, *(o.replace(kind=o.KEYWORD_ONLY) for o in options)])
