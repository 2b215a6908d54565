"""Pieces that the recursions share: scale-free factorisation, SCM estimates and the guard.

No epsilon is added anywhere. Matrices are scaled to order one by a factor that carries no
gradient, and every division has a safe denominator on the branch that is not taken.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch_bf.ops.recursion import FIXED, MASKED, Algebra, Frame, Options, Quantity, Slot

# The guard acts where the output's power, summed over channels, exceeds the input's by this factor.
AMPLIFICATION_LIMIT = 2.0

Filter = Callable[[Quantity], Quantity]


def hermitian(options: Options) -> Slot:
    return Slot("hermitian", options.channels, options.channels)


def reciprocal(f: Algebra, value: Quantity, usable: Quantity) -> Quantity:
    """``1 / value`` where usable, else 0."""
    return f.where(usable, 1 / f.where(usable, value, 1.0), 0.0)


def unit_scale(f: Algebra, power: Quantity) -> Quantity:
    """The constant that brings a power to 1, or 0 if the number format cannot."""
    power = f.detach(power)
    return reciprocal(f, power, (power > f.tiny) & (power < f.huge))


def rescale(f: Algebra, scm: Quantity, scale: Quantity) -> tuple[Quantity, Quantity]:
    """An SCM in the units of another, and whether it is small enough to express in them."""
    in_range = f.trace(scm) * scale < 1 / f.negligible
    return scm * f.where(in_range, scale, 0.0), in_range


class Factor(NamedTuple):
    """``lower lowerᴴ = scale · (loaded SCM)`` wherever ``ready``."""

    lower: Quantity
    scale: Quantity
    ready: Quantity

    def solve(self, f: Algebra, right: Quantity) -> Quantity:
        return f.solve_adjoint(self.lower, f.solve(self.lower, right))


def factorise(f: Algebra, scm: Quantity, loading: Quantity, channels: int) -> Factor:
    level = f.trace(scm) / channels
    scale = unit_scale(f, level)
    lower, ready = f.cholesky(f.add_diagonal(scm * scale, loading * (level * scale)))
    return Factor(lower, scale, ready)


def average(f: Frame, name: str, rate: Quantity, x: Quantity, from_zero: bool) -> Quantity:
    """The recursive SCM of x, divided by its accumulated weight if it started from zero."""
    scm = f.accumulate_outer(name, 1 - rate, rate, x)
    if not from_zero:
        return scm
    weight = f.accumulate(f"{name}_weight", 1 - rate, rate)
    return scm * reciprocal(f, weight, weight > f.negligible)


def average_slots(options: Options, name: str, from_zero: bool) -> dict[str, Slot]:
    slots = {name: hermitian(options)}
    return {**slots, f"{name}_weight": Slot()} if from_zero else slots


def count_frames(f: Frame, name: str, counts: Quantity) -> Quantity:
    """Whether as many frames have counted as there are channels, which full rank needs."""
    return f.accumulate(name, 1.0, f.where(counts, 1.0, 0.0)) >= f.options.channels


def noise_scm(f: Frame) -> tuple[Quantity, Quantity]:
    """Φv and whether it can be used yet."""
    if not f.options.masked_noise:
        return f.constant("noise"), f.constant("noise_ready") > 0
    rate = (1 - f.fraction("alpha")) * f.fraction("noise_mask")
    ready = count_frames(f, "noise_frames", (rate > 0) & (f.power(f.x) > f.tiny))
    return average(f, "noise", rate, f.x, from_zero=True), ready


def starts_from_zero(options: Options) -> bool:
    """Φx starts at Φv when that is given. A masked SCM of speech has nothing to start from."""
    return options.masked_noise or options.speech == MASKED


def speech_scm(f: Frame, x: Quantity) -> Quantity:
    """The SCM that stands for the desired signal's, following ``x`` unless it is fixed."""
    if f.options.speech == FIXED:
        return f.constant("speech")
    rate = 1 - f.fraction("beta")
    if f.options.speech == MASKED:
        rate = rate * f.fraction("speech_mask")
    return average(f, "speech", rate, x, starts_from_zero(f.options))


def source_operands(
    options: Options, *, factor: bool = False, matrix: bool = False
) -> tuple[tuple[str, ...], dict[str, Slot], dict[str, Slot]]:
    """Settings, constants and state behind :func:`noise_scm` and :func:`speech_scm`.

    A fixed Φv is given as a ``matrix``, as the ``factor`` of its loaded form, or as both.
    """
    settings: tuple[str, ...] = ()
    constants: dict[str, Slot] = {}
    state: dict[str, Slot] = {}
    if options.masked_noise:
        settings += ("alpha", "noise_mask")
        state.update({**average_slots(options, "noise", True), "noise_frames": Slot()})
    if not options.masked_noise and factor:
        lower = Slot("lower", options.channels, options.channels)
        constants.update({"factor": lower, "factor_ready": Slot()})
    if not options.masked_noise and matrix:
        constants.update({"noise": hermitian(options), "noise_ready": Slot()})
    if options.masked_noise or matrix:
        settings += ("loading",)
    if options.speech == FIXED:
        constants["speech"] = hermitian(options)
    else:
        settings += ("beta", "speech_mask") if options.speech == MASKED else ("beta",)
        state.update(average_slots(options, "speech", starts_from_zero(options)))
    return settings, constants, state


def whitener(f: Frame) -> tuple[Filter, Quantity]:
    """``L⁻¹`` for a fixed ``Φv = L Lᴴ``, and whether there is any noise to speak of."""
    lower = f.constant("factor")
    ready = (f.constant("factor_ready") > 0) & (f.power(f.solve(lower, f.x)) < 1 / f.negligible)
    return lambda signal: f.where(ready, f.solve(lower, signal), 0.0), ready


def limiter(f: Frame, y: Quantity) -> Quantity:
    """A gain of 1, or less where ``y`` exceeds the limit: the further over, the quieter."""
    allowed = AMPLIFICATION_LIMIT * f.power(f.x)
    power = f.power(y)
    power = f.where(power < f.huge, power, f.huge / 2)
    over = (power > allowed) & (power > f.tiny)
    scale = f.where(over, unit_scale(f, power), 0.0)
    return f.where(over, allowed * scale / f.where(over, power * scale, 1.0), 1.0)


def guarded(f: Frame, apply: Filter, ready: Quantity) -> Quantity:
    """Filter the target. It passes through where the filter is not ready."""
    y = f.where(ready, apply(f.x), f.x)
    output = f.where(ready, apply(f.target), f.target) if f.options.apply_to else y
    return output * limiter(f, y) if f.options.guard else output
