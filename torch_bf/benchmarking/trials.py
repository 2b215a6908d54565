"""What users run, from end to end on one device, for the doctor: each gives a gain in SI-SDR."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bf import metrics
from torch_bf.corpus.enhance import enhance_files
from torch_bf.enhancer import Enhancer
from torch_bf.evaluation import demo
from torch_bf.files.recording import Recording
from torch_bf.files.writing import write_audio
from torch_bf.separation.tracks import separate
from torch_bf.simulation import rooms, scenes

RATE, SECONDS = 16000, 10


class Trials:
    """On the demo's conversation."""

    def __init__(self, channels: int) -> None:
        array = f"circle:{min(8, max(2, channels))}:0.1"
        room = rooms.modelled_room(np.random.default_rng(0), array, 0.3, 2, RATE)
        scene = scenes.make_scene(demo.MEETING, 0, room)
        self.mixture = torch.from_numpy(scene.mix(5.0)["mixture"])[:, : SECONDS * RATE]
        self.voices = torch.from_numpy(scene.voices).float()[:, : SECONDS * RATE]

    def _gain(self, output: Tensor, target: Tensor) -> Tensor:
        samples = output.shape[-1]
        target, heard = target[..., :samples], self.mixture[0, :samples]
        after, before = metrics.si_sdr(output.cpu(), target), metrics.si_sdr(heard, target)
        return (after - before).mean()

    def _corpus(self, preset: str, device: torch.device) -> Tensor:
        """Two files in a batch, and a longer one in chunks."""
        with tempfile.TemporaryDirectory() as folder:
            for seconds in (4, 5, SECONDS):
                x = self.mixture[:, : seconds * RATE].numpy()
                write_audio(Path(folder, f"in/{seconds}.wav"), [x], RATE, x.shape)
            options: Any = {"reference_channel": 0, "device": device, "chunk_seconds": 6}
            results = enhance_files(f"{folder}/in", f"{folder}/out", preset=preset, **options)
            if failed := [result.cause for result in results if result.status != "done"]:
                raise ValueError(failed[0])
            outputs = [torch.from_numpy(Recording(Path(r.output)).read()[0]) for r in results]
        return torch.stack([self._gain(y, self.voices.sum(0)) for y in outputs]).min()

    def _training_step(self, device: torch.device) -> Tensor:
        enhancer = Enhancer.from_preset("live", RATE, reference_channel=0).to(device)
        output = enhancer.requires_grad_()(self.mixture[:, : 4 * RATE].to(device))
        (gain := self._gain(output, self.voices.sum(0))).backward()
        if not all(p.grad is not None and p.grad.isfinite().all() for p in enhancer.parameters()):
            raise ValueError("a gradient is missing or not finite")
        return gain.detach()

    def _meeting(self, device: torch.device) -> Tensor:
        return self._gain(separate(self.mixture.to(device), RATE, 2)[0], self.voices)

    def on(self, device: torch.device) -> dict[str, Callable[[], Tensor]]:
        return {
            "offline, 19 s of files": lambda: self._corpus("offline", device),
            "live, 19 s of files": lambda: self._corpus("live", device),
            "a training step of live's network, 4 s": lambda: self._training_step(device),
            "separate, 10 s": lambda: self._meeting(device),
        }
