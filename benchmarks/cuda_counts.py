"""What a call asks of a GPU, counted on fake tensors: ``python -m benchmarks.cuda_counts``

An operation is a kernel launch, an allocation or a copy; views are free. Fake tensors have no
values, so any read but those that are given here would raise. The bytes moved are those of every
tensor that an operation takes or gives, once each, so a kernel's second pass over one is not
counted. This measures no time.
"""

import contextlib
import functools
import weakref
from collections import Counter
from unittest import mock

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torch_bf
from torch_bf.files.turns import Turn
from torch_bf.ops import library
from torch_bf.ops.recursions import RECURSIONS
from torch_bf.pipeline import batches, deciding
from torch_bf.pipeline.windows import Block
from torch_bf.presets import Meeting
from torch_bf.separation.guided import GuidedSeparation
from torch_bf.separation.plan import Window

ALLOCATIONS = ("empty", "new_empty", "empty_like", "empty_strided")


class Counting(TorchDispatchMode):
    """Follows our own ops into their launchers."""

    def __init__(self):
        super().__init__()
        self.counts, self._held, self._bytes = Counter(), set(), 0

    def _freed(self, key, size):
        self._held.remove(key)
        self._bytes -= size

    def _hold(self, tensor):
        storage = tensor.untyped_storage()
        if tensor.is_cuda and (key := id(storage)) not in self._held:
            self._held.add(key)
            self._bytes += storage.nbytes()
            self.counts["peak bytes"] = max(self.counts["peak bytes"], self._bytes)
            weakref.finalize(storage, self._freed, key, storage.nbytes())

    def count(self, operation, tensors):
        self.counts["operations"] += 1
        if operation._opname not in ALLOCATIONS:
            self.counts["bytes moved"] += sum(t.numel() * t.itemsize for t in tensors)

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if operation._opname in RECURSIONS and arguments[0][0].is_cuda:
            with self:
                return library.forward(RECURSIONS[operation._opname], *arguments)
        result = operation(*arguments, **(options or {}))
        tree_map_only(torch.Tensor, self._hold, result)
        if operation.namespace in ("aten", "torch_bf") and not operation.is_view:
            leaves = tree_leaves((arguments, options, result))
            self.count(operation, [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)])
            if operation._opname == "_to_copy" and result.device != arguments[0].device:
                self.counts["blocking copies"] += not options.get("non_blocking")
        return result


def _cudnn_lstm(x, state, *options):
    """One call, as on a GPU, with a workspace for the four gates."""
    width = state[0].shape[-1]
    return x.new_empty(*x.shape[:2], 5 * width)[..., :width].contiguous(), *state


def count(build):
    """``build`` makes its tensors and modules on the default device, and returns the call."""
    counting = Counting()
    with mock.patch.object(torch, "lstm", _cudnn_lstm), torch.no_grad():
        call = build(FakeTensorMode(allow_non_fake_inputs=True))
        call(counting)
    return counting.counts


def _on_fake_cuda(module, mode):
    """``module.to`` swaps parameters, which fake tensors refuse."""
    for part in module.modules():
        for store in (part._parameters, part._buffers):
            for name, tensor in store.items():
                if tensor is not None:
                    with mode:
                        store[name] = torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda")
        if isinstance(part, torch.nn.LSTM):
            part._flat_weights = [getattr(part, name) for name in part._flat_weights_names]
            part._flat_weight_refs = [None] * len(part._flat_weights)
    return module


def mod_pmwf(items=4, channels=8):
    def build(mode):
        module = _on_fake_cuda(torch_bf.ModPMWF(), mode)

        def call(counting):
            with mode:
                form = {"dtype": torch.complex64, "device": "cuda"}
                x = torch.empty(items, channels, 161, 2000, **form)
                scm = torch.empty(items, 161, channels, channels, **form)
                with counting:
                    module(x, noise_scm=scm)

        return call

    return count(build)


@contextlib.contextmanager
def in_the_worker(counts):
    """It reads a few flags, which say here that the array is sound and the files are padded."""

    def read_any(flags):
        counts["reads"] += 1
        flags.any()
        return flags.ndim == 4 and flags.dtype == torch.bool  # Frames that WPE is to leave alone.

    with deciding.waiting_for_device(), mock.patch.object(deciding, "read_any", read_any):
        yield


def batch(preset, files, seconds=3, channels=8, waits=False):
    """A padded batch. With ``waits``, as the corpus's worker runs it."""

    def build(mode):
        options = {"reference_channel": "auto" if preset == "offline" else 0}
        route = _on_fake_cuda(torch_bf.Enhancer.from_preset(preset, 16000, **options), mode).route()

        lengths = torch.arange(1 - files, 1) + 16000 * seconds

        def call(counting):
            with mode:
                padded = torch.empty(files, channels, 16000 * seconds, device="cuda")
                with (
                    counting,
                    in_the_worker(counting.counts) if waits else contextlib.nullcontext(),
                ):
                    route.run(padded, "auto", lengths, in_pieces=True, stacked_samples=2**40)

        return call

    return count(build)


def meetings(stretches, seconds=10, channels=8, turns=6):
    """Stretches of three talkers. Which microphones work is read too, and is given here."""

    def build(mode):
        separation = GuidedSeparation(channels, 16000, "auto", Meeting(), None)
        _on_fake_cuda(torch.nn.ModuleList(separation.route.stages), mode)
        step, samples = seconds / (turns + 1), 16000 * seconds
        said = [Turn("", str(n % 3), n * step, (n + 2) * step) for n in range(turns)]
        window = Window(None, 16000, Block(0, 0, samples, 0, 0), range(samples), said)
        group = batches.Group([*range(stretches)], (*range(channels),), [samples] * stretches)

        def call(counting):
            with mode, mock.patch.object(batches, "by_channels", return_value=[group]):
                x = torch.empty(stretches, channels, samples, device="cuda")
                with counting, in_the_worker(counting.counts):
                    counting.counts["reads"] += 1
                    separation.on_device([window] * stretches, x)

        return call

    return count(build)


if __name__ == "__main__":
    second = 8 * 16000 * 4
    found = {"`ModPMWF`, known noise": (mod_pmwf(), 4 * 8 * 161 * 2000 * 8)}
    for name in ("tuned", "live", "offline"):
        found[f"`{name}`, 4 files of 10 s"] = batch(name, 4, 10), 40 * second
    found["The same in `enhance`, from a sound array"] = batch(name, 4, 10, waits=True), 40 * second
    found["A meeting, 4 windows of 10 s with six turns each"] = meetings(4), 40 * second
    print(
        "| Call | Operations | Bytes moved / the input's | Waits for the GPU |\n|---|---|---|---|"
    )
    for name, (counts, input_bytes) in found.items():
        cells = (
            counts["operations"],
            round(counts["bytes moved"] / input_bytes),
            counts["blocking copies"] + counts["reads"],
        )
        print("|", " | ".join(map(str, (name, *cells))), "|")
    print("\n| Preset | Channels | Peak bytes per instant | Assumed |\n|---|---|---|---|")
    for name in ("tuned", "live", "offline", "meeting"):
        call = meetings if name == "meeting" else functools.partial(batch, name)
        for channels in (1, 2, 4, 8, 16):
            peak = call(4, 21, channels)["peak bytes"] / (4 * 21 * 16000)
            assumed = batches.bytes_per_instant(channels, name in ("tuned", "live"))
            print(f"| {name} | {channels} | {peak:.0f} | {assumed} |")
