"""What a server imports once, for the commands that are forked from it."""

import contextlib
import gc
import importlib

from torch_bf.cli import COLLECTION_THRESHOLD

gc.set_threshold(COLLECTION_THRESHOLD)  # Imports make many objects, and next to no garbage.
for name in (
    "torch_bf.corpus.enhance",
    "torch_bf.ops.cpu.launch",
    "torch_bf.training.fit",
    "torch._dynamo",
    "torch_bf.evaluation.before_after",
):
    with contextlib.suppress(ModuleNotFoundError):  # The tests that need an extra skip without it.
        importlib.import_module(name)
