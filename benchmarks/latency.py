"""The paper's settings and ``fit causal`` at each latency.

``python -m benchmarks.latency DATA OUT``. The pairs are those of ``benchmarks/tuning.py``.
"""

import contextlib
import io
import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure

from benchmarks.tuning import pairs
from torch_bf import Enhancer, metrics
from torch_bf.cli import main

LATENCIES_MS, RATE = (4, 8, 20, 64), 16000


@torch.no_grad()
def score(enhance, test):
    return float(torch.stack([metrics.si_sdr(enhance(x), target) for x, target in test]).mean())


def scores_at(milliseconds, out, test):
    run = out / f"{milliseconds}ms"
    line = f"fit causal --pairs {out / 'train'} --latency-ms {milliseconds} -o {run}".split()
    with contextlib.redirect_stdout(io.StringIO()):
        assert main([*line, "--trainer.enable_progress_bar=false"]) == 0
    latency = milliseconds * RATE // 1000
    paper = Enhancer.from_preset("paper", RATE, reference_channel=0, latency=latency)
    learned = Enhancer.load(run / "enhancer.safetensors")
    return score(lambda x: paper(x, "online"), test), score(learned, test)


if __name__ == "__main__":
    data, out = map(Path, sys.argv[1:3])
    list(pairs(data, out / "train", 24, (0, 0.6)))
    test, rows = list(pairs(data, out / "test", 12, (0.6, 1))), []
    print(f"The input has {(before := score(lambda x: x[0], test)):.2f} dB.")
    for milliseconds in LATENCIES_MS:
        rows.append(scores_at(milliseconds, out, test))
        print(f"| {milliseconds} | {rows[-1][0]:.2f} | {rows[-1][1]:.2f} |", flush=True)
    axis = (figure := Figure(figsize=(5, 3), layout="constrained")).subplots()
    axis.semilogx(LATENCIES_MS, rows, "o-", label=["The paper's settings", "fit causal"])
    axis.axhline(before, color="grey", linestyle=":", label="The input")
    axis.set_xticks(LATENCIES_MS, [*map(str, LATENCIES_MS)])
    axis.set(xlabel="Latency (ms)", ylabel="SI-SDR (dB)")
    axis.minorticks_off()
    axis.legend()
    figure.savefig(out / "latency.png", dpi=90)
