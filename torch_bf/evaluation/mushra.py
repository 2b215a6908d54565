"""A MUSHRA listening test as a static page, and the statistics of its ratings."""

import itertools
import json
from pathlib import Path

import numpy as np
from scipy import stats

from torch_bf.evaluation import report, tables
from torch_bf.evaluation.examples import REFERENCE, read_examples
from torch_bf.evaluation.methods import UNPROCESSED
from torch_bf.files.limits import check_version
from torch_bf.files.text import read_text

FORMAT_VERSION = 1
# ITU-R BS.1534 screens out listeners who rate the hidden reference under 90 in over 15% of trials.
SCREEN_SCORE, SCREEN_SHARE = 90, 0.15


def build(results: Path, page: Path, methods: list[str] | None = None) -> None:
    """As in the paper, the desired signal is the hidden reference and the input is the anchor."""
    trials = []
    for example in read_examples(results):
        if unknown := set(methods or ()) - set(example.outputs):
            raise ValueError(
                f"{results} has no method {sorted(unknown)}; it has {list(example.outputs)}"
            )
        rated = {
            m: s for m, s in example.outputs.items() if not methods or m in (*methods, UNPROCESSED)
        }
        audio = list(example._replace(outputs=rated).encoded().items())
        trials.append({"name": example.name, "rmnr": example.rmnr, "audio": audio})
    page.write_text(
        report.fill("mushra.html", trials=trials, version=FORMAT_VERSION), encoding="utf-8"
    )


def _read_ratings(path: Path) -> list[tables.Row]:
    try:
        saved = json.loads(read_text(path))
        check_version("it", saved["format_version"], FORMAT_VERSION)
        rows = [
            {
                "listener": str(saved["listener"]),
                "trial": r["trial"],
                "rmnr": float(r["rmnr"]),
                "condition": str(r["condition"]),
                "score": float(r["score"]),
            }
            for r in saved["ratings"]
        ]
        if bad := [row["score"] for row in rows if not 0 <= row["score"] <= 100]:
            raise ValueError(f"scores lie between 0 and 100, found {bad[0]}")
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a file of ratings: {error!r}") from error
    return rows


def _level_tables(rmnr: float, rows: list[tables.Row]) -> list[tables.Table]:
    """The listener is the unit: each one's scores are averaged over the trials first."""
    means = {
        condition: {
            who: tables.values(own, "score").mean()
            for who, own in tables.grouped(group, "listener").items()
        }
        for condition, group in sorted(tables.grouped(rows, "condition").items())
    }
    scores = [
        [c, str(len(m)), "{:.1f} ± {:.1f}".format(*tables.interval(list(m.values())))]
        for c, m in means.items()
    ]
    tests = []
    for first, second in itertools.combinations(means, 2):
        gaps = np.array(
            [
                means[first][who] - score
                for who, score in means[second].items()
                if who in means[first]
            ]
        )
        if len(gaps) > 1:
            p = (
                stats.ttest_1samp(gaps, 0).pvalue
                if np.ptp(gaps) > 1e-9
                else float(abs(gaps[0]) < 1e-9)
            )
            tests.append(
                (p, f"{first} − {second}", "{:+.1f} ± {:.1f}".format(*tables.interval(gaps)))
            )
    tests.sort()
    holm = np.maximum.accumulate(
        [min(1, test[0] * (len(tests) - rank)) for rank, test in enumerate(tests)]
    )
    lines = [
        [pair, gap, f"{p:.3g}", f"{adjusted:.3g}"]
        for (p, pair, gap), adjusted in zip(tests, holm, strict=True)
    ]
    return [
        tables.Table(
            f"RMNR {rmnr:g} dB: scores", ["Condition", "Listeners", "Mean, 95% interval"], scores
        ),
        tables.Table(
            f"RMNR {rmnr:g} dB: paired t-tests", ["Pair", "Difference", "p", "p, Holm"], lines
        ),
    ]


def analyse(paths: list[Path]) -> str:
    rows, seen = [], dict[tuple[str, ...], Path]()
    for path in paths:
        for row in _read_ratings(path):
            key = (row["listener"], str(row["trial"]), row["condition"])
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
    for listener, own in tables.grouped(
        (r for r in rows if r["condition"] == REFERENCE), "listener"
    ).items():
        if (tables.values(own, "score") < SCREEN_SCORE).mean() > SCREEN_SHARE:
            parts.append(
                f"Listener {listener!r} often missed the hidden reference, and is included above."
            )
    return "\n".join(parts)
