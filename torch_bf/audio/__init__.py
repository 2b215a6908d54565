"""Where the pipeline's names used to be, for programs and pickles that still name them there."""

import importlib
import sys
import types
from typing import Any

from torch_bf import presets as _presets
from torch_bf.audio import old_stream
from torch_bf.modules.checks import check_waveform
from torch_bf.route import Route
from torch_bf.storage import RENAMED

# Each former module, and the modules that now hold its names.
_HOMES = {
    "beamforming": "stages.beamforming stages.dereverberation stages.post_filter",
    "chain": "route",
    "choice": "choice",
    "echo": "stages.dereverberation",
    "enhancer": "enhancer",
    "fades": "stages.levels",
    "framing": "pipeline.framing",
    "live": "pipeline.stream",
    "microphones": "stages.microphones stages.stand_in stages.levels",
    "noise": "pipeline.noise",
    "offline": "stages.segment_filter",
    "passes": "pipeline.runner",
    "presets": "presets.curves presets.parts",
    "restraint": "stages.dry_mix",
    "stage": "pipeline.stage",
    "stft": "pipeline.stft",
    "storage": "storage",
}
_OTHERS: dict[str, dict[str, Any]] = {
    "chain": {"Chain": Route},
    "live": {"_RunningPass": old_stream.RunningPass, "check_waveform": check_waveform},
    "passes": {"Pass": old_stream.Pass},
    "presets": {"CHAINS": tuple(_presets.CHAINS), "PRESETS": _presets.PRESETS},
}

for _name, _homes in _HOMES.items():
    _alias = globals()[_name] = types.ModuleType(f"{__name__}.{_name}")
    sys.modules[_alias.__name__] = _alias
    for _home in _homes.split():
        _names = vars(importlib.import_module(f"torch_bf.{_home}"))
        vars(_alias).update({n: v for n, v in _names.items() if not n.startswith("__")})
        vars(_alias).update({old: _names[n] for n, old in RENAMED.items() if n in _names})
    vars(_alias).update(_OTHERS.get(_name, {}))
