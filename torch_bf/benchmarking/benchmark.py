"""``torch-bf benchmark``: every contest on every device that Lightning finds, and the sweeps."""

import contextlib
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
from torch_bf.benchmarking.timing import hardware
from torch_bf.evaluation.tables import Row, Table, grouped
from torch_bf.files.ownership import claimed

FORMAT_VERSION = 1
METHOD_MODES = ("forward", "backward", "masked", "waveforms", "live")
MODES = (*METHOD_MODES, *pipelines.MODES, *batches.MODES)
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
            if not set(getattr(self, name)) <= set(known):
                raise ValueError(
                    f"{name} must be among {', '.join(known)}, found {list(getattr(self, name))}"
                )
        numbers = [*self.microphones, self.batch, self.seconds, self.repeats]
        numbers += [value for values in self.sweeps.values() for value in values]
        if not self.microphones or min(numbers) < 1:
            raise ValueError(
                "microphones, batch, seconds, repeats and sweeps must be at least 1, "
                f"found {numbers}"
            )


@contextlib.contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _measure(
    config: BenchmarkConfig, device: torch.device, method: str, mode: str, value: Any
) -> list[Row]:
    size, threads = (
        Size(config.microphones[0], config.batch, config.seconds),
        torch.get_num_threads(),
    )
    if mode == "threads":
        threads = int(value)
    else:
        changes: Any = (
            {mode: value if mode == "seconds" else int(value)}
            if mode in SWEEPS
            else {"microphones": value}
        )
        size = size._replace(**changes)
    threads = 1 if mode in HOP_MODES else threads
    if mode in pipelines.MODES:
        size = size._replace(batch=1)
    contest: Any
    if mode in pipelines.MODES:
        contest = pipelines.Pipelines(size, device)
    else:
        contest = (
            batches.Batches(size, device)
            if mode in batches.MODES
            else Contest(method, size, device)
        )
    with _threads(threads):
        rows = contest.own() if mode in SWEEPS else getattr(contest, mode)()
        if rows and mode not in HOP_MODES:
            rows = timing.race(rows, device, config.repeats)
    facts = {
        "device": device.type,
        "mode": mode,
        "method": method,
        **size._asdict(),
        "threads": threads,
    }
    return [{**facts, "input_bytes": contest.x.nbytes, **row} for row in rows]


def _race_table(mode: str, rows: list[Row]) -> Table:
    header = ["Device", "Method", "Mics", "Contestant", "Audio s", "Median ms"]
    header += ["Lower quartile", "Upper quartile", "Audio s/s"]
    lines = [
        [
            *(str(row[key]) for key in ("device", "method", "microphones", "contestant")),
            *(f"{n:.4g}" for n in (row["audio_seconds"], row["median_ms"], *row["quartiles_ms"])),
            f"{row['throughput']:.4g}",
            f"{row['p99_ms']:.3g}" if mode in HOP_MODES else f"{row['ratio']:.3g}",
            "–"
            if row.get("peak_bytes") is None
            else f"{row['peak_bytes'] / row['input_bytes']:.1f}",
        ]
        for row in rows
    ]
    return Table(
        mode,
        [
            *header,
            "99th percentile ms" if mode in HOP_MODES else "Time / ours",
            "Peak memory / input",
        ],
        lines,
    )


def _sweep_table(mode: str, rows: list[Row]) -> Table:
    lines, values = [], list(grouped(rows, mode))
    for device, on_device in grouped(rows, "device").items():
        for method, own in grouped(on_device, "method").items():
            cells = [
                f"{r['median_ms']:.3g} ms, {(r['peak_bytes'] or 0) / 2**20:.0f} MiB" for r in own
            ]
            slope = (
                np.polyfit(np.log(values), np.log([r["median_ms"] for r in own]), 1)[0]
                if len(own) > 1
                else np.nan
            )
            paper = [f"O({PAPER_GROWTH[method]})" if method in PAPER_GROWTH else "–"] * (
                mode == "microphones"
            )
            lines.append([device, method, *cells, f"{slope:.2f}", *paper])
    header = ["Device", "Method", *(f"{value:g}" for value in values), "Fitted exponent"]
    return Table(f"sweep of {mode}", header + ["The paper"] * (mode == "microphones"), lines)


def _plot(mode: str, rows: list[Row], path: Path) -> None:
    figure = Figure(
        figsize=(13, 4 if mode in SWEEPS else 1.5 + 0.2 * len(rows)), layout="constrained"
    )
    measures = {"throughput": "Seconds of audio per second", "real_time_factor": "Real-time factor"}
    measures |= {} if mode in HOP_MODES else {"peak_bytes": "Peak memory (bytes)"}
    axes = figure.subplots(1, len(measures), sharey=mode not in SWEEPS)
    for axis, (key, label) in zip(axes, measures.items(), strict=True):
        if mode not in SWEEPS:
            names = [
                f"{r['device']} {r['method']} M={r['microphones']} {r['contestant']}" for r in rows
            ]
            axis.barh(names[::-1], [row[key] or np.nan for row in rows[::-1]], log=True)
            axis.set_xlabel(label)
            continue
        for name, own in grouped(
            [r | {"line": f"{r['device']} {r['method']}"} for r in rows], "line"
        ).items():
            axis.loglog(
                [row[mode] for row in own], [row[key] or np.nan for row in own], "o-", label=name
            )
        ticks = list(grouped(rows, mode))
        axis.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axis.set_xticks([], minor=True)
        axis.set(xlabel=mode, ylabel=label)
        axis.legend()
    figure.suptitle(f"{mode}: " + ", ".join(f"{key} {value}" for key, value in hardware().items()))
    figure.savefig(path)


def run(config: BenchmarkConfig, folder: Path) -> str:
    """Write ``benchmark.json``, ``benchmark.md`` and a plot per mode, and return the tables."""
    seed_everything(0, verbose=False)
    present = DEVICES if CUDAAccelerator.is_available() else ("cpu",)
    if not set(accelerators := config.devices or present) <= set(present):
        raise ValueError("devices names cuda, and torch finds no GPU; --devices cpu needs none")
    variations: dict[str, Any] = {
        **dict.fromkeys(config.modes, config.microphones),
        **config.sweeps,
    }
    plan = [
        (Fabric(accelerator=accelerator, devices=1).device, method, mode, value)
        for accelerator in accelerators
        for mode, values in variations.items()
        for method in (config.methods if mode in (*METHOD_MODES, *SWEEPS) else ["presets"])
        for value in values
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
    text = [", ".join(f"{key}: {value}" for key, value in hardware().items()) + "\n"]
    for mode, own in grouped(rows, "mode").items():
        text.append((_sweep_table if mode in SWEEPS else _race_table)(mode, own).markdown())
        most = max(row["audio_seconds"] for row in own)
        shorter = {row["contestant"]: None for row in own if row["audio_seconds"] < most}
        if shorter and mode not in (*SWEEPS, *HOP_MODES):
            text.append(
                f"These ran on less audio, and are rated per second: {', '.join(shorter)}.\n"
            )
        _plot(mode, own, folder / f"{mode}.png")
    results = {"format_version": FORMAT_VERSION, "hardware": hardware(), "rows": rows}
    (folder / "benchmark.json").write_text(json.dumps(results, indent=1))
    (folder / "benchmark.md").write_text("\n".join(text), encoding="utf-8")
    return "\n".join(text)
