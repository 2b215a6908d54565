"""The saved enhancer: a safetensors file of the state dict, with JSON settings as metadata."""

import copy
import hashlib
import inspect
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torch_bf import migrations, modules, own_modules
from torch_bf.files.limits import check_version
from torch_bf.files.writing import write_bytes
from torch_bf.modules.base import Beamformer
from torch_bf.modules.mixture import GuidedMWF
from torch_bf.modules.network import MaskEstimator
from torch_bf.modules.post_filter import PostFilterNetwork
from torch_bf.pipeline.stft import STFT
from torch_bf.spatial.locating import DirectionMasks
from torch_bf.stages.beamforming import Beamforming
from torch_bf.stages.dereverberation import AdaptiveDereverberation, Dereverberation
from torch_bf.stages.dry_mix import CausalDryMix, DryMix
from torch_bf.stages.masks import MaskBeamforming
from torch_bf.stages.microphones import MicrophoneCheck
from torch_bf.stages.post_filter import PostFilter, WaveformNetwork
from torch_bf.stages.segment_filter import SegmentFilter
from torch_bf.stages.stand_in import StandIn
from torch_bf.stages.toward import TowardDirection

FORMAT = "torch_bf.Enhancer"
NETWORK_FORMAT = "torch_bf.PostFilterNetwork"
# A file has the lowest version that can hold it: 1 for one beamformer, 2 for a chain, and 3 for
# one with "extras", which are stages' further settings and the arguments of users' modules.
# Version 4 adds a latency, the usual noise source, and the traits of users' modules.
FORMAT_VERSION = 4
_MODULES = {**vars(modules), "GuidedMWF": GuidedMWF}.items()
BEAMFORMERS = {n: c for n, c in _MODULES if isinstance(c, type) and issubclass(c, Beamformer)}
_FRAMING = ("window", "hop", "root", "latency")
_SINCE_VERSION_3 = (TowardDirection, DirectionMasks, MaskBeamforming, modules.WPD, WaveformNetwork)
_KNOWN: dict[str, Any] = BEAMFORMERS | {
    known.__name__: known
    for kind in (
        (MicrophoneCheck, StandIn, Dereverberation, AdaptiveDereverberation, Beamforming),
        (migrations.SegmentBeamforming, SegmentFilter, PostFilter, DryMix, CausalDryMix),
        (MaskEstimator, PostFilterNetwork, modules.WPE, modules.OnlineWPE),
        _SINCE_VERSION_3,
    )
    for known in kind
}


def build_beamformer(class_name: str, config: dict[str, Any]) -> Beamformer:
    if isinstance(config.get("tracker"), dict):
        config = {**config, "tracker": modules.SpeechPresenceTracker(**config["tracker"])}
    return BEAMFORMERS[class_name](**config)


def _arguments_of(module: Any) -> dict[str, Any]:
    """Its ``config()``, or else the attributes that its constructor names, after its framing."""
    if hasattr(module, "config"):
        return dict(module.config())
    framing = module.stft.options if getattr(module, "stft", None) else {}
    names = (n for n in inspect.signature(type(module)).parameters if n not in ("stft", *framing))
    return framing | {name: getattr(module, name) for name in names}


def _describe(module: Any, seen: list[nn.Module], in_full: bool) -> Any:
    """A class of the user's own has no config: they pass it in to load it. ``in_full`` adds
    its arguments, and the traits by which loading checks them.

    A module that two stages share is described once, and then named by its place in ``seen``.
    """
    if not isinstance(module, nn.Module):
        return module
    if module in seen:
        return {"shared": seen.index(module)}
    described: dict[str, Any] = {"class": (name := type(module).__name__), "config": None}
    if _KNOWN.get(name) is type(module):
        parts = _arguments_of(module).items()
        described = migrations.as_stored(name, {k: _describe(v, seen, in_full) for k, v in parts})
        if isinstance(module, _SINCE_VERSION_3):
            described.setdefault("extras", {})
    elif in_full:
        described["traits"] = own_modules.traits(module)
        if arguments := own_modules.constructor_arguments(module):
            described["extras"] = arguments
    seen.append(module)
    return described


def _described_stages(enhancer: Any, in_full: bool = False) -> list[Any]:
    seen = list[nn.Module]()
    stored = enhancer.chain if enhancer.beamformer is None else enhancer.stages
    return [_describe(stage, seen, in_full) for stage in stored]


def _own_classes(saved: Any) -> list[str]:
    if isinstance(saved, list):
        return [name for part in saved for name in _own_classes(part)]
    if not isinstance(saved, dict) or "class" not in saved:
        return []
    config = saved["config"]
    return [saved["class"]] if config is None else _own_classes([*config.values()])


def own_class_paths(enhancer: Any) -> list[str]:
    """``module:Class`` of each part that :func:`read` must be given."""
    names = _own_classes(_described_stages(enhancer))
    homes = {type(part).__name__: type(part).__module__ for part in enhancer.modules()}
    return [f"{homes[name]}:{name}" for name in names]


def _name_of(own: Any) -> str:
    return type(own).__name__ if isinstance(own, nn.Module) else getattr(own, "__name__", "")


