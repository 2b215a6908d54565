"""The saved enhancer: a safetensors file of the state dict, with JSON settings as metadata."""

import copy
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
from torch_bf.audio.beamforming import Beamforming, Dereverberation, PostFilter
from torch_bf.audio.echo import OfflineDereverberation
from torch_bf.audio.microphones import MicrophoneCheck, StandIn
from torch_bf.audio.offline import GuidedBeamforming, SlowFilter
from torch_bf.audio.restraint import LiveRestraint, OfflineRestraint
from torch_bf.files.atomic import atomic_path
from torch_bf.modules.base import Beamformer
from torch_bf.modules.guided import GuidedMWF
from torch_bf.modules.network import MaskEstimator
from torch_bf.modules.post_filter import PostFilterNetwork

FORMAT = "torch_bf.Enhancer"
NETWORK_FORMAT = "torch_bf.PostFilterNetwork"
# Version 1 holds one beamformer, and is still written for that. Version 2 holds any chain.
FORMAT_VERSIONS = ("1", "2")
BEAMFORMERS = {
    n: c for n, c in vars(modules).items() if isinstance(c, type) and issubclass(c, Beamformer)
} | {"GuidedMWF": GuidedMWF}
_STAGES = (
    LiveRestraint,
    OfflineRestraint,
    Beamforming,
    Dereverberation,
    PostFilter,
    MicrophoneCheck,
    StandIn,
)
_PARTS = (MaskEstimator, PostFilterNetwork, SlowFilter, modules.WPE, modules.OnlineWPE)
_KNOWN: dict[str, Any] = BEAMFORMERS | {
    c.__name__: c for c in (*_STAGES, OfflineDereverberation, GuidedBeamforming, *_PARTS)
}


def build_beamformer(class_name: str, config: dict[str, Any]) -> Beamformer:
    if isinstance(config.get("tracker"), dict):
        config = {**config, "tracker": modules.SpeechPresenceTracker(**config["tracker"])}
    return BEAMFORMERS[class_name](**config)


def _describe(module: Any, seen: list[nn.Module]) -> Any:
    """A class of the user's own has no config: they pass one in to load it.

    A module that two stages share is described once, and then named by its place in ``seen``.
    """
    if not isinstance(module, nn.Module):
        return module
    if module in seen:
        return {"shared": seen.index(module)}
    name, config = type(module).__name__, None
    if _KNOWN.get(name) is type(module):
        config = {key: _describe(value, seen) for key, value in module.config().items()}  # type: ignore[operator]
    seen.append(module)
    return {"class": name, "config": config}


def _described_stages(enhancer: Any) -> list[Any]:
    seen = list[nn.Module]()
    return [_describe(stage, seen) for stage in enhancer.stages]


def _own_classes(saved: Any) -> list[str]:
    if isinstance(saved, list):
        return [name for part in saved for name in _own_classes(part)]
    if not isinstance(saved, dict) or "class" not in saved:
        return []
    return (
        [saved["class"]] if saved["config"] is None else _own_classes([*saved["config"].values()])
    )


def own_class_paths(enhancer: Any) -> list[str]:
    """``module:Class`` of each part that :func:`read` must be given."""
    names = _own_classes(_described_stages(enhancer))
    homes = {type(part).__name__: type(part).__module__ for part in enhancer.modules()}
    return [f"{homes[name]}:{name}" for name in names]


def _build(saved: Any, own: list[nn.Module], seen: list[nn.Module]) -> Any:
    if isinstance(saved, dict) and "shared" in saved:
        return seen[saved["shared"]]
    if not isinstance(saved, dict) or "class" not in saved:
        return saved
    name, config = saved["class"], saved["config"]
    if config is None:
        built = own.pop(next((i for i, m in enumerate(own) if type(m).__name__ == name), 0))
    elif name in BEAMFORMERS:
        built = build_beamformer(name, config)
    else:
        built = _KNOWN[name](**{key: _build(value, own, seen) for key, value in config.items()})
        built = built.eval() if isinstance(built, MaskEstimator) else built
    seen.append(built)
    return built


