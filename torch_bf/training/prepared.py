"""Scenes after the fixed stages of a preset, computed once, to train the network after them."""

import functools
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from torch_bf.enhancer import Enhancer
from torch_bf.files.atomic import atomic_path
from torch_bf.presets.parts import shipped_network
from torch_bf.simulation.config import SceneConfig
from torch_bf.simulation.scenes import make_scene

logger = logging.getLogger("torch_bf")
FORMAT_VERSION = 1
# ``offline`` calls its network in two rounds. These take later ones, with a shipped one steering.
ROUNDS = {"second-round": ("offline", "live"), "either-round": ("offline", "offline")}
COLOUR_DB = 5.0
NARROW_SHARE, MUTED_SHARE = 0.05, 0.12


class _Tap(nn.Module):
    """Stands in for a network, and keeps what each of its calls was given."""

    def __init__(self, network: nn.Module | None) -> None:
        super().__init__()
        self.network, self.causal, self.seen = network, False, list[list[Tensor]]()

    def forward(self, y: Tensor, removed: Tensor, state: Any) -> tuple[Tensor, Any]:
        self.seen.append([y[0], y[0] + removed[0]])
        steers = self.network is not None and len(self.seen) == 1
        return self.network(y, removed, state) if steers else (y, state)  # type: ignore[misc]


@functools.cache
def _tapped(preset: str, rate: int) -> tuple[Enhancer, _Tap]:
    name, steering = ROUNDS.get(preset, (preset, None))
    tap = _Tap(shipped_network(steering) if steering else None)
    return Enhancer.from_preset(name, rate, reference_channel=0, network=tap), tap


class _Preparation(Dataset[Any]):
    def __init__(
        self, config: SceneConfig, presets: tuple[str, ...], form: tuple[int, int, bool]
    ) -> None:
        self.config, self.presets, self.form = config, presets, form

    def __len__(self) -> int:
        return self.config.count

    @torch.no_grad()
    def __getitem__(self, index: int) -> np.ndarray:
        """The target, then each preset's output and input, ``(signal, time, freq, 2)``."""
        config = self.config
        rmnr = np.random.default_rng([config.seed, 2, index]).choice(config.rmnr)
        signals = {n: torch.from_numpy(s) for n, s in make_scene(config, index).mix(rmnr).items()}
        seen = []
        for preset in self.presets:
            enhancer, tap = _tapped(preset, config.sample_rate)
            tap.seen.clear()
            enhancer(signals["mixture"], "online")
            # The last round gives the output, so it has two turns in three.
            last = preset == "second-round" or (preset == "either-round" and index % 3)
            seen += tap.seen[-1 if last else 0]
        target = enhancer.stft(signals["desired"][0])
        stacked = torch.stack([signal.mT for signal in (target, *seen)])
        return (torch.view_as_real(stacked) * 16).half().numpy()


def _unchanged(item: Any) -> Any:
    return item


def prepare(
    config: SceneConfig,
    presets: tuple[str, ...],
    form: tuple[int, int, bool],
    workers: int,
    folder: Path | None,
) -> list[Tensor]:
    """Each scene at one RMNR. With a folder, a run with the same scenes reads them from there."""
    key = repr((FORMAT_VERSION, config, presets, form))
    path = None if folder is None else folder / f"prepared-{config.seed}.pt"
    if path is not None and path.exists():
        stored = torch.load(path, mmap=True)
        if stored["key"] == key:
            return stored["scenes"]
        logger.warning("%s holds other scenes, and is made anew.", path)
    source = _Preparation(config, presets, form)
    loader = DataLoader(source, None, num_workers=workers, collate_fn=_unchanged)
    scenes = [torch.from_numpy(scene) for scene in tqdm(loader, "Preparing", mininterval=5)]
    if path is not None:
        with atomic_path(path) as partial:
            torch.save({"key": key, "scenes": scenes}, partial)
    return scenes


def _colour(bins: int) -> Tensor:
    """A random smooth response, now and then of telephone bandwidth."""
    place = torch.linspace(0, 1, bins).sqrt()
    curve = (torch.randn(4, 1) * (torch.arange(1, 5)[:, None] * math.pi * place).cos()).mean(0)
    narrow = torch.rand(()) < NARROW_SHARE
    return 10 ** (COLOUR_DB * curve / 10) * ((torch.arange(bins) <= bins // 2) | ~narrow)


def _with_a_mute(parts: Tensor) -> Tensor:
    """Now and then, digital silence at the start or in the middle, in place of the end."""
    frames, (chance, place, share) = parts.shape[1], torch.rand(3).tolist()
    if chance > MUTED_SHARE:
        return parts
    at, count = int(max(0, place - 0.7) * frames), int(0.6 * share * frames)
    return torch.cat([parts[:, :at], 0 * parts[:, :count], parts[:, at : frames - count]], 1)


class PreparedSet(Dataset[Any]):
    """Items are spectrograms, ``(1, freq, time)``. Training ones are varied anew each time."""

    def __init__(self, scenes: list[Tensor], presets: int, varied: bool) -> None:
        self.scenes, self.presets, self.varied = scenes, presets, varied

    def __len__(self) -> int:
        return len(self.scenes) * self.presets

    def __getitem__(self, index: int) -> dict[str, Any]:
        number, preset = divmod(index, self.presets)
        parts = self.scenes[number][[0, 1 + 2 * preset, 2 + 2 * preset]].float()
        parts = _with_a_mute(parts * _colour(parts.shape[-2])[:, None]) if self.varied else parts
        signals = torch.view_as_complex(parts).mT[:, None]
        return dict(zip(("target", "filtered", "mixture"), signals, strict=True))
