"""``torch-bf benchmark``: every contest on every device that Lightning finds, and the sweeps."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning_fabric import Fabric, seed_everything
from lightning_fabric.accelerators import CUDAAccelerator
from matplotlib.figure import Figure
from tqdm import tqdm

from torch_bf.benchmarking import batches, pipelines, timing
from torch_bf.benchmarking.contests import REFERENCES, Contest, Size
from torch_bf.evaluation.tables import Row, Table, grouped, values
from torch_bf.files.limits import check_among
from torch_bf.files.ownership import claimed
from torch_bf.pipeline.transfers import torch_threads

FORMAT_VERSION = 1
METHOD_MODES = ("forward", "backward", "masked", "waveforms", "live")
# The modes that take no method, with the classes that hold their contests.
WHOLE: dict[str, Any] = dict.fromkeys(pipelines.MODES, pipelines.Pipelines)
WHOLE |= dict.fromkeys(batches.MODES, batches.Batches)
MODES = (*METHOD_MODES, *WHOLE)
DEVICES = ("cpu", "cuda")
HOP_MODES = ("live", "hop")
SWEEPS = (*Size._fields, "threads")
PAPER_GROWTH = {"mod-pmwf": "M²", "gev-mvdr": "M²", "ur-mwf": "M²", "isce": "M²", "imce": "NM²"}


@dataclass(frozen=True)
class BenchmarkConfig:
    """What to measure.

    Attributes:
        methods: As ``torch-bf enhance --method`` names them.
        modes: forward; backward (with the forward); masked (both, from a mask); waveforms; live.
            And, for one recording and whatever the methods: offline (with WPE, against nara_wpe);
            noise (estimated against known); meeting (against nara_wpe); hop (the live preset).
            And, for a batch: wpe and cacgmm (against gss); front_end (MaskBasedBeamformer against
            torchaudio); offline_batch.
        devices: Of cpu and cuda. By default, those that are present.
        microphones: Channel counts.
        batch: Items per call.
        seconds: Length of an item.
        repeats: Timed rounds.
        sweeps: Values of microphones, batch, seconds or threads, each varied on its own.
    """

    methods: tuple[str, ...] = tuple(REFERENCES)
    modes: tuple[str, ...] = METHOD_MODES
    devices: tuple[str, ...] = ()
    microphones: tuple[int, ...] = (5, 8)
    batch: int = 4
    seconds: float = 10.0
    repeats: int = 9
    sweeps: dict[str, list[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        choices = {"methods": REFERENCES, "modes": MODES, "devices": DEVICES, "sweeps": SWEEPS}
        for name, known in choices.items():
            check_among(name, getattr(self, name), known)
        numbers = [*self.microphones, self.batch, self.seconds, self.repeats]
        numbers += [value for own in self.sweeps.values() for value in own]
        if not self.microphones or min(numbers) < 1:
            raise ValueError(
                "microphones, batch, seconds, repeats and sweeps must be at least 1, "
                f"found {numbers}"
            )


def _measure(
    config: BenchmarkConfig, device: torch.device, method: str, mode: str, value: Any
) -> list[Row]:
    """``value`` is of what a sweep varies, and else the count of microphones."""
    varied = mode if mode in SWEEPS else "microphones"
    facts: Row = {"microphones": config.microphones[0], "seconds": config.seconds}
    facts["batch"] = 1 if mode in pipelines.MODES else config.batch
    facts["threads"] = 1 if mode in HOP_MODES else torch.get_num_threads()
    facts[varied] = value if varied == "seconds" else int(value)
    size = Size(*(facts[name] for name in Size._fields))
    contest: Any = WHOLE[mode](size, device) if mode in WHOLE else Contest(method, size, device)
    with torch_threads(facts["threads"]):
        rows = contest.own() if mode in SWEEPS else getattr(contest, mode)()
        if rows and mode not in HOP_MODES:
            rows = timing.race(rows, device, config.repeats)
    facts |= {"device": device.type, "mode": mode, "method": method}
    return [{**facts, "input_bytes": contest.x.nbytes, **row} for row in rows]


def _race_table(mode: str, rows: list[Row]) -> Table:
    compared = ("p99_ms", "99th percentile ms") if mode in HOP_MODES else ("ratio", "Time / ours")
    header = ["Device", "Method", "Mics", "Contestant", "Audio s", "Median ms", "Lower quartile"]
    header += ["Upper quartile", "Audio s/s", compared[1], "Peak memory / input"]

    def cells(row: Row) -> Iterator[str]:
        yield from (str(row[key]) for key in ("device", "method", "microphones", "contestant"))
        numbers = row["audio_seconds"], row["median_ms"], *row["quartiles_ms"], row["throughput"]
        yield from (f"{number:.4g}" for number in numbers)
        yield f"{row[compared[0]]:.3g}"
        yield "–" if (peak := row.get("peak_bytes")) is None else f"{peak / row['input_bytes']:.1f}"

    return Table(mode, header, [[*cells(row)] for row in rows])


def _sweep_table(mode: str, rows: list[Row]) -> Table:
    lines, sizes, has_paper = [], list(grouped(rows, mode)), mode == "microphones"
    for (device, method), own in grouped(rows, "device", "method").items():
        cells = [f"{r['median_ms']:.3g} ms, {(r['peak_bytes'] or 0) / 2**20:.0f} MiB" for r in own]
        times = np.log(values(own, "median_ms"))
        slope = np.polyfit(np.log(sizes), times, 1)[0] if own[1:] else np.nan
        paper = f"O({PAPER_GROWTH[method]})" if method in PAPER_GROWTH else "–"
        lines.append([device, method, *cells, f"{slope:.2f}", *[paper] * has_paper])
    header = ["Device", "Method", *(f"{size:g}" for size in sizes), "Fitted exponent"]
    return Table(f"sweep of {mode}", header + ["The paper"] * has_paper, lines)


def _plot(mode: str, rows: list[Row], path: Path) -> None:
    height = 4 if mode in SWEEPS else 1.5 + 0.2 * len(rows)
    figure = Figure(figsize=(13, height), layout="constrained")
    measures = {"throughput": "Seconds of audio per second", "real_time_factor": "Real-time factor"}
    measures |= {} if mode in HOP_MODES else {"peak_bytes": "Peak memory (bytes)"}
    axes = figure.subplots(1, len(measures), sharey=mode not in SWEEPS)
    for axis, (key, label) in zip(axes, measures.items(), strict=True):
        if mode not in SWEEPS:
            names = ["{device} {method} M={microphones} {contestant}".format(**r) for r in rows]
            axis.barh(names[::-1], [row[key] or np.nan for row in rows[::-1]], log=True)
            axis.set_xlabel(label)
            continue
        for line, own in grouped(rows, "device", "method").items():
            measured = [row[key] or np.nan for row in own]
            axis.loglog(values(own, mode), measured, "o-", label=" ".join(line))
        ticks = list(grouped(rows, mode))
        axis.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axis.set_xticks([], minor=True)
        axis.set(xlabel=mode, ylabel=label)
        axis.legend()
    figure.suptitle(f"{mode}: {timing.hardware_line()}")
    figure.savefig(path)


def run(config: BenchmarkConfig, folder: Path) -> str:
    """Write ``benchmark.json``, ``benchmark.md`` and a plot per mode, and return the tables."""
    seed_everything(0, verbose=False)
    present = DEVICES if CUDAAccelerator.is_available() else ("cpu",)
    if not set(accelerators := config.devices or present) <= set(present):
        raise ValueError("devices names cuda, and torch finds no GPU; --devices cpu needs none")
    variations: dict[str, Any] = dict.fromkeys(config.modes, config.microphones) | config.sweeps
    plan = [
        (Fabric(accelerator=accelerator, devices=1).device, method, mode, value)
        for accelerator in accelerators
        for mode, own in variations.items()
        for method in (["presets"] if mode in WHOLE else config.methods)
        for value in own
    ]
    rows: list[Row] = []
    pictures = [f"{mode}.png" for mode in variations]
    with claimed(folder, "benchmark", ["benchmark.json", "benchmark.md", *pictures]):
        try:
            for step in tqdm(plan, unit="contest"):
                rows += _measure(config, *step)
        finally:  # A failure or an interruption keeps what was measured.
            tables = _write(rows, folder)
    return tables


def _write(rows: list[Row], folder: Path) -> str:
    text = [f"{timing.hardware_line()}\n"]
    for mode, own in grouped(rows, "mode").items():
        text.append((_sweep_table if mode in SWEEPS else _race_table)(mode, own).markdown())
        most = max(row["audio_seconds"] for row in own)
        shorter = {row["contestant"]: None for row in own if row["audio_seconds"] < most}
        if shorter and mode not in (*SWEEPS, *HOP_MODES):
            names = ", ".join(shorter)
            text.append(f"These ran on less audio, and are rated per second: {names}.\n")
        _plot(mode, own, folder / f"{mode}.png")
    results = {"format_version": FORMAT_VERSION, "hardware": timing.hardware(), "rows": rows}
    (folder / "benchmark.json").write_text(json.dumps(results, indent=1))
    (folder / "benchmark.md").write_text("\n".join(text), encoding="utf-8")
    return "\n".join(text)