def _checksum(settings: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(settings.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _packed(
    kind: str, version: str, settings: dict[str, Any], module: nn.Module
) -> tuple[dict[str, Tensor], dict[str, str]]:
    tensors = {n: t.detach().cpu().clone().contiguous() for n, t in module.state_dict().items()}
    text = json.dumps(settings)
    header = {"format": kind, "format_version": version, "settings": text}
    return tensors, {**header, "sha256": _checksum(text, tensors)}


def _contents(enhancer: Any) -> tuple[dict[str, Tensor], dict[str, str]]:
    settings = {"sample_rate": enhancer.sample_rate}
    if enhancer.beamformer is None:
        settings["stages"] = _described_stages(enhancer)
    else:
        settings.update(window=enhancer.stft.window, hop=enhancer.stft.hop)
        settings.update(
            {name: _describe(getattr(enhancer, name), []) for name in ("beamformer", "estimator")}
        )
    if enhancer.beamformer is not None and enhancer.reference_channel != "auto":
        return _packed(FORMAT, "1", settings, enhancer)
    return _packed(FORMAT, "2", {**settings, "reference": enhancer.reference_channel}, enhancer)


def fingerprint(enhancer: Any) -> str:
    """Equal for enhancers with equal settings and weights."""
    return _contents(enhancer)[1]["sha256"]


def write(path: str | os.PathLike[str], enhancer: Any) -> None:
    if enhancer.beamformer is not None and type(enhancer.beamformer) not in BEAMFORMERS.values():
        raise ValueError(
            f"{type(enhancer.beamformer).__name__} is not one of the package's "
            "beamformers, so load "
            "could not rebuild it; save the enhancer's state_dict instead"
        )
    with atomic_path(Path(path)) as partial:
        partial.write_bytes(safetensors.torch.save(*_contents(enhancer)))


def write_network(path: Path, network: PostFilterNetwork) -> None:
    """In half precision, which keeps the package small."""
    with atomic_path(path) as partial:
        contents = _packed(NETWORK_FORMAT, "1", network.config(), copy.deepcopy(network).half())
        partial.write_bytes(safetensors.torch.save(*contents))


def read_network(path: Path) -> PostFilterNetwork:
    settings, tensors = _open(path, NETWORK_FORMAT)
    with torch.random.fork_rng(devices=[]):  # Loading a preset must not move the user's seed.
        network = PostFilterNetwork(**settings)
    network.load_state_dict(tensors)
    return network


def _open(path: Path, kind: str = FORMAT) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"no saved enhancer at {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, ValueError) as error:
        raise ValueError(f"{path} is damaged or is not a safetensors file: {error}") from error
    if header.get("format") != kind:
        raise ValueError(
            f"{path} is not a saved {kind.partition('.')[2]}: its format is "
            f"{header.get('format')!r}"
        )
    if header.get("format_version") not in FORMAT_VERSIONS:
        raise ValueError(
            f"{path} has format version {header.get('format_version')}, and this torch_bf reads "
            f"up to version {FORMAT_VERSIONS[-1]}. A newer file needs a newer torch_bf."
        )
    if header.get("sha256") != _checksum(header.get("settings", ""), tensors):
        raise ValueError(f"{path} is damaged: its contents do not match their checksum")
    return json.loads(header["settings"]), tensors


def read(path: str | os.PathLike[str], enhancer_class: Any, own: list[nn.Module]) -> Any:
    """``own`` are the user's modules, which receive their saved weights."""
    settings, tensors = _open(Path(path))
    stages, reference = settings.pop("stages", None), settings.pop("reference", None)
    if stages is None and own and settings["estimator"] is not None:
        settings["estimator"]["config"] = None  # The caller's own also replaces the package's.
    needed = _own_classes(stages or settings["estimator"])
    kind = "estimator" if stages is None else "module"
    if len(own) < len(needed):
        raise ValueError(
            f"{path} holds the weights of your own {kind}, {' and '.join(needed)}: pass one to "
            f"Enhancer.load(path, {'estimator' if stages is None else 'modules'}=...), or name its "
            "class with --network MODULE:CLASS"
        )
    if len(own) > len(needed):
        raise ValueError(
            f"{path} holds {len(needed) or 'no'} {kind} of your own, but "
            f"{' and '.join(type(module).__name__ for module in own)} was passed"
        )
    try:
        left, seen = list(own), list[nn.Module]()
        if stages is None:
            enhancer = enhancer_class(**{key: _build(v, left, seen) for key, v in settings.items()})
        else:
            enhancer = enhancer_class.from_stages(
                [_build(s, left, seen) for s in stages], **settings
            )
        if reference is not None:
            enhancer.reference_channel = reference
        # Assigning keeps the saved precision; the caller's own network keeps its device instead.
        enhancer.load_state_dict(tensors, assign=not own)
    except (LookupError, TypeError, RuntimeError) as error:
        raise ValueError(f"cannot rebuild the enhancer in {path}: {error}") from error
    for stage in enhancer.stages:
        if isinstance(stage, PostFilter) and type(stage.network) is PostFilterNetwork:
            stage.network.requires_grad_(False)  # As in the presets.
    return enhancer
