"""The options of a call. Beamformers share most, which are written once and shown in each one's
signatures."""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from inspect import Parameter
from typing import Any, TypeVar, cast

from torch import Tensor

from torch_bf.modules.settings import FRACTIONS, KNEES, Lengths, PerPoint

Class = TypeVar("Class", bound=type)
Function = TypeVar("Function", bound=Callable[..., Any])


def given(values: dict[str, Any], *others: str) -> dict[str, Any]:
    """The options that are set, from keywords or from ``locals()`` in a method's first line."""
    skipped = ("self", "__class__", *others)
    return {name: one for name, one in values.items() if one is not None and name not in skipped}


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


def _checked(function: Function) -> Function:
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


def _named(method: Callable[..., Any]) -> list[Parameter]:
    parameters = inspect.signature(method).parameters.values()
    return [one for one in parameters if one.kind != Parameter.VAR_KEYWORD]


def _showing(method: Callable[..., Any], options: Iterable[Parameter]) -> Any:
    """A copy of a method, whose signature has the options in place of its ``**``."""

    def call(*values: Any, **given: Any) -> Any:
        return method(*values, **given)

    shown = {one.name: one for one in _named(method)}
    for option in options:
        shown.setdefault(option.name, option)
    del functools.update_wrapper(call, method).__wrapped__  # pdoc would show that one's signature.
    vars(call)["__signature__"] = inspect.signature(method).replace(parameters=[*shown.values()])
    return call


def _optional(types: dict[str, Any]) -> list[Parameter]:
    kind = Parameter.KEYWORD_ONLY
    return [Parameter(name, kind, default=None, annotation=types[name]) for name in types]


def taking(types: dict[str, Any]) -> Callable[[Function], Function]:
    """For a method whose ``**`` stands for these options, and no others."""
    return lambda method: _checked(_showing(method, _optional(types)))


def _inherited_options(beamformer: Any) -> Iterator[Parameter]:
    for base in beamformer.__mro__[1:]:
        yield from (one for one in _named(base.__init__) if one.kind == Parameter.KEYWORD_ONLY)


def _call_options(beamformer: Any) -> list[Parameter]:
    tensors = (*beamformer._scm_arguments, *beamformer._mask_arguments, "apply_to")
    settings = [one.name for one in _named(beamformer) if one.name in (*FRACTIONS, *KNEES)]
    types: dict[str, Any] = dict.fromkeys(tensors, Tensor | None)
    types |= {"lengths": Lengths, "reference_channel": int | Tensor | None}
    return _optional(types | dict.fromkeys(settings, PerPoint))


def spelled_out(beamformer: Class) -> Class:
    """Name each option for ``help()``, configs and the API reference, and refuse any other."""
    own: Any = beamformer
    own.__init__ = _showing(own.__init__, _inherited_options(own))
    options = _call_options(own)
    own.forward = _checked(_showing(own.forward, options))
    own.stream, own.weights = _showing(own.stream, options), _showing(own.weights, options)
    return beamformer
