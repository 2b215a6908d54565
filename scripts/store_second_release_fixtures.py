"""Write ``tests/fixtures/v2``: what commit 7caa35d added to the stored formats, and its outputs.

Run it from an empty folder, with that commit's package first on the path and this repository
after it, as for ``store_released_fixtures.py``.
"""

import json
from pathlib import Path

import soundfile
import torch

import torch_bf
from torch_bf import Enhancer


def store(calls) -> None:
    torch.manual_seed(0)
    outputs = {}
    for name, ahead in (("offline", 4), ("live", 0)):
        network = torch_bf.PostFilterNetwork(4, 4, ahead)
        enhancer = Enhancer.from_preset(name, reference_channel=1, network=network, strength=0.8)
        enhancer.save(f"{name}.safetensors")
        outputs |= calls.chain_outputs(name, enhancer)
    calls.own_chain().save("own.safetensors")
    torch.save(outputs | calls.own_outputs(calls.own_chain()), "outputs.pt")

    Path("corpus").mkdir()
    soundfile.write("corpus/a.wav", calls.waveform(0, 4800, 2).T, 16000)
    Path("a.rttm").write_text("SPEAKER a 1 0.05 0.2 <NA> <NA> ann <NA> <NA>\n")
    torch_bf.enhance_files("corpus", "tuned", preset="tuned")
    torch_bf.enhance_files("corpus", "saved", model="offline.safetensors")
    torch_bf.enhance_files("corpus", "meeting", rttm="a.rttm")
    cuts = Path("meeting/cuts.jsonl").read_text()
    assert str(Path.cwd()) in cuts, "its absolute paths are kept, so run this in a neutral folder"
    # Git keeps no modification times, and the journal's keys hold them.
    times = {str(path): path.stat().st_mtime_ns for path in Path().rglob("*.wav")}
    Path("times.json").write_text(json.dumps(times))


if __name__ == "__main__":
    from tests.released import second_calls

    store(second_calls)
