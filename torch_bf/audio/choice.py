"""The enhancer that a command's options name, for any sample rate."""

import copy
import os
from pathlib import Path

import torch

from torch_bf.audio import presets
from torch_bf.audio.enhancer import Enhancer
from torch_bf.files.recording import Recording


class EnhancerChoice:
    """At most one of a method, a preset and a model; the default is the tuned preset.

    ``reference_channel`` is an index, ``"all"``, or None for the model's own or else the first.
    """

    def __init__(
        self,
        method: str | None = None,
        preset: str | None = None,
        model: str | os.PathLike[str] | Enhancer | None = None,
        reference_channel: int | str | None = None,
    ) -> None:
        given = [n for n, v in {"method": method, "preset": preset, "model": model}.items() if v]
        if len(given) > 1:
            raise ValueError(f"give one of method, preset and model, found {' and '.join(given)}")
        self.method, self.preset = method, preset or "tuned"
        self.model_path = None if model is None or isinstance(model, Enhancer) else Path(model)
        self.model = copy.deepcopy(model) if isinstance(model, Enhancer) else None
        if self.model_path is not None:
            self.model = Enhancer.load(self.model_path)
        if reference_channel is None:
            reference_channel = (self.model and self.model.beamformer.reference_channel) or 0
        if reference_channel != "all" and not str(reference_channel).isdecimal():
            raise ValueError(
                f"the reference channel must be an index or 'all', found {reference_channel!r}"
            )
        self.reference = None if reference_channel == "all" else int(reference_channel)
        self._built: dict[int, Enhancer] = {}
        self.at(self.model.sample_rate if self.model else 16000)  # A bad name fails now.

    def at(self, sample_rate: int) -> Enhancer:
        if sample_rate not in self._built:
            if self.model is not None and self.model.sample_rate != sample_rate:
                raise ValueError(
                    f"the model is for {self.model.sample_rate} Hz, and the audio is at "
                    f"{sample_rate} Hz"
                )
            if self.method is not None:
                enhancer = Enhancer(presets.build_method(self.method), sample_rate)
            else:
                enhancer = self.model or Enhancer.from_preset(self.preset, sample_rate)
            enhancer.beamformer.reference_channel = self.reference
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
