"""The saved enhancer: a safetensors file of the state dict, with JSON settings as metadata."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torch_bf import modules
from torch_bf.files.atomic import atomic_path
from torch_bf.modules.base import Beamformer
from torch_bf.modules.network import MaskEstimator

FORMAT = "torch_bf.Enhancer"
FORMAT_VERSION = 1
_BEAMFORMERS = {
    n: c for n, c in vars(modules).items() if isinstance(c, type) and issubclass(c, Beamformer)
}
_ESTIMATORS = {"MaskEstimator": MaskEstimator}


def build_beamformer(class_name: str, config: dict[str, Any]) -> Beamformer:
    if config.get("tracker") is not None:
        config = {**config, "tracker": modules.SpeechPresenceTracker(**config["tracker"])}
    return _BEAMFORMERS[class_name](**config)


def _describe(module: Any, known: dict[str, Any]) -> dict[str, Any]:
    name = type(module).__name__
    return {"class": name, "config": module.config() if known.get(name) is type(module) else None}


def _checksum(settings: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(settings.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _contents(enhancer: Any) -> tuple[dict[str, Tensor], dict[str, str]]:
    estimator = enhancer.estimator
    settings = {
        "sample_rate": enhancer.sample_rate,
        "window": enhancer.stft.window,
        "hop": enhancer.stft.hop,
        "beamformer": _describe(enhancer.beamformer, _BEAMFORMERS),
        "estimator": None if estimator is None else _describe(estimator, _ESTIMATORS),
    }
    tensors = {n: t.detach().cpu().clone().contiguous() for n, t in enhancer.state_dict().items()}
    text = json.dumps(settings)
    header = {"format": FORMAT, "format_version": str(FORMAT_VERSION), "settings": text}
    return tensors, {**header, "sha256": _checksum(text, tensors)}


def fingerprint(enhancer: Any) -> str:
    """Equal for enhancers with equal settings and weights."""
    return _contents(enhancer)[1]["sha256"]


def write(path: str | os.PathLike[str], enhancer: Any) -> None:
    if type(enhancer.beamformer) not in _BEAMFORMERS.values():
        raise ValueError(
            f"{type(enhancer.beamformer).__name__} is not one of the package's "
            "beamformers, so load "
            "could not rebuild it; save the enhancer's state_dict instead"
        )
    with atomic_path(Path(path)) as partial:
        partial.write_bytes(safetensors.torch.save(*_contents(enhancer)))


def _open(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"no saved enhancer at {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, ValueError) as error:
        raise ValueError(f"{path} is damaged or is not a safetensors file: {error}") from error
    if header.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved Enhancer: its format is {header.get('format')!r}")
    if header.get("format_version") != str(FORMAT_VERSION):
        raise ValueError(
            f"{path} has format version {header.get('format_version')}, and this torch_bf reads "
            f"version {FORMAT_VERSION}. A newer file needs a newer torch_bf."
        )
    if header.get("sha256") != _checksum(header.get("settings", ""), tensors):
        raise ValueError(f"{path} is damaged: its contents do not match their checksum")
    return json.loads(header["settings"]), tensors


def read(path: str | os.PathLike[str], enhancer_class: Any, estimator: nn.Module | None) -> Any:
    settings, tensors = _open(Path(path))
    saved, beamformer = settings.pop("estimator"), settings.pop("beamformer")
    if saved is None and estimator is not None:
        raise ValueError(f"{path} holds no estimator, but a {type(estimator).__name__} was passed")
    if saved is not None and estimator is None and saved["config"] is None:
        raise ValueError(
            f"{path} holds the weights of your own estimator, {saved['class']}: "
            "pass one to Enhancer.load(path, estimator=...)"
        )
    try:
        own = estimator is not None
        if saved is not None and estimator is None:
            estimator = _ESTIMATORS[saved["class"]](**saved["config"]).eval()
        built = build_beamformer(beamformer["class"], beamformer["config"])
        enhancer = enhancer_class(built, estimator=estimator, **settings)
        # Assigning keeps the saved precision; the caller's own network keeps its device instead.
        enhancer.load_state_dict(tensors, assign=not own)
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"cannot rebuild the enhancer in {path}: {error}") from error
    return enhancer
