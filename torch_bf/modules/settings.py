"""Settings: numbers or per-frequency values that may be learned, and their ranges."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from torch_bf.files.limits import check_among
from torch_bf.modules import checks
from torch_bf.ops.dispatch import BACKENDS

Value = float | Sequence[float] | Tensor
PerPoint = float | Tensor | None  # On the call: a number, or what broadcasts to (..., freq, time).
Lengths = int | Sequence[int] | Tensor | None

FORGETTING = ("beta", "ur_beta", "dereverb_beta", "slow_beta", "alpha", "smoothing")
FRACTIONS = (*FORGETTING, "absence", "least_gain", "strength")
MASKS = ("mask", "noise_mask", "speech_mask")
# The others are non-negative. They learn linearly below their knee and logarithmically above.
KNEES = {"gamma": 1.0, "kappa": 1.0, "dereverb": 0.1, "margin": 0.1, "loading": 1e-7, "floor": 1e-4}
KNEES |= {"mu": 0.1}
_LARGEST_EXPONENT = 30.0


def _check_range(name: str, low: float, high: float, allow_zero: bool = True) -> None:
    if name in FRACTIONS or name in MASKS:
        needed = "lie in [0, 1]" if allow_zero else "lie in (0, 1]"
        low_fits, high_fits = low > 0 or (low == 0 and allow_zero), high <= 1
    else:
        needed, low_fits, high_fits = "be finite and at least 0", low >= 0, high < math.inf
    if not (low_fits and high_fits):
        raise ValueError(f"{name} must {needed}, found {high if low_fits else low:.8g}")


def _moved(name: str, initial: Tensor, offset: Tensor) -> Tensor:
    if name in FRACTIONS:
        logit = torch.logit(initial, eps=1e-9) + offset
        return torch.sigmoid(logit.clamp(-_LARGEST_EXPONENT / 2, _LARGEST_EXPONENT))
    position = torch.log1p(initial / KNEES[name]) + offset
    # Reflect at zero, with slope 1 there: unlike abs or a clamp, this never stops learning.
    distance = torch.where(position >= 0, position, -position)
    return KNEES[name] * torch.expm1(distance.clamp(max=_LARGEST_EXPONENT))


class Setting(nn.Module):
    """``initial``, moved by ``offset`` along a curve that cannot leave the setting's range."""

    initial: Tensor

    def __init__(self, name: str, value: Value, learnable: bool) -> None:
        super().__init__()
        try:
            initial = torch.as_tensor(value, dtype=torch.float64).detach().clone()
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be a number or one per frequency, found {value!r}"
            ) from error
        if initial.ndim == 2 and initial.shape[1] == 1:
            initial = initial[:, 0]
        if initial.ndim > 1 or initial.numel() == 0:
            raise ValueError(
                f"{name} must be a number or one per frequency, found shape {tuple(initial.shape)}"
            )
        if checks.is_readable(initial):
            _check_range(name, initial.min().item(), initial.max().item(), name not in FRACTIONS)
        self.name = name
        self.register_buffer("initial", initial)
        self.offset: nn.Parameter | None = None
        if learnable:
            self.learn()

    def learn(self) -> None:
        if self.offset is None:
            offset = torch.zeros_like(self.initial, dtype=torch.get_default_dtype())
            self.offset = nn.Parameter(offset)

    def forward(self) -> Tensor:
        return self.initial if self.offset is None else _moved(self.name, self.initial, self.offset)

    def spread(self, bins: int) -> None:
        """Give each frequency its own copy of the value."""
        self.initial = self.initial.expand(bins).clone()
        if self.offset is not None:
            self.offset = nn.Parameter(self.offset.detach().expand(bins).clone())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The value carries over, whether either side is learnable or has one per frequency."""
        initial, offset = state.get(f"{prefix}initial"), state.get(f"{prefix}offset")
        if initial is not None and self.initial.ndim == 0 and initial.ndim == 1:
            self.spread(len(initial))
        if initial is not None and offset is not None and self.offset is None:
            state[f"{prefix}initial"] = _moved(self.name, initial, state.pop(f"{prefix}offset"))
        elif initial is not None and offset is None and self.offset is not None:
            state[f"{prefix}offset"] = torch.zeros_like(initial, dtype=self.offset.dtype)
        super()._load_from_state_dict(state, prefix, *rest)

    def extra_repr(self) -> str:
        if not checks.is_readable(self.initial) and self.initial.device.type not in ("cuda", "mps"):
            return ""
        value = self().detach()
        text = f"{value.min():.4g}"
        if value.numel() > 1:
            text += f" to {value.max():.4g} over {value.numel()} frequencies"
        return text if self.offset is None else f"{text}, learnable"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow moves but not casts: bfloat16 would round 0.9998 to 1. MPS has no float64."""
        initial = self.initial
        self.initial = initial.float()
        super()._apply(fn, recurse)
        if self.initial.device.type == "mps":
            self.initial = initial.float().to(self.initial.device)
        elif not initial.is_meta:
            self.initial = initial.to(self.initial.device)
        else:
            self.initial = self.initial.double()
        return self


