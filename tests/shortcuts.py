"""Slow work that few tests look at. Those that do ask for the fixture ``in_full``."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import numpy as np

_MODEL = SimpleNamespace(run=lambda *_: [np.full((1, 3), 3.0)])
# DNSMOS's own model rates two of a file's windows, not ten.
FEWER_WINDOWS = {"torch_bf.evaluation.blind_scores.MOST_WINDOWS": 2}
# That model answers at once, and figures are drawn once, with no search for a layout.
STAND_INS = {
    "torch_bf.evaluation.blind_scores.dnsmos_model": lambda: _MODEL,
    "matplotlib.figure.Figure.get_layout_engine": lambda figure: None,
}


def taken(shortcuts):
    stack = contextlib.ExitStack()
    for name, value in shortcuts.items():
        with contextlib.suppress(ModuleNotFoundError):  # Tests that need an extra skip without it.
            stack.enter_context(mock.patch(name, value))
    return stack
