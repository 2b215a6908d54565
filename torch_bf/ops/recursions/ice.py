"""Online independent component extraction, with each source's variance taken per frequency."""

from torch_bf.ops.recursion import Frame, Layout, Options, Quantity, Recursion, Slot
from torch_bf.ops.recursions import common


def _layout(options: Options) -> Layout:
    state = {**common.average_slots(options, "captured", True), "frames": Slot()}
    state["filters"] = Slot("matrix", options.channels, options.sources)
    state.update({f"weighted_{n}": common.hermitian(options) for n in range(options.sources)})
    rows = options.output_channels * (options.sources if options.separate else 1)
    return Layout(("beta", "loading", "floor"), {}, state, rows, linear=False, factorises=True)


def _mixing(f: Frame, scm: Quantity, filters: Quantity) -> tuple[Quantity, Quantity]:
    """``H = C W (Wᴴ C W)⁻¹`` and whether the inverse exists."""
    images = scm @ filters
    factor = common.factorise(f, filters.mH @ images, 0.0, f.options.sources)
    scale = f.where(factor.scale < 1 / f.negligible, factor.scale, 0.0)
    return factor.solve(f, images.mH * scale).mH, factor.ready & (scale > 0)


def _step(f: Frame) -> Quantity:
    channels, loading, rate = f.options.channels, f.amount("loading"), 1 - f.fraction("beta")
    ready = common.count_frames(f, "frames", f.power(f.x) > f.tiny)
    scm = common.average(f, "captured", rate, f.x, from_zero=True)
    level = f.trace(scm) / channels
    scale = common.unit_scale(f, level)
    scm = f.add_diagonal(scm * scale, loading * (level * scale))
    ready = ready & (scale > 0)

    filters = [f.column(f.previous("filters"), n) for n in range(f.options.sources)]
    for n, old in enumerate(filters):
        # The variance is relative to the output's mean power, which makes the floor scale-free.
        mean = f.inner(old, scm @ old)
        variance = f.power(old.mH @ f.x) * scale * common.reciprocal(f, mean, mean > f.negligible)
        variance = f.clamp(variance, f.clamp(f.setting("floor"), 1e-12, 1.0), 1 / f.negligible)
        weighted = f.accumulate_outer(f"weighted_{n}", 1 - rate, rate / variance, f.x)
        factor = common.factorise(f, weighted, loading, channels)
        mixing, mixes = _mixing(f, scm, f.join_columns(filters))
        new = factor.solve(f, f.column(mixing, n))
        power = f.power(new)
        moves = ready & mixes & factor.ready & (power > f.negligible) & (power < f.huge)
        filters[n] = f.where(moves, new / f.sqrt(f.where(moves, power, 1.0)), old)

    demixing = f.join_columns(filters)
    f.carry("filters", demixing)
    mixing, mixes = _mixing(f, scm, demixing)
    if not f.options.separate:
        return common.guarded(f, lambda d: mixing @ (demixing.mH @ d), ready & mixes)
    images = [f.column(mixing, n) @ (w.mH @ f.target) for n, w in enumerate(filters)]
    return f.join_columns([f.where(ready & mixes, y, f.target / len(images)) for y in images])


ICE = Recursion("ice", _layout, _step)
