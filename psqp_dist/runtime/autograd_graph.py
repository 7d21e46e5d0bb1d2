"""Walks through autograd's graph."""

from collections.abc import Container, Iterable, Iterator

from torch import Tensor

from psqp_dist.runtime.internals import AutogradNode


def nodes_behind(tensors: Iterable[Tensor]) -> list[AutogradNode]:
    """Every node that a backward pass from these tensors could run, each once."""
    seen: dict[AutogradNode, None] = {}
    waiting: list[AutogradNode] = [tensor.grad_fn for tensor in tensors]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen[node] = None
            waiting += [source for source, _ in node.next_functions]
    return list(seen)


def is_leaf(node: AutogradNode) -> bool:
    """Whether the node ends a path, by adding to a tensor's gradient."""
    return node.name() == "torch::autograd::AccumulateGrad"


def leaves_behind(tensors: Iterable[Tensor]) -> Iterator[Tensor]:
    """The leaves that would get a gradient from these tensors."""
    for node in nodes_behind(tensors):
        if is_leaf(node):
            yield node.variable


def reaches(
    start: AutogradNode, targets: Container[AutogradNode], known: dict[AutogradNode, bool]
) -> bool:
    """Whether the autograd graph leads from the node `start` to a target. It adds to `known`."""
    waiting = [start]
    while waiting:
        node = waiting[-1]
        sources = [] if node in targets else [s for s, _ in node.next_functions if s is not None]
        unknown = [source for source in sources if source not in known]
        if unknown:
            waiting += unknown
        else:
            known[waiting.pop()] = node in targets or any(known[source] for source in sources)
    return known[start]
