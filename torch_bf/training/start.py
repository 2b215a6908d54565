"""Where ``torch-bf fit --init`` starts: a preset or a saved enhancer, with everything learnable."""

from torch_bf import presets
from torch_bf.choice import EnhancerChoice
from torch_bf.enhancer import Enhancer
from torch_bf.modules.settings import Configurable
from torch_bf.stages.post_filter import PostFilter
from torch_bf.storage import build_beamformer


def starting_point(
    init: str = "offline",
    sample_rate: int = 16000,
    network: list[str] | None = None,
    reference_channel: int | None = None,
    latency_ms: float | None = None,
) -> Enhancer:
    """The enhancer as it stands, with all its settings and weights free to move.

    Args:
        init: A preset's name, a ``preset.json`` or a saved enhancer.
        sample_rate: Of the audio, in Hz.
        network: As ``--network`` takes it.
        reference_channel: The microphone whose sound the targets are. The enhancer's own, or 0.
        latency_ms: For a causal preset, as ``--latency-ms`` takes it.
    """
    is_preset = init in presets.PRESETS or init.endswith(".json")
    preset, model = (init, None) if is_preset else (None, init)
    choice = EnhancerChoice(None, preset, model, reference_channel, network, latency_ms=latency_ms)
    enhancer = choice.at(sample_rate).train().requires_grad_()
    if enhancer.reference_channel == "auto":
        enhancer.reference_channel = 0
    # A beamformer's default tracker is not saved with it, so it must stay as it is.
    unsaved = [m.tracker for m in enhancer.modules() if getattr(m, "_shares_alpha", False)]
    for module in enhancer.modules():
        if isinstance(module, Configurable) and module not in unsaved:
            module.learn_all()
    return enhancer


def causal_start(
    sample_rate: int = 16000, reference_channel: int | None = None, latency_ms: float | None = None
) -> Enhancer:
    """The paper's Mod-PMWF, with its β and γ free to move. Arguments are as above."""
    choice = EnhancerChoice(
        preset="paper", reference_channel=reference_channel, latency_ms=latency_ms
    )
    enhancer = choice.at(sample_rate).train()
    config = enhancer.beamformer.config() | {"learnable": ("beta", "gamma")}
    enhancer.beamformer = build_beamformer("ModPMWF", config)
    return enhancer


def stock_preset(enhancer: Enhancer) -> str:
    """The one that a user would run in its place."""
    has_network = any(isinstance(stage, PostFilter) for stage in enhancer.stages)
    is_chain = has_network or len(enhancer.stages) > 1
    return "offline" if not enhancer.causal else "live" if is_chain else "tuned"
