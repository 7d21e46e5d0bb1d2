"""Walks through autograd's graph."""

from collections.abc import Container, Iterable
from typing import Any

from torch import Tensor


def nodes_behind(tensors: Iterable[Tensor]) -> list[Any]:
    seen: dict[Any, None] = {}
    waiting: list[Any] = [tensor.grad_fn for tensor in tensors]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen[node] = None
            waiting += [source for source, _ in node.next_functions]
    return list(seen)


def reaches(start: Any, targets: Container[Any], known: dict[Any, bool]) -> bool:
    """Whether the autograd graph leads from the node `start` to a target. It adds to `known`."""
    waiting = [start]
    while waiting:
        node = waiting[-1]
        sources = [] if node in targets else [s for s, _ in node.next_functions if s is not None]
        if unknown := [source for source in sources if source not in known]:
            waiting += unknown
        else:
            known[waiting.pop()] = node in targets or any(known[source] for source in sources)
    return known[start]
