"""An evaluation as one HTML file that needs no other."""

import base64
import io
import math
from typing import Any

import jinja2
from matplotlib.figure import Figure

from torch_bf.evaluation import figures, tables
from torch_bf.evaluation.examples import REFERENCE, Example


def fill(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torch_bf.evaluation"), autoescape=True
    )
    return environment.get_template(template).render(**values)


def image(figure: Figure, kind: str = "png") -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=90)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _bars(rows: list[tables.Row]) -> Figure:
    levels = sorted(
        tables.grouped((r for r in rows if r["method"] != "unprocessed"), "rmnr").items()
    )
    return figures.bars(
        {
            f"{tables.MEASURES[measure]} (dB)": {
                f"RMNR {rmnr:g} dB": {
                    m: tables.values(r, measure) for m, r in tables.grouped(own, "method").items()
                }
                for rmnr, own in levels
            }
            for measure in ("seg_dir_gain", "seg_ddr")
        }
    )


def render(rows: list[tables.Row], examples: list[Example]) -> str:
    segmental = [row for row in rows if math.isfinite(row.get("seg_dir_gain", math.nan))]
    studies = tables.grouped(segmental, "study").items()
    shown = {example.rmnr: example for example in reversed(examples)}
    return fill(
        "report.html",
        charts={
            name: image(_bars(own))
            for name, own in studies
            if len(tables.grouped(own, "method")) > 1
        },
        tables=tables.summarise(rows),
        directivity=image(figures.directivity()),
        examples=[
            (
                e,
                image(
                    figures.spectrograms({REFERENCE: e.desired, **e.outputs}, e.sample_rate, 3),
                    "jpeg",
                ),
            )
            for _, e in sorted(shown.items())
        ],
    )