def _build(saved: Any, own: list[Any], seen: list[nn.Module]) -> Any:
    if isinstance(saved, dict) and "shared" in saved:
        return seen[saved["shared"]]
    if not isinstance(saved, dict) or "class" not in saved:
        return saved
    name, config = str(saved["class"]), saved["config"]
    if config is None:
        built = own.pop(next((i for i, m in enumerate(own) if _name_of(m) == name), 0))
        if not isinstance(built, nn.Module):
            described = saved.get("extras", {}), saved.get("traits", {})
            built = own_modules.rebuilt(built, *described) if isinstance(built, type) else built()
            if not isinstance(built, nn.Module):
                raise TypeError(f"{name} must be a torch.nn.Module, found {type(built).__name__}")
    elif name in BEAMFORMERS:
        built = build_beamformer(name, config)
    else:
        name, arguments = migrations.as_built(saved)
        arguments = {key: _build(value, own, seen) for key, value in arguments.items()}
        if "stft" in inspect.signature(_KNOWN[name]).parameters:
            framing = {key: arguments.pop(key) for key in _FRAMING if key in arguments}
            arguments["stft"] = STFT(1, **framing)
        built = _KNOWN[name](**arguments)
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


def _contents(enhancer: Any, in_full: bool = False) -> tuple[dict[str, Tensor], dict[str, str]]:
    settings = {"sample_rate": enhancer.sample_rate}
    if enhancer.beamformer is None:
        settings["stages"] = _described_stages(enhancer, in_full)
    else:
        settings.update({k: v for k, v in enhancer.stft.options.items() if k != "root"})
        for name in ("beamformer", "estimator"):
            settings[name] = _describe(getattr(enhancer, name), [], in_full)
    version = "1"
    if enhancer.beamformer is None or enhancer.reference_channel == "auto":
        version, settings["reference"] = "2", enhancer.reference_channel
    if enhancer.noise != "auto":
        settings["noise"] = enhancer.noise
    text = json.dumps(settings)
    version = "3" if '"extras":' in text else version
    version = "4" if "noise" in settings or '"latency":' in text or '"traits":' in text else version
    return _packed(FORMAT, version, settings, enhancer)


def exact_fingerprint(enhancer: Any) -> str:
    return _contents(enhancer)[1]["sha256"]


def own_arguments(enhancer: Any) -> dict[str, Any]:
    """What the user's own modules hold beside their weights: their plain attributes."""
    found: dict[str, Any] = {}
    for path, part in enhancer.named_modules():
        if not type(part).__module__.startswith(("torch_bf.", "torch.nn.")):
            for name, value in vars(part).items():
                if name != "training" and own_modules.is_plain(value):
                    found[f"{path}.{name}"] = value
    return found


def fingerprint(enhancer: Any) -> str:
    """Equal for enhancers whose settings and weights are equal in single precision.

    The last bits of a computed setting differ between CPUs, so they are left out.
    """
    tensors, header = _contents(enhancer)
    settings = json.loads(header["settings"], parse_float=lambda text: f"{float(text):.6e}")
    if arguments := own_arguments(enhancer):
        settings["own"] = arguments
    single = {n: t.float() if t.dtype == torch.float64 else t for n, t in tensors.items()}
    return _checksum(json.dumps(migrations.with_first_backend_names(settings)), single)


def encoded(enhancer: Any) -> bytes:
    return safetensors.torch.save(*_contents(enhancer, in_full=True))


def write(path: str | os.PathLike[str], enhancer: Any) -> None:
    if enhancer.beamformer is not None and type(enhancer.beamformer) not in BEAMFORMERS.values():
        raise ValueError(
            f"{type(enhancer.beamformer).__name__} is not one of the package's beamformers, so "
            "load could not rebuild it; save the enhancer's state_dict instead"
        )
    write_bytes(Path(path), encoded(enhancer))


def write_network(path: Path, network: PostFilterNetwork) -> None:
    """In half precision, which keeps the package small."""
    contents = _packed(NETWORK_FORMAT, "1", network.config(), copy.deepcopy(network).half())
    write_bytes(path, safetensors.torch.save(*contents))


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
    check_version(path, header.get("format_version"), FORMAT_VERSION)
    if header.get("sha256") != _checksum(header.get("settings", ""), tensors):
        raise ValueError(f"{path} is damaged: its contents do not match their checksum")
    return migrations.with_backends_renamed(json.loads(header["settings"])), tensors


def read(path: str | os.PathLike[str], enhancer_class: Any, own: list[Any]) -> Any:
    """``own`` are the user's modules, which receive their saved weights."""
    settings, tensors = _open(Path(path))
    stages, reference = settings.pop("stages", None), settings.pop("reference", None)
    noise = settings.pop("noise", "auto")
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
            f"{' and '.join(map(_name_of, own))} was passed"
        )
    try:
        left, seen = list(own), list[nn.Module]()
        if stages is None:
            enhancer = enhancer_class(**{key: _build(v, left, seen) for key, v in settings.items()})
        else:
            chain = migrations.split(_build(stage, left, seen) for stage in stages)
            enhancer = enhancer_class.from_stages(chain, **settings)
        if reference is not None:
            enhancer.reference_channel = reference
        enhancer.noise = noise
        # Assigning keeps the saved precision; the caller's own network keeps its device instead.
        enhancer.load_state_dict(tensors, assign=not own)
    except (LookupError, TypeError, RuntimeError) as error:
        raise ValueError(f"cannot rebuild the enhancer in {path}: {error}") from error
    for stage in enhancer.stages:
        if isinstance(stage, PostFilter) and type(stage.network) is PostFilterNetwork:
            stage.network.requires_grad_(False)  # As in the presets.
    return enhancer
