"""An exported hop of ``live`` beside PyTorch's, on one core: ``python -m benchmarks.exported``"""

import tempfile
import time
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import torch

from torch_bf import Enhancer
from torch_bf.export.hop import export

RATE, HOP, ROUNDS, HOPS = 16000, 160, 20, 50


def compare(channels, path):
    enhancer = Enhancer.from_preset("live", RATE, reference_channel=0)
    state = np.zeros(export(enhancer, channels, path)["state_size"], np.float32)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session, stream = onnxruntime.InferenceSession(path, options), enhancer.stream()

    def graph(hop):
        nonlocal state
        enhanced, state = session.run(None, {"samples": hop.numpy(), "state": state})
        return torch.from_numpy(enhanced)

    bursts = torch.randn(ROUNDS * HOPS * HOP) * (torch.arange(ROUNDS * HOPS * HOP) % 9000 > 5000)
    waveform = 0.01 * torch.randn(channels, len(bursts)) + 0.1 * bursts
    seconds, outputs = ([], []), ([], [])
    for part in waveform.split(HOPS * HOP, -1):
        hops = [hop.contiguous() for hop in part.split(HOP, -1)]
        for run, times, found in zip((graph, stream.push), seconds, outputs, strict=True):
            start = time.perf_counter()
            found += map(run, hops)
            times.append((time.perf_counter() - start) / HOPS)
    exported, streamed = (1e3 * np.median(times) for times in seconds)
    found, expected = torch.cat(outputs[0])[HOP:], torch.cat(outputs[1])
    print(
        f"| {channels} | {len(onnx.load(path).graph.node)} | {exported:.2f} | {streamed:.2f} | "
        f"{exported / streamed:.1f} | {(found - expected).norm() / expected.norm():.0e} |"
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    print(
        "| Microphones | Nodes | ONNX, ms | PyTorch, ms | Ratio | Difference |\n" + "|---" * 6 + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        for channels in (4, 8):
            compare(channels, Path(folder, "live.onnx"))
