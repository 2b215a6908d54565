"""Online, differentiable beamforming for PyTorch.

Shapes: waveform ``(..., channel, time)``, spectrogram ``(..., channel, freq, time)``, mask
``(..., freq, time)``, spatial covariance matrix (SCM) ``(..., freq, channel, channel)``.
Leading axes broadcast.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_bf import directions, functional, metrics, presets, reference
    from torch_bf.corpus.enhance import enhance_files
    from torch_bf.diarisation.diariser import SpatialDiariser
    from torch_bf.enhancer import Enhancer
    from torch_bf.modules import (
        CACGMM,
        GEVBAN,
        GEVMVDR,
        PMWF,
        SDWMWF,
        URMWF,
        WMPDR,
        WPD,
        WPE,
        HybridMWF,
        MaskBasedBeamformer,
        ModPMWF,
        OnlineICE,
        OnlineWPE,
        Rank1MWF,
        RecursiveSCM,
        SpeechPresenceTracker,
    )
    from torch_bf.modules.network import MaskEstimator
    from torch_bf.modules.post_filter import PostFilterNetwork
    from torch_bf.modules.steered import SteeredBeamformer
    from torch_bf.pipeline.stage import Stage
    from torch_bf.separation.tracks import separate
    from torch_bf.stages.masks import MaskBeamforming
    from torch_bf.stages.post_filter import WaveformNetwork

__version__ = "0.1.0"
__all__ = [
    "CACGMM",
    "GEVBAN",
    "GEVMVDR",
    "PMWF",
    "SDWMWF",
    "URMWF",
    "WMPDR",
    "WPD",
    "WPE",
    "Enhancer",
    "HybridMWF",
    "MaskBasedBeamformer",
    "MaskBeamforming",
    "MaskEstimator",
    "ModPMWF",
    "OnlineICE",
    "OnlineWPE",
    "PostFilterNetwork",
    "Rank1MWF",
    "RecursiveSCM",
    "SpatialDiariser",
    "SpeechPresenceTracker",
    "Stage",
    "SteeredBeamformer",
    "WaveformNetwork",
    "directions",
    "enhance_files",
    "functional",
    "metrics",
    "presets",
    "reference",
    "separate",
]
_HOMES = {
    "Enhancer": "enhancer",
    "PostFilterNetwork": "modules.post_filter",
    "separate": "separation.tracks",
    "SpatialDiariser": "diarisation.diariser",
    "SteeredBeamformer": "modules.steered",
    "MaskBeamforming": "stages.masks",
    "WaveformNetwork": "stages.post_filter",
    "Stage": "pipeline.stage",
    "MaskEstimator": "modules.network",
    "enhance_files": "corpus.enhance",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command can answer ``--help`` without loading torch."""
    if name in ("directions", "functional", "metrics", "presets", "reference"):
        return importlib.import_module(f"torch_bf.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'torch_bf' has no attribute {name!r}")
    value = getattr(importlib.import_module(f"torch_bf.{_HOMES.get(name, 'modules')}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
