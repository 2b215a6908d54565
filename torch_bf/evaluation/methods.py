"""The methods of a comparison, from text such as ``mod-pmwf:beta=0.7,noise=online``."""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_bf import functional, presets
from torch_bf.choice import EnhancerChoice
from torch_bf.enhancer import Enhancer
from torch_bf.modules import PMWF
from torch_bf.own_modules import imported
from torch_bf.pipeline.noise import recorded_scm
from torch_bf.pipeline.stft import STFT
from torch_bf.presets import curves
from torch_bf.simulation.scene_sets import Case

UNPROCESSED, NARA_WPE = "unprocessed", "nara-wpe"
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
    y = weights.mH @ stft(apply_to).transpose(-3, -2)
    return stft.inverse(y.transpose(-3, -2), mixture.shape[-1])


def _exact_mod_pmwf(
    mixture: Tensor, noise: Tensor, apply_to: Tensor, sample_rate: int, **config: Any
) -> Tensor:
    """An oracle: Φd follows the desired signal itself."""
    enhancer = Enhancer(PMWF(**config), sample_rate)
    return enhancer(apply_to[0], noise, apply_to=apply_to, speech_mask=1.0)


_FUNCTIONS: dict[str, Method] = {
    UNPROCESSED: lambda mixture, noise, apply_to, sample_rate: apply_to,
    "souden-mvdr": _souden_mvdr,
    "exact-mod-pmwf": _exact_mod_pmwf,
}


def parse(spec: str) -> tuple[str, dict[str, Any]]:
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
def _saved(path: str, reference: str) -> EnhancerChoice:
    return EnhancerChoice(model=path, reference_channel=reference)


def _nara_wpe(mixture: Tensor, sample_rate: int) -> Tensor:
    """As its own examples run it: 32 ms windows, 8 ms apart, 10 taps, delay 3, 3 iterations."""
    try:
        from nara_wpe import utils, wpe
    except ModuleNotFoundError as error:
        raise ValueError(f"the method {NARA_WPE} needs pip install nara_wpe: {error}") from error
    form = {"size": 4 * round(0.008 * sample_rate), "shift": round(0.008 * sample_rate)}
    x = utils.stft(mixture.numpy(), **form).transpose(2, 0, 1)
    y = utils.istft(wpe.wpe(x, taps=10, delay=3, iterations=3).transpose(1, 2, 0), **form)
    return torch.from_numpy(y[:, : mixture.shape[-1]]).float()


def _enhancer(spec: str, case: Case, reference: int | None) -> tuple[Enhancer, str]:
    """With the source of its noise."""
    (name, options), rate = parse(spec), case.sample_rate
    options.pop("microphones", None)
    mode = options.pop("noise", "auto" if name in presets.CHAINS else "recording")
    if name == "imce":  # As in the paper, it is told the number of talkers.
        options.setdefault("sources", min(case.facts["talkers"], len(case.signals["mixture"])))
    try:
        if name in curves.METHODS:
            enhancer = Enhancer(curves.build_method(name, **options), rate)
        elif name in presets.PRESETS or name.endswith(".json"):
            enhancer = Enhancer.from_preset(name, rate, **options)
        elif Path(name).is_file() and not options:
            return _saved(name, "all" if reference is None else str(reference)).at(rate), mode
        else:
            known = ", ".join([*curves.METHODS, *presets.PRESETS, *_FUNCTIONS, NARA_WPE])
            raise ValueError(
                f"a method is one of {known}, a saved enhancer or py:module.function; "
                f"found {spec!r}"
            )
    except TypeError as error:
        raise ValueError(f"the method {spec!r} has a bad option: {error}") from error
    if reference is not None:
        enhancer.reference_channel = reference
    return enhancer, mode


def _function(spec: str) -> Method | None:
    name, options = parse(spec)
    if name not in _FUNCTIONS and not name.startswith("py:"):
        return None
    return functools.partial(_FUNCTIONS.get(name) or imported(name.removeprefix("py:")), **options)


def parts_of(case: Case) -> Tensor:
    return torch.stack([torch.from_numpy(case.signals[n]) for n in ("desired", "interference")])


def filtered_parts(spec: str, case: Case) -> Tensor:
    """The desired signal and the interference, through the filters found for the mixture."""
    mixture, noise = (torch.from_numpy(case.signals[name]) for name in ("mixture", "noise"))
    parts, function = parts_of(case), _function(spec)
    if function is None:
        if "microphones" in parse(spec)[1]:
            raise ValueError(f"the method {spec!r} leaves microphones out: score first-channel")
        enhancer, mode = _enhancer(spec, case, None)
        filtered = enhancer(mixture, noise if mode == "recording" else mode, apply_to=parts)
    else:
        filtered = function(mixture, noise, parts, case.sample_rate)
    if filtered.shape != parts.shape:
        raise ValueError(
            f"the method {spec!r} must return shape {tuple(parts.shape)}, found "
            f"{tuple(filtered.shape)}"
        )
    return filtered


def first_channel(spec: str, case: Case) -> Tensor:
    """The output as a user gets it. ``nara-wpe+NAME`` puts nara_wpe before another method."""
    mixture, noise = (torch.from_numpy(case.signals[name]) for name in ("mixture", "noise"))
    if spec.partition("+")[0] == NARA_WPE:
        if "dereverberated" not in case.signals:  # Several methods may start from it.
            case.signals["dereverberated"] = _nara_wpe(mixture, case.sample_rate).numpy()
        mixture, spec = torch.from_numpy(case.signals["dereverberated"]), spec.partition("+")[2]
        if not spec:
            return mixture[0]
    elif _function(spec) is not None:
        return filtered_parts(spec, case).sum(0)[0]
    (enhancer, mode), used = _enhancer(spec, case, 0), parse(spec)[1].get("microphones")
    return enhancer(mixture[:used], noise[:used] if mode == "recording" else mode)
