"""Means, intervals and the paper's claims, from an evaluation's rows."""

import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from torch_bf.files.arrays import Array

Row = dict[str, Any]
MEASURES = {
    "seg_dir_gain": "SegDIR gain",
    "seg_ddr": "SegDDR",
    "si_sdr": "SI-SDR",
    "stoi": "STOI",
    "pesq": "PESQ",
    "word_errors": "Word error (%)",
}
NEAR_DB = 1.5
BLIND = "mod-pmwf:noise=online"
# (claim, measure, method, relation, rivals)
RIVALS = ("gev-mvdr", "ur-mwf", "isce", "imce")
CLAIMS = (
    ("Mod-PMWF has the best SegDIR gain", "seg_dir_gain", "mod-pmwf", "above", RIVALS),
    ("Its SegDDR is above ISCE's", "seg_ddr", "mod-pmwf", "above", ("isce",)),
    (f"Its SegDDR is near (±{NEAR_DB} dB)", "seg_ddr", "mod-pmwf", "near", ("gev-mvdr", "imce")),
    ("UR-MWF has the best SegDDR", "seg_ddr", "ur-mwf", "above", ("mod-pmwf", *RIVALS)),
    (f"UR-MWF gains little (±{NEAR_DB} dB)", "seg_dir_gain", "ur-mwf", "near", ("unprocessed",)),
    ("Blind Mod-PMWF beats ISCE in SegDIR", "seg_dir_gain", BLIND, "above", ("isce",)),
    ("Blind Mod-PMWF beats ISCE in SegDDR", "seg_ddr", BLIND, "above", ("isce",)),
)


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        escaped = ([cell.replace("|", r"\|") for cell in line] for line in lines)
        cells = (f"| {' | '.join(line)} |" for line in escaped)
        return "\n".join([f"### {self.title}", "", *cells, ""])


def interval(values: Sequence[float] | Array) -> tuple[float, float]:
    """The mean and the half-width of its 95% t-interval, which one value does not have."""
    if len(values) < 2:
        return float(np.mean(values)), math.nan
    return float(np.mean(values)), float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))


def grouped(rows: Iterable[Row], *keys: str) -> dict[Any, list[Row]]:
    """By one key's value, or by a tuple of several."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(operator.itemgetter(*keys)(row), []).append(row)
    return groups


def values(rows: Iterable[Row], measure: str) -> Array:
    return np.array([row.get(measure, math.nan) for row in rows])


def _mean_cell(rows: list[Row], measure: str) -> str:
    found = values(rows, measure)
    scored = found[np.isfinite(found)]
    if not len(scored) or (measure == "seg_ddr" and rows[0]["method"] == "unprocessed"):
        return "–"
    missing = f" ({len(scored)} of {len(found)})" if len(scored) < len(found) else ""
    if measure == "word_errors":
        return f"{100 * scored.sum() / np.nansum(values(rows, 'words')):.1f}{missing}"
    return f"{scored.mean():.{3 if measure == 'stoi' else 2}f}{missing}"


def _means(title: str, groups: dict[str, list[Row]], label: str) -> Table:
    everything = [row for group in groups.values() for row in group]
    shown = [measure for measure in MEASURES if np.isfinite(values(everything, measure)).any()]
    lines = [
        [name, method, *(_mean_cell(own, measure) for measure in shown)]
        for name, group in groups.items()
        for method, own in grouped(group, "method").items()
    ]
    return Table(title, [label, "Method", *(MEASURES[measure] for measure in shown)], lines)


def _by_number(rows: list[Row], key: str) -> dict[str, list[Row]]:
    return {f"{value:g}": group for value, group in sorted(grouped(rows, key).items())}


def _size(rows: list[Row]) -> str:
    once = [row for row in rows if row["method"] == rows[0]["method"]]
    words = int(np.nansum(values(once, "words")))
    size = f"{len(once)} {'turns' if 'turn' in rows[0] else 'cases'}"
    return f"{size}, {words} words" if words else size


def _verdict(level: list[Row], measure: str, method: str, relation: str, rival: str) -> str:
    by_method = grouped(level, "method")
    mean, half = interval(values(by_method[method], measure) - values(by_method[rival], measure))
    held = mean - half > 0 if relation == "above" else abs(mean) + half < NEAR_DB
    failed = mean + half < 0 if relation == "above" else abs(mean) - half > NEAR_DB
    verdict = "held" if held else "did not hold" if failed else "undecided"
    return f"{mean:+.2f} ± {half:.2f}, {verdict}"


def claims(title: str, rows: list[Row]) -> Table:
    """Paired differences in dB, with 95% t-intervals over the scenes."""
    levels, present = dict(sorted(grouped(rows, "rmnr").items())), set(grouped(rows, "method"))
    lines = [
        [
            claim,
            rival,
            *(_verdict(own, measure, method, relation, rival) for own in levels.values()),
        ]
        for claim, measure, method, relation, rivals in CLAIMS
        for rival in rivals
        if rival != method and {method, rival} <= present
    ]
    return Table(title, ["Claim", "Against", *(f"RMNR {level:g} dB" for level in levels)], lines)


def summarise(rows: list[Row]) -> list[Table]:
    """Means for every study, and the claims for the first.

    Studies that are named ``SET/CONDITION``, or ``SET/CONDITION/PART``, share their set's table.
    """
    result = []
    names = (dict(zip(("set", "condition"), r["study"].split("/"), strict=False)) for r in rows)
    named = [*map(dict.__or__, rows, names)]
    for position, (name, own) in enumerate(grouped(named, "set").items()):
        title = f"{name}: means of {_size(own)}"
        if all("condition" in row for row in own):
            result.append(_means(title, {"all": own, **grouped(own, "condition")}, "Condition"))
            continue
        result.append(_means(title, _by_number(own, "rmnr"), "RMNR"))
        if len(grouped(own, "talkers")) > 1:
            by_talkers = _by_number(own, "talkers")
            result.append(_means(f"{name}: by number of talkers", by_talkers, "Talkers"))
        segmental = np.isfinite(values(own, "seg_dir_gain")).any()
        has_claims = position == 0 and segmental
        if has_claims and (table := claims(f"{name}: the paper's claims", own)).rows:
            result.append(table)
    return result
