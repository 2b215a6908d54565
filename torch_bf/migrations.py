"""What earlier releases stored, translated once as it is read."""

from collections.abc import Iterable
from typing import Any

from torch import nn

from torch_bf.pipeline.stft import STFT
from torch_bf.stages.guide import Guide, NetworkEstimate
from torch_bf.stages.segment_filter import FilteredEstimate, SegmentFiltering

RENAMED_BACKENDS = {"triton": "cuda"}
# Classes and arguments keep their first names in files, and so in journals' fingerprints.
STORED_NAMES = {
    "AdaptiveDereverberation": "OfflineDereverberation",
    "SegmentBeamforming": "GuidedBeamforming",
    "SegmentFilter": "SlowFilter",
    "DryMix": "OfflineRestraint",
    "CausalDryMix": "LiveRestraint",
    "short_clip_seconds": "doubted",
}
_NAMES = {stored: name for name, stored in STORED_NAMES.items()}
# Arguments that a stage gained later, with the value that a file without them means.
LATER_ARGUMENTS: dict[str, dict[str, Any]] = {
    "MicrophoneCheck": {"mends": False, "most_offset_seconds": 0.0, "keeps_array": False},
    "AdaptiveDereverberation": {"dry_room_falls_db": (15.0, 18.0)},
    "SegmentBeamforming": {"guards_voices": False},
    "PostFilter": {"guards_voices": False, "frame_rate": 100.0},
    "DryMix": {
        "most_dry_share": 0.85,
        "own_error_db": (-8.0, -13.0),
        "clean_floor_db": (-20.0, -30.0),
    },
    "CausalDryMix": {"most_dry_share": 0.75, "own_error_db": (-10.0, -14.0), "frame_rate": 100.0},
    "StandIn": {"frame_rate": 100.0},
}


def as_stored(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """A class in a saved enhancer. Later arguments are ``extras``, and only where they differ."""
    later = LATER_ARGUMENTS.get(name, {})
    config = {STORED_NAMES.get(key, key): v for key, v in arguments.items() if key not in later}
    extras = {key: arguments[key] for key in later if arguments[key] != later[key]}
    described = {"class": STORED_NAMES.get(name, name), "config": config}
    return described | {"extras": extras} if extras else described


def as_built(stored: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Today's name of the class, and all of its arguments."""
    name = _NAMES.get(stored["class"], stored["class"])
    config = {_NAMES.get(key, key): value for key, value in stored["config"].items()}
    return name, config | LATER_ARGUMENTS.get(name, {}) | stored.get("extras", {})


def with_backends_renamed(settings: Any, names: dict[str, str] = RENAMED_BACKENDS) -> Any:
    """Nested lists and dicts, with every ``backend`` under its other name."""
    if isinstance(settings, list):
        return [with_backends_renamed(part, names) for part in settings]
    if not isinstance(settings, dict):
        return settings
    found = {key: with_backends_renamed(value, names) for key, value in settings.items()}
    if isinstance(backend := found.get("backend"), str):
        found["backend"] = names.get(backend, backend)
    return found


def with_first_backend_names(settings: Any) -> Any:
    """For fingerprints, so that a journal still knows its enhancer."""
    return with_backends_renamed(settings, {new: old for old, new in RENAMED_BACKENDS.items()})


def migrate_config(node: Any) -> None:
    """In place, in a composed YAML document, which keeps each value as it was written."""
    import yaml

    if isinstance(node, yaml.SequenceNode):
        children = node.value
    else:
        entries = {key.value: value for key, value in node.value} if node.id == "mapping" else {}
        children = entries.values()
        if (backend := entries.get("backend")) and backend.id == "scalar":
            backend.value = RENAMED_BACKENDS.get(backend.value, backend.value)
        if (path := entries.get("class_path")) and str(path.value).endswith("Enhancer.from_preset"):
            # These had defaults. Training refuses data at another rate.
            if "init_args" not in entries:
                node.value += yaml.compose("init_args: {}").value
            given = next(value for key, value in node.value if key.value == "init_args")
            defaults = yaml.compose("{name: tuned, sample_rate: 16000}").value
            named = [key.value for key, _ in given.value]
            given.value += [pair for pair in defaults if pair[0].value not in named]
    for child in children:
        migrate_config(child)


class SegmentBeamforming(nn.Module):
    """``offline``'s steps from the guide to the filter, which files and state dicts hold as one."""

    causal = False

    def __init__(
        self, guide: Any, slow: Any, hop: int, long_hop: int, network: Any, guards_voices: bool
    ) -> None:
        super().__init__()
        self.guide, self.slow, self.hop, self.long_hop = guide, slow, hop, long_hop
        self.network, self.guards_voices = network, guards_voices
        self.stfts = STFT(1, 2 * hop, hop, root=True), STFT(1, 4 * long_hop, long_hop)

    def steps(self) -> list[nn.Module]:
        """Of the modules that it has now: ``DataParallel``, for one, replaces them."""
        (short, long), slow, network = self.stfts, self.slow, self.network
        steps: list[nn.Module] = [Guide(short, self.guide, self.guards_voices)]
        if network is not None:
            steps += FilteredEstimate(long, slow, self.hop), NetworkEstimate(short, network)
        return [*steps, SegmentFiltering(long, slow, self.hop)]


def joined(stages: list[Any]) -> list[nn.Module]:
    """A chain as it is stored."""
    kinds = [*map(type, stages)]
    for steps in ([FilteredEstimate, NetworkEstimate], []):
        if kinds[: len(steps) + 2] == [Guide, *steps, SegmentFiltering]:
            first, last = stages[0], stages[len(steps) + 1]
            network = stages[2].network if steps else None
            modules, hops = (first.guide, last.slow), (last.hop, last.inner_stft.hop)
            parts = *modules, *hops, network, first.guards_voices
            return [SegmentBeamforming(*parts), *joined(stages[len(steps) + 2 :])]
    return stages and [stages[0], *joined(stages[1:])]


def split(chain: Iterable[Any]) -> list[Any]:
    """A stored chain as it runs."""
    parts = (one.steps() if type(one) is SegmentBeamforming else [one] for one in chain)
    return [stage for part in parts for stage in part]
