"""The enhancer that a command's options name, for any sample rate."""

import copy
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torch_bf import presets
from torch_bf.enhancer import Enhancer
from torch_bf.files.recording import Recording
from torch_bf.own_modules import imported
from torch_bf.pipeline.stft import STFT
from torch_bf.presets import curves
from torch_bf.route import Reference
from torch_bf.stages.post_filter import PostFilter, checked_strength

NO_NETWORK = "off"


def parse_reference(reference: int | str) -> Reference:
    if reference in ("all", "auto"):
        return None if reference == "all" else "auto"
    if not str(reference).isdecimal():
        raise ValueError(
            f"the reference channel must be an index, 'auto' or 'all', found {reference!r}"
        )
    return int(reference)


def checks_microphones(enhancer: Enhancer) -> bool:
    """As ``offline`` and ``live`` do, whose reference is automatic unless one is named."""
    first = enhancer.stages[0]
    return first.chooses_reference or (getattr(first, "mends", False) and not first.keeps_array)


def _set_strength(enhancer: Enhancer, strength: float) -> None:
    if not (stages := [stage for stage in enhancer.stages if isinstance(stage, PostFilter)]):
        raise ValueError(f"strength {strength:g} is a network's, and this enhancer has none")
    for stage in stages:
        stage.strength = checked_strength(strength)


class EnhancerChoice:
    """At most one of a method, a preset and a model, or else the preset ``default``.

    ``reference_channel`` is an index, ``"auto"``, ``"all"``, or None for the usual one.
    ``network`` names the classes of a model's own networks, or is ``"off"`` for a preset.
    """

    def __init__(
        self,
        method: str | None = None,
        preset: Any = None,
        model: str | os.PathLike[str] | Enhancer | None = None,
        reference_channel: int | str | None = None,
        network: str | Sequence[str] | None = None,
        default: str = "offline",
        strength: float | None = None,
        latency_ms: float | None = None,
    ) -> None:
        given = [n for n, v in {"method": method, "preset": preset, "model": model}.items() if v]
        if len(given) > 1:
            raise ValueError(f"give one of method, preset and model, found {' and '.join(given)}")
        self.method, self.preset = method, preset if given else default
        self.model_path = None if model is None or isinstance(model, Enhancer) else Path(model)
        self.model = copy.deepcopy(model) if isinstance(model, Enhancer) else None
        names = [network] if isinstance(network, str) else list(network or ())
        self._network = False if names == [NO_NETWORK] and model is None else None
        if self.model_path is not None:
            self.model = Enhancer.load(self.model_path, modules=[*map(imported, names)])
        elif names and self._network is None:
            raise ValueError(
                f"the network {names[0]} needs its weights: give the saved enhancer as the model"
            )
        if reference_channel is None:
            is_chain = type(preset) in presets.CHAINS.values() or self.preset in presets.CHAINS
            is_automatic = is_chain or (self.model and checks_microphones(self.model))
            usual = "auto" if is_automatic else 0
            reference_channel = (self.model and self.model.reference_channel) or usual
        self.reference = parse_reference(reference_channel)
        if latency_ms is not None and not 0 < latency_ms < math.inf:
            raise ValueError(f"the latency must be above 0 ms, found {latency_ms}")
        self._strength, self._latency_ms = strength, latency_ms
        self._built: dict[int, Enhancer] = {}
        self.usual_rate = self.model.sample_rate if self.model else 16000
        self.at(self.usual_rate)  # A bad name fails now.

    @property
    def files(self) -> list[Path]:
        """Those that it was read from."""
        is_file = isinstance(self.preset, str | os.PathLike) and self.preset not in presets.PRESETS
        return [Path(path) for path in (self.model_path, is_file and self.preset) if path]

    def _build(self, rate: int) -> Enhancer:
        latency = None if self._latency_ms is None else int(self._latency_ms * rate / 1000 + 1e-9)
        if self.preset is not None:
            return Enhancer.from_preset(self.preset, rate, network=self._network, latency=latency)
        if self.model is None:
            method = curves.build_method(self.method or "")
            method = curves.retimed(method, rate, STFT(rate, latency=latency))
            return Enhancer(method, rate, latency=latency)
        if latency is not None and (own := self.model.stream().latency) > latency:
            raise ValueError(
                f"the model was made with a latency of {1000 * own / rate:g} ms, and "
                f"{self._latency_ms:g} ms was asked for"
            )
        return self.model

    def at(self, sample_rate: int) -> Enhancer:
        if sample_rate not in self._built:
            if self.model is not None and self.model.sample_rate != sample_rate:
                raise ValueError(
                    f"the model is for {self.model.sample_rate} Hz, and the audio is at "
                    f"{sample_rate} Hz"
                )
            enhancer = self._build(sample_rate)
            enhancer.reference_channel = self.reference
            if self._strength is not None:
                _set_strength(enhancer, self._strength)
            self._built[sample_rate] = enhancer.eval()
        return self._built[sample_rate]


def read_noise(noise: Recording, channels: int, sample_rate: int) -> torch.Tensor:
    """A noise recording that has to match the audio."""
    if (noise.channels, noise.sample_rate) != (channels, sample_rate):
        raise ValueError(
            f"the noise file {noise} has {noise.channels} channels at {noise.sample_rate} Hz, and "
            f"the audio has {channels} channels at {sample_rate} Hz; they must match"
        )
    if noise.frames == 0:
        raise ValueError(f"the noise file {noise} holds no samples")
    return torch.from_numpy(noise.read())
