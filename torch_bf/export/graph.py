"""An ONNX graph under construction, with one flat state that starts as zeros."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import onnx
import onnxscript.optimizer
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn

OPSET, IR_VERSION = 18, 9


class _Call(nn.Module):
    def __init__(self, function: Callable[..., Any], owner: nn.Module | None) -> None:
        super().__init__()
        self.function, self.owner = function, owner

    def forward(self, *inputs: Tensor) -> Any:
        return self.function(*inputs)


@contextlib.contextmanager
def _quiet_exporter() -> Iterator[None]:
    """It warns of packages that we do not use, such as torchvision."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


class GraphBuilder:
    """Values are names. Where an input is no name, it becomes a constant."""

    def __init__(self) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []
        self._known: dict[object, str] = {}
        self._next_state: list[str] = []
        self.state_size = 0
        flag, keep = self._raw_state((1,))
        self._fresh = self("Sub", 1.0, flag)
        keep(self.constant([1.0]))

    def constant(self, value: Any) -> str:
        array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
        array = array.astype(np.float32 if array.dtype.kind == "f" else np.int64)
        key = (array.dtype, array.shape, array.tobytes())
        if key not in self._known:
            self._known[key] = f"c{len(self._known)}"
            self._constants.append(numpy_helper.from_array(array, self._known[key]))
        return self._known[key]

    def __call__(self, operation: str, *inputs: Any, **attributes: Any) -> str:
        names = [one if isinstance(one, str) else self.constant(one) for one in inputs]
        key = (operation, *names, repr(attributes))
        if key not in self._known:
            self._known[key] = name = f"v{len(self._nodes)}"
            self._nodes.append(helper.make_node(operation, names, [name], **attributes))
        return self._known[key]

    def part(self, value: str, axis: int, start: int, stop: int) -> str:
        return self("Slice", value, [start], [stop], [axis])

    def _raw_state(self, shape: Sequence[int]) -> tuple[str, Callable[[str], None]]:
        start, place = self.state_size, len(self._next_state)
        self.state_size += int(np.prod(shape))
        self._next_state.append("")

        def keep(value: str) -> None:
            self._next_state[place] = self("Reshape", value, [-1])

        return self("Reshape", self.part("state", 0, start, self.state_size), shape), keep

    def state(self, first: Tensor) -> tuple[str, Callable[[str], None]]:
        """What the last hop kept, or ``first``; and a function that keeps the next value."""
        value, keep = self._raw_state(tuple(first.shape))
        return self("Add", value, self("Mul", self._fresh, first)) if first.any() else value, keep

    def at_first(self, first: str, later: str) -> str:
        return self("Where", self("Greater", self._fresh, 0.5), first, later)

    def traced(
        self,
        function: Callable[..., Any],
        examples: Sequence[Tensor],
        inputs: Sequence[str],
        owner: nn.Module | None = None,
    ) -> list[str]:
        """A function of real tensors, through torch's exporter. ``owner`` holds its weights."""
        with _quiet_exporter(), torch.no_grad():
            program: Any = torch.onnx.export(
                _Call(function, owner).eval(),
                tuple(examples),
                dynamo=True,
                opset_version=OPSET,
                verbose=False,
                optimize=False,  # It would take a tiny term for zero, and silence would give NaN.
            )
            onnxscript.optimizer.inline(program.model)
            onnxscript.optimizer.fold_constants(program.model)
        graph = onnx.compose.add_prefix(program.model_proto, f"t{len(self._nodes)}_").graph
        for own, given in zip(graph.input, inputs, strict=True):
            self._nodes.append(helper.make_node("Identity", [given], [own.name]))
        for node in graph.node:
            del node.metadata_props[:]  # They hold paths of this machine.
        self._nodes += graph.node
        self._constants += graph.initializer
        return [output.name for output in graph.output]

    def model(self, samples: Sequence[int], output: str, shape: Sequence[int]) -> onnx.ModelProto:
        def port(name: str, size: Sequence[int]) -> onnx.ValueInfoProto:
            return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, size)

        ends = [
            helper.make_node("Reshape", [output, self.constant(shape)], ["enhanced"]),
            helper.make_node("Concat", self._next_state, ["next_state"], axis=0),
        ]
        inputs = [port("samples", samples), port("state", [self.state_size])]
        outputs = [port("enhanced", shape), port("next_state", [self.state_size])]
        nodes, used = list[onnx.NodeProto](), {"enhanced", "next_state"}
        for node in reversed([*self._nodes, *ends]):
            if used.intersection(node.output):
                nodes.insert(0, node)
                used.update(node.input)
        constants = [constant for constant in self._constants if constant.name in used]
        graph = helper.make_graph(nodes, "torch_bf", inputs, outputs, constants)
        versions = {"opset_imports": [helper.make_opsetid("", OPSET)], "ir_version": IR_VERSION}
        return helper.make_model(graph, producer_name="torch_bf", **versions)
