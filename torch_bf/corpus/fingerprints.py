"""What earlier releases wrote into a journal for the same enhancer, on any kind of CPU.

They hashed every bit of a preset's forgetting factors, and NumPy's exponential rounds some of
those the other way with AVX-512. ``presets/avx512.json`` lists its results for ``tuned``.
"""

import functools
import json
import math
from collections.abc import Iterator
from importlib import resources

import numpy as np

from torch_bf import storage
from torch_bf.choice import EnhancerChoice
from torch_bf.enhancer import Enhancer
from torch_bf.presets import curves


@functools.cache
def _avx512_results() -> dict[str, float]:
    return json.loads(resources.files("torch_bf.presets").joinpath("avx512.json").read_text())


def _avx512_exp(value: float) -> float:
    return _avx512_results().get(repr(float(value)), math.exp(value))


def released_fingerprints(choice: EnhancerChoice, rate: int) -> Iterator[str]:
    enhancer = choice.at(rate)
    yield storage.exact_fingerprint(enhancer)
    if choice.preset is not None and enhancer.beamformer is not None:
        for exp in (_avx512_exp, np.exp):
            other = Enhancer(curves.build(choice.preset, rate, {}, exp)[0], rate)
            other.reference_channel = choice.reference
            yield storage.exact_fingerprint(other)
