"""An order for a program's operations that keeps few values alive at once."""

from collections import defaultdict

from torch_bf.ops.fused.graph import LEAVES, Graph


def scheduled(graph: Graph, results: list[int]) -> list[int]:
    """The order of tracing, except that a value's last user runs as soon as it can."""
    nodes, needed = graph.nodes, graph.needed_for(results)
    operands = {i: () if nodes[i][0] in LEAVES else (*dict.fromkeys(nodes[i][1:]),) for i in needed}
    users: dict[int, set[int]] = defaultdict(set)
    for index in needed:
        for operand in operands[index]:
            users[operand].add(index)
    order: dict[int, None] = {}

    def missing(index: int) -> list[int]:
        return [operand for operand in operands[index] if operand not in order]

    def emit(first: int) -> None:
        stack = [first]
        while stack:
            if (index := stack.pop()) in order:
                continue
            order.update(dict.fromkeys([*missing(index), index]))
            for operand in operands[index]:
                users[operand].discard(index)
            for value in (*operands[index], index):
                if len(users[value]) == 1 and operands[value]:
                    (last,) = users[value]
                    if not any(operands[operand] for operand in missing(last)):
                        stack.append(last)

    for index in needed:
        if operands[index]:
            emit(index)
    return [*order, *(index for index in needed if index not in order)]
