"""The methods of a comparison, from text such as ``mod-pmwf:beta=0.7,noise=online``."""

import functools
import importlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_bf import functional
from torch_bf.audio import presets
from torch_bf.audio.choice import EnhancerChoice
from torch_bf.audio.enhancer import Enhancer
from torch_bf.audio.noise import recorded_scm
from torch_bf.audio.stft import STFT
from torch_bf.modules import PMWF
from torch_bf.simulation.scene_sets import Case

UNPROCESSED = "unprocessed"
# Filters estimated from the mixture, applied to the stacked desired signal and interference.
Method = Callable[..., Tensor]


def _souden_mvdr(mixture: Tensor, noise: Tensor, apply_to: Tensor, sample_rate: int) -> Tensor:
    """torchaudio's MVDR over the whole file, with Φd = Φx − Φv."""
    from torchaudio.functional import mvdr_weights_souden

    stft = STFT(sample_rate)
    noise_scm = recorded_scm(stft, noise).to(torch.complex128)
    speech_scm = functional.spatial_covariance(stft(mixture)) - noise_scm
    columns = [mvdr_weights_souden(speech_scm, noise_scm, m) for m in range(len(mixture))]
    weights = torch.stack(columns, -1).to(torch.complex64)
    return stft.inverse(
        (weights.mH @ stft(apply_to).transpose(-3, -2)).transpose(-3, -2), mixture.shape[-1]
    )


def _exact_mod_pmwf(
    mixture: Tensor, noise: Tensor, apply_to: Tensor, sample_rate: int, **config: Any
) -> Tensor:
    """An oracle: Φd follows the desired signal itself."""
    return Enhancer(PMWF(**config), sample_rate)(
        apply_to[0], noise, apply_to=apply_to, speech_mask=1.0
    )


_FUNCTIONS: dict[str, Method] = {
    UNPROCESSED: lambda mixture, noise, apply_to, sample_rate: apply_to,
    "souden-mvdr": _souden_mvdr,
    "exact-mod-pmwf": _exact_mod_pmwf,
}


def _parse(spec: str) -> tuple[str, dict[str, Any]]:
    name, _, text = spec.rpartition(":")
    if "=" not in text or not name or Path(spec).is_file():
        return spec, {}
    options = {}
    for key, _, value in (option.partition("=") for option in text.split(",")):
        try:
            options[key] = json.loads(value)
        except ValueError:
            options[key] = value
    return name, options


@functools.cache
def _saved(path: str) -> EnhancerChoice:
    return EnhancerChoice(model=path, reference_channel="all")


def _own_function(name: str) -> Method:
    module, _, function = name.removeprefix("py:").rpartition(".")
    sys.path.append("")
    try:
        return getattr(importlib.import_module(module), function)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot find the function of the method {name!r}: {error}") from error
    finally:
        sys.path.pop()


def build(spec: str, case: Case) -> Method:
    name, options = _parse(spec)
    if name in _FUNCTIONS or name.startswith("py:"):
        return functools.partial(_FUNCTIONS.get(name) or _own_function(name), **options)
    mode, rate = options.pop("noise", "recording"), case.sample_rate
    if name == "imce":  # As in the paper, it is told the number of talkers.
        options.setdefault("sources", min(case.facts["talkers"], len(case.signals["mixture"])))
    try:
        if name in presets.METHODS:
            enhancer = Enhancer(presets.build_method(name, **options), rate)
        elif name in presets.PRESETS:
            enhancer = Enhancer.from_preset(name, rate, **options)
        elif Path(name).is_file() and not options:
            enhancer = _saved(name).at(rate)
        else:
            known = ", ".join([*presets.METHODS, *presets.PRESETS, *_FUNCTIONS])
            raise ValueError(
                f"a method is one of {known}, a saved enhancer or py:module.function; "
                f"found {spec!r}"
            )
    except TypeError as error:
        raise ValueError(f"the method {spec!r} has a bad option: {error}") from error
    return lambda mixture, noise, apply_to, _: enhancer(
        mixture, noise if mode == "recording" else mode, apply_to=apply_to
    )
