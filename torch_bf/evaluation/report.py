"""An evaluation as one HTML file that needs no other."""

import base64
import io
import math
from collections import defaultdict
from typing import Any

import jinja2
from matplotlib.figure import Figure

from torch_bf.evaluation import figures, tables
from torch_bf.evaluation.examples import REFERENCE, Example


def fill(template: str, **values: Any) -> str:
    loader = jinja2.PackageLoader("torch_bf.evaluation")
    environment = jinja2.Environment(loader=loader, autoescape=True)
    return environment.get_template(template).render(**values)


def image(figure: Figure, kind: str = "png") -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=90)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _bars(rows: list[tables.Row]) -> Figure:
    panels = defaultdict[str, Any](lambda: defaultdict(dict))
    enhanced = sorted((r for r in rows if r["method"] != "unprocessed"), key=lambda r: r["rmnr"])
    for (rmnr, method), own in tables.grouped(enhanced, "rmnr", "method").items():
        for measure in ("seg_dir_gain", "seg_ddr"):
            levels = panels[f"{tables.MEASURES[measure]} (dB)"]
            levels[f"RMNR {rmnr:g} dB"][method] = tables.values(own, measure)
    return figures.bars(panels)


def _spectrograms(example: Example) -> str:
    signals = {REFERENCE: example.desired, **example.outputs}
    return image(figures.spectrograms(signals, example.sample_rate, 3), "jpeg")


def render(rows: list[tables.Row], examples: list[Example]) -> str:
    segmental = [row for row in rows if math.isfinite(row.get("seg_dir_gain", math.nan))]
    studies = tables.grouped(segmental, "study").items()
    compared = {name: own for name, own in studies if len(tables.grouped(own, "method")) > 1}
    shown = {example.rmnr: example for example in reversed(examples)}
    return fill(
        "report.html",
        charts={name: image(_bars(own)) for name, own in compared.items()},
        tables=tables.summarise(rows),
        directivity=image(figures.directivity()),
        examples=[(example, _spectrograms(example)) for _, example in sorted(shown.items())],
    )
