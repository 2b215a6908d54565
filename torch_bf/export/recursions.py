"""A recursion's symbolic trace as ONNX operations on ``(rows, freq)``.

An operation for each scalar would spend its time starting up, so all operations of one kind and
depth are stacked as rows of one.
"""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from torch_bf.export.graph import GraphBuilder
from torch_bf.modules.binding import BoundRecursion
from torch_bf.ops.fused.graph import LEAVES
from torch_bf.ops.fused.program import Kernel, Program, Trace
from torch_bf.ops.recursions import RECURSIONS

_OPERATIONS = {"add": "Add", "subtract": "Sub", "multiply": "Mul", "negate": "Neg", "exp": "Exp"}
_OPERATIONS |= {"reciprocal": "Reciprocal", "sqrt": "Sqrt", "detach": "Identity", "where": "Where"}
_OPERATIONS |= {"less": "Less", "at_most": "LessOrEqual", "and": "And", "or": "Or"}


class _Rows:
    """Where each node of a program lies: a value of the graph, and a row of it."""

    def __init__(self, graph: GraphBuilder) -> None:
        self.graph, self.places, self.sizes = graph, dict[int, tuple[str, int]](), dict[str, int]()

    def _picked(self, value: str, rows: list[int]) -> str:
        whole = rows == list(range(self.sizes[value]))
        return value if whole else self.graph("Gather", value, rows, axis=0)

    def stacked(self, nodes: list[int], broadcasts: bool = False) -> str:
        nodes = nodes[:1] if broadcasts and len(set(nodes)) == 1 else nodes
        places, by_value = [self.places[node] for node in nodes], defaultdict(list)
        for value, row in dict.fromkeys(places):
            by_value[value].append(row)
        if len(by_value) == 1:
            return self._picked(places[0][0], [row for _, row in places])
        # A value that is mostly needed, or small, is cheaper to copy whole than to pick from.
        for value, rows in by_value.items():
            if self.sizes[value] <= 2 * len(rows) + 16:
                rows[:] = range(self.sizes[value])
        joined = self.graph("Concat", *(self._picked(*pair) for pair in by_value.items()), axis=0)
        order = [(value, row) for value, rows in by_value.items() for row in rows]
        self.sizes[joined], at = len(order), {place: row for row, place in enumerate(order)}
        return self._picked(joined, [at[place] for place in places])


def _levels(program: Program) -> list[tuple[str, list[int]]]:
    """Each operation runs as late as the longest chain after it allows, which aligns the sums."""
    nodes, height = program.graph.nodes, defaultdict[int, int](int)
    groups = defaultdict(list)
    for index in reversed(program.order):
        if nodes[index][0] not in LEAVES:
            groups[-height[index], nodes[index][0]].append(index)
            for operand in nodes[index][1:]:
                height[operand] = max(height[operand], height[index] + 1)
    return [(key[1], groups[key][::-1]) for key in sorted(groups)]


def one_frame(graph: GraphBuilder, bound: BoundRecursion, x: str, mask: str | None) -> str:
    """``x`` is ``(2 · channel, freq)``, real and imaginary parts in turn, as is a complex output.

    ``mask``, ``(1, freq)``, is the tracker's, for a recursion that has no noise mask of its own.
    """
    trace = Trace(Kernel(RECURSIONS[bound.name], bound.options, torch.float32))
    program, rows, first = trace.forward(), _Rows(graph), bound.first_state()[0]
    bins, fixed = first.shape[1], dict[int, Tensor]()
    state, keep = graph.state(first) if len(first) else ("", lambda value: None)
    rows.sizes |= {state: len(first), x: 2 * bound.options.channels, mask or "": 1}
    for index in program.order:
        kind, place, *_ = program.graph.nodes[index]
        if kind == "number":
            fixed[index] = torch.full((bins,), place)
        elif kind != "input":
            continue
        elif place[0] == "constant":
            fixed[index] = bound.constants[0, place[1]]
        elif place[0] in ("state", 0):
            rows.places[index] = (x, 2 * place[1] + place[2]) if place[2:] else (state, place[1])
        elif (name := bound.layout.settings[place[0] - 1]) in bound.settings:
            fixed[index] = bound.settings[name].flatten().expand(bins)
        else:
            rows.places[index] = (mask or "", 0)
    table = graph.constant(np.stack([row.detach().numpy() for row in fixed.values()]))
    rows.sizes[table] = len(fixed)
    rows.places |= {index: (table, row) for row, index in enumerate(fixed)}
    for operation, members in _levels(program):
        columns = zip(*(program.graph.nodes[index][1:] for index in members), strict=True)
        value = graph(_OPERATIONS[operation], *(rows.stacked([*c], True) for c in columns))
        rows.sizes[value] = len(members)
        rows.places |= {index: (value, row) for row, index in enumerate(members)}
    writes = program.writes
    if len(first):
        keep(rows.stacked([writes["state", row] for row in range(len(first))]))
    return rows.stacked([index for place, index in writes.items() if len(place) == 3])
