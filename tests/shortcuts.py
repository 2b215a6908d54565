"""Slow work that few tests look at. Those that do ask for the fixture ``in_full``."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import numpy as np


def taken():
    """DNSMOS's model answers at once, and figures are drawn once, with no search for a layout."""
    stack, model = contextlib.ExitStack(), SimpleNamespace(run=lambda *_: [np.full((1, 3), 3.0)])
    for name, stand_in in {
        "torch_bf.evaluation.blind_scores.dnsmos_model": lambda: model,
        "matplotlib.figure.Figure.get_layout_engine": lambda figure: None,
    }.items():
        with contextlib.suppress(ModuleNotFoundError):  # Tests that need an extra skip without it.
            stack.enter_context(mock.patch(name, stand_in))
    return stack
