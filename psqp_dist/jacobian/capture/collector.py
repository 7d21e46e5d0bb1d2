"""Collects, during one backward pass, each point's own gradient of the weights that it meets."""

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import get_gradient_edge
from torch.nn import functional

from psqp_dist.runtime import internals, sizes
from psqp_dist.runtime.autograd_graph import nodes_behind, reaches


class Site(NamedTuple):
    """One use of a weight. Point i adds Σₖ left[i, k] ⊗ right[i, k] to its gradient.

    Without `right`, it adds row i of `left`. An integer `left` holds the numbers of unit vectors.
    """

    weight: Tensor  # a parameter, or a tensor computed from parameters alone
    left: Tensor  # (points, k, the weight's rows), (points, the weight's size) or (points, k)
    right: Tensor | None  # (points, k, the size of a row of the weight)


class Collector:
    """While `mode` is set, captured operations report here and withhold their weights' gradients.

    "record" collects `sites` and `signals`, the gradients that arrive at the operations. "check"
    collects the signals alone.
    """

    def __init__(self, numbers: dict[int, int], points: Sequence[Tensor]) -> None:
        self.numbers = numbers  # id(parameter) → its number, for those that may be captured
        self.points = len(points[0])
        self.checkpointed = False  # an operation may run again in the backward pass
        self.sequence_first = False  # attention has met the points on the second axis
        self.mode: Literal["record", "check"] | None = None
        self.sites: list[Site] = []
        self.signals: list[Tensor] = []  # each with a row for each point
        self.remarks: dict[str, None] = {}  # on what was slow
        # The autograd nodes of the points, and of the captured operations.
        self.nodes: set[Any] = {get_gradient_edge(t).node for t in points if t.requires_grad}
        self._reach: dict[Any, bool] = {}

    def close(self) -> None:
        """Let go of the graph. It refers to the collector, and Python cannot see such a cycle."""
        for held in (self.nodes, self._reach, self.sites, self.signals):
            held.clear()

    def divides(self, rows: int) -> bool:
        return rows > 0 and rows % self.points == 0

    def axis(self, shape: Sequence[int]) -> int:
        """Where the points seem to lie in a tensor. The check finds out if they do not."""
        second = len(shape) > 2 and shape[1] == self.points
        return int(second and (self.sequence_first or not self.divides(shape[0])))

    def by_point(self, tensor: Tensor, batch: int = 0) -> Tensor:
        """As (points, k, the last axis). With `batch`, its rows run through so many sequences."""
        if batch := batch or self.axis(tensor.shape) * tensor.shape[1:-1].numel():
            tensor = tensor.reshape(-1, batch, tensor.shape[-1]).transpose(0, 1)
        return tensor.reshape(self.points, -1, tensor.shape[-1])

    def needs(self, tensor: Tensor) -> bool:
        """Whether the gradient by `tensor` may lead to a parameter."""
        return tensor.grad_fn is not None or id(tensor) in self.numbers

    def is_weight(self, tensor: Tensor | None) -> bool:
        if tensor is None or (node := tensor.grad_fn) is None:
            return id(tensor) in self.numbers
        return not reaches(node, self.nodes, self._reach)

    def takes(self, tensor: Tensor | None) -> bool:
        return self.mode is not None and self.is_weight(tensor)

    def groups(self, rows: int) -> int:
        """The length of the first axis in which an operation on so many rows reports."""
        return self.points

    def signal(self, *gradients: Tensor) -> None:
        for rows in gradients:
            if rows.numel() > sizes.WHOLE_SIGNAL.on(rows.device):
                steps = torch.arange(rows.shape[-1], dtype=torch.float32, device=rows.device)
                rows = rows @ steps.pow_(1.5).cos_().to(rows.dtype)
            self.signals.append(rows)

    def add(self, weight: Tensor, left: Tensor, right: Tensor | None = None) -> None:
        if self.mode == "record":
            site = Site(weight, left, right)
            source = internals.base(weight)
            self.sites.append(_seen_from(source, site) if id(source) in self.numbers else site)


active_collector: ContextVar[Collector | None] = ContextVar("active_collector", default=None)


def _seen_from(source: Tensor, site: Site) -> Site:
    """The site of a view, as one of its parameter if it shows whole rows of that, or their .T."""
    view, left, right = site
    custom = any(isinstance(node, BackwardCFunction) for node in nodes_behind([view]))
    if custom or not source.is_contiguous() or source.is_complex():
        return site
    if right is None:
        whole = view.is_contiguous() and view.numel() == source.numel()
        return site._replace(weight=source) if whole else site
    if source.ndim < 2 or not left.is_floating_point():
        return site
    width = source.shape[1:].numel()
    top, rest = divmod(int(view.storage_offset() - source.storage_offset()), width)
    if view.ndim == 2 and view.stride() == (1, width) and left.shape[2] == width:
        left, right = right, left
    elif not view.is_contiguous():
        return site
    if rest or right.shape[2] != width:
        return site
    if missing := len(source) - left.shape[2]:
        left = functional.pad(left, (top, missing - top))
    return Site(source, left, right)