def per_point(name: str, value: Any, x: Tensor) -> Tensor:
    """A setting or mask given on the call, as a real tensor that broadcasts to (freq, time)."""
    dtype, bins, frames = x.real.dtype, x.shape[-2], x.shape[-1]
    if isinstance(value, int | float):
        _check_range(name, value, value)
        return torch.full((1, 1), value, dtype=dtype, device=x.device)
    if not isinstance(value, Tensor) or value.is_complex():
        raise TypeError(f"{name} must be a number or a real tensor, found {checks.describe(value)}")
    if value.ndim == 1:
        raise ValueError(
            f"{name} has one axis, shape {tuple(value.shape)}, which is ambiguous: "
            "give (freq, 1) for a value per frequency or (1, time) for one per frame"
        )
    if value.ndim == 0:
        value = value.to(x.device).reshape(1, 1)
    if value.shape[-2] not in (1, bins) or value.shape[-1] not in (1, frames):
        raise ValueError(
            f"{name} must broadcast to (..., freq, time) = (..., {bins}, {frames}), "
            f"found shape {tuple(value.shape)}"
        )
    checks.check_device(name, value, x)
    value = value.to(dtype)
    if checks.is_readable(value) and value.numel():
        # NaN is let through, to count as 0: raising would let one item spoil its batch.
        low, high = value.detach().amin().item(), value.detach().amax().item()
        if math.isnan(low):
            low, high = (end.item() for end in value.detach().nan_to_num().aminmax())
        _check_range(name, low, high)
    return value


class Configurable(nn.Module):
    """A module with named settings, each readable as an attribute, and a backend."""

    _options: tuple[str, ...] = ()  # The constructor's other arguments, which are attributes.

    def __init__(self, values: dict[str, Value], learnable: Iterable[str], backend: str) -> None:
        super().__init__()
        self.learnable = (learnable,) if isinstance(learnable, str) else tuple(learnable)
        for name in self.learnable:
            if name not in values:
                raise ValueError(
                    f"{type(self).__name__} cannot learn {name!r}; its settings are "
                    f"{', '.join(values)}"
                )
        if backend == "triton":
            raise ValueError("backend='triton' is now called 'cuda'")
        check_among("backend", [backend], BACKENDS)
        self.backend = backend
        settings = {name: Setting(name, v, name in self.learnable) for name, v in values.items()}
        self.settings = nn.ModuleDict(settings)

    def __getattr__(self, name: str) -> Any:
        if (name in FRACTIONS or name in KNEES) and name in self.settings:
            return self.settings[name]()
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in FRACTIONS or name in KNEES:
            raise AttributeError(f"{name} is read-only: give it to the constructor or on the call")
        super().__setattr__(name, value)

    def learn_all(self) -> None:
        """@private Make every setting learnable, from its present value."""
        self.learnable = tuple(self.settings)
        for setting in self.settings.values():
            cast(Setting, setting).learn()

    def config(self) -> dict[str, Any]:
        """Constructor arguments that rebuild the module with its present values."""
        values = {name: setting().tolist() for name, setting in self.settings.items()}
        options = {name: getattr(self, name) for name in ("backend", *self._options)}
        return {**values, "learnable": list(self.learnable), **options}

    def extra_repr(self) -> str:
        options = {} if any(t.is_meta for t in self.buffers()) else self.config()
        shown = [name for name in options if name not in (*self.settings, "learnable", "tracker")]
        return ", ".join(f"{name}={options[name]!r}" for name in shown)

    def _resolve(self, x: Tensor, overrides: dict[str, Any]) -> dict[str, Tensor]:
        """Every setting, from the call or else from the module, as :func:`per_point` gives it."""
        for name, value in overrides.items():
            if name not in self.settings and value is not None:
                raise TypeError(
                    f"{type(self).__name__} takes no argument {name!r}; "
                    f"its settings are {', '.join(self.settings)}"
                )
        values = {}
        for name, setting in self.settings.items():
            if overrides.get(name) is not None:
                values[name] = per_point(name, overrides[name], x)
                continue
            value = setting()
            if value.numel() not in (1, x.shape[-2]):
                raise ValueError(
                    f"{name} has {value.numel()} values, one per frequency, but x of shape "
                    f"{tuple(x.shape)} has {x.shape[-2]} frequencies"
                )
            values[name] = value.to(x.device, x.real.dtype).reshape(-1, 1)
        return values
