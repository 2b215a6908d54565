"""A MUSHRA listening test as a static page, and the statistics of its ratings."""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

from torch_bf.evaluation import report, tables
from torch_bf.evaluation.examples import REFERENCE, read_examples
from torch_bf.evaluation.methods import UNPROCESSED
from torch_bf.files.arrays import Array
from torch_bf.files.limits import check_version
from torch_bf.files.text import read_text

FORMAT_VERSION = 1
# ITU-R BS.1534 screens out listeners who rate the hidden reference under 90 in over 15% of trials.
SCREEN_SCORE, SCREEN_SHARE = 90, 0.15
RATING_FIELDS: dict[str, type] = {"trial": str, "rmnr": float, "condition": str, "score": float}


def build(results: Path, page: Path, methods: list[str] | None = None) -> None:
    """As in the paper, the desired signal is the hidden reference and the input is the anchor."""
    trials = []
    for example in read_examples(results):
        if unknown := set(methods or ()) - set(example.outputs):
            raise ValueError(
                f"{results} has no method {sorted(unknown)}; it has {list(example.outputs)}"
            )
        wanted = (*methods, UNPROCESSED) if methods else example.outputs
        rated = {method: audio for method, audio in example.outputs.items() if method in wanted}
        audio = list(example._replace(outputs=rated).encoded().items())
        trials.append({"name": example.name, "rmnr": example.rmnr, "audio": audio})
    page.write_text(report.fill("mushra.html", trials=trials, version=FORMAT_VERSION), "utf-8")


def _read_ratings(path: Path) -> list[tables.Row]:
    try:
        saved = json.loads(read_text(path))
        check_version("it", saved["format_version"], FORMAT_VERSION)
        rows = [{n: kind(r[n]) for n, kind in RATING_FIELDS.items()} for r in saved["ratings"]]
        rows = [row | {"listener": str(saved["listener"])} for row in rows]
        if bad := [row["score"] for row in rows if not 0 <= row["score"] <= 100]:
            raise ValueError(f"scores lie between 0 and 100, found {bad[0]}")
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a file of ratings: {error!r}") from error
    return rows


def _p_value(gaps: Array) -> float:
    """The t-test has none for gaps that are all equal."""
    return stats.ttest_1samp(gaps, 0).pvalue if np.ptp(gaps) > 1e-9 else float(abs(gaps[0]) < 1e-9)


def _level_tables(rmnr: float, rows: list[tables.Row]) -> Iterator[tables.Table]:
    """The listener is the unit: each one's scores are averaged over the trials first."""
    means = defaultdict[str, dict[str, float]](dict)
    for (condition, who), own in sorted(tables.grouped(rows, "condition", "listener").items()):
        means[condition][who] = tables.values(own, "score").mean()
    shown = {c: "{:.1f} ± {:.1f}".format(*tables.interval([*m.values()])) for c, m in means.items()}
    lines = [[condition, str(len(own)), shown[condition]] for condition, own in means.items()]
    header = ["Condition", "Listeners", "Mean, 95% interval"]
    yield tables.Table(f"RMNR {rmnr:g} dB: scores", header, lines)
    tests, lines, holm = [], [], 0.0
    for (first, one), (second, other) in itertools.combinations(means.items(), 2):
        if len(gaps := np.array([one[who] - other[who] for who in other if who in one])) > 1:
            difference = "{:+.1f} ± {:.1f}".format(*tables.interval(gaps))
            tests.append((_p_value(gaps), f"{first} − {second}", difference))
    for rank, (p, pair, difference) in enumerate(sorted(tests)):
        holm = max(holm, min(1, p * (len(tests) - rank)))
        lines.append([pair, difference, f"{p:.3g}", f"{holm:.3g}"])
    header = ["Pair", "Difference", "p", "p, Holm"]
    yield tables.Table(f"RMNR {rmnr:g} dB: paired t-tests", header, lines)


def analyse(paths: list[Path]) -> str:
    rows, seen = [], dict[tuple[str, ...], Path]()
    for path in paths:
        for row in _read_ratings(path):
            key = (row["listener"], row["trial"], row["condition"])
            if key in seen:
                raise ValueError(
                    f"{path} and {seen[key]} both hold listener {key[0]!r} on trial {key[1]}"
                )
            seen[key] = path
            rows.append(row)
    if not rows:
        raise ValueError(f"found no ratings in {', '.join(map(str, paths))}")
    levels = sorted(tables.grouped(rows, "rmnr").items())
    parts = [table.markdown() for rmnr, own in levels for table in _level_tables(rmnr, own)]
    hidden = (row for row in rows if row["condition"] == REFERENCE)
    for who, own in tables.grouped(hidden, "listener").items():
        if (tables.values(own, "score") < SCREEN_SCORE).mean() > SCREEN_SHARE:
            note = f"Listener {who!r} often missed the hidden reference, and is included above."
            parts.append(note)
    return "\n".join(parts)
