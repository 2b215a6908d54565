"""Peak memory of forward plus backward on the CPU, over the input's size, at batch 4 × 10 s."""

import torch

from torch_bf.benchmarking import timing
from torch_bf.benchmarking.contests import EAGER, Contest, Size

if __name__ == "__main__":
    print("| Method | 5 | 8 | 16 |\n|---|---|---|---|")
    for method in EAGER:
        ratios = []
        for microphones in (5, 8, 16):
            contest = Contest(method, Size(microphones, 4, 10.0), torch.device("cpu"))
            step = contest.backward()["numba"].run
            step()
            ratios.append(timing.with_peak_memory(step, contest.device)[1] / contest.x.nbytes)
        print(f"| {method} |", *(f"{ratio:.1f} |" for ratio in ratios), flush=True)
