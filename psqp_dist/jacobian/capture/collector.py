"""Collects, during one backward pass, each point's own gradient of the weights that it meets."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

from torch import Tensor
from torch.autograd.graph import Node, get_gradient_edge

from psqp_dist.jacobian.capture.views import Site, seen_from
from psqp_dist.parallel.layout import as_real
from psqp_dist.runtime import internals, sizes
from psqp_dist.runtime.autograd_graph import reaches
from psqp_dist.runtime.randomness import scrambled


class Collector:
    """While `mode` is set, captured operations report here and withhold their weights' gradients.

    "record" collects `sites` and `signals`, the gradients that arrive at the operations. "check"
    collects the signals alone.

    Args:
        numbers: From the id of each parameter that may be captured to its number.
        by_row: If false, an operation's rows are taken to run point by point. If true, each row
            is reported as if it were a point, for the caller to find out whose it is.
        may_pause: Whether `pause` has an effect.

    Attributes:
        sites: Each with the position of its operation's signal.
        keeps_signals: If false, each operation's are left empty, as no test will read them.
        checkpointed: An operation may run again in the backward pass.
        sequence_first: Attention has met the points on the second axis.
        remarks: On what was slow.
        nodes: The autograd nodes of the points, and of the captured operations.
        rowwise: Nodes that are known to act on each row of their first axis alone.
        is_hooked: The function may have put a hook on a gradient.
        is_paused: Operations are left as they are.
        has_paused: Some were.
    """

    def __init__(
        self, numbers: dict[int, int], points: Sequence[Tensor], by_row: bool, may_pause: bool
    ) -> None:
        self.numbers = numbers
        self.points = len(points[0])
        self.by_row = by_row
        self.mode: Literal["record", "check"] | None = None
        self.sites: list[tuple[Site, int]] = []
        self.signals: list[list[Tensor]] = []
        self.keeps_signals = True
        self.checkpointed = False
        self.sequence_first = False
        self.remarks: dict[str, None] = {}
        self.nodes: set[Node] = {get_gradient_edge(t).node for t in points if t.requires_grad}
        self.rowwise: set[Node] = set()
        self.is_hooked = False
        self.is_paused = False
        self.has_paused = False
        self._may_pause = may_pause
        self._reach: dict[Node, bool] = {}

    @contextmanager
    def pause(self, x: Tensor) -> Iterator[None]:
        """For a model's run on the points x, whose weights a later operation should report.

        If none does, those weights turn up as uncaptured.
        """
        before = self.is_paused
        if self._may_pause:
            self.is_paused = self.has_paused = True
            with internals.unwatched():
                self.nodes.add(get_gradient_edge(x).node)
        try:
            yield
        finally:
            self.is_paused = before

    def note(self, node: Node, weights: Iterable[Tensor | None]) -> None:
        """Note a captured layer. A weight that follows the points may mix their rows."""
        self.nodes.add(node)
        sources = [weight.grad_fn for weight in weights if weight is not None]
        if not any(self.follows_points(source) for source in sources if source is not None):
            self.rowwise.add(node)

    def follows_points(self, node: Node) -> bool:
        """Whether its result was computed from the points, or by a captured operation."""
        return reaches(node, self.nodes, self._reach)

    def start(self, mode: Literal["record", "check"]) -> None:
        """Collect the next backward pass, in new lists."""
        self.mode = mode
        self.sites = []
        self.signals = []

    def close(self) -> None:
        """Let go of the graph. It refers to the collector, and Python cannot see such a cycle."""
        for held in (self.nodes, self.rowwise, self._reach, self.sites, self.signals):
            held.clear()

    def divides(self, rows: int) -> bool:
        """Whether an operation on so many rows can have as many for each point."""
        return rows > 0 and rows % self.points == 0

    def axis(self, shape: Sequence[int]) -> int:
        """Where the points seem to lie in a tensor. The check finds out if they do not."""
        second = len(shape) > 2 and shape[1] == self.points
        return int(second and (self.sequence_first or not self.divides(shape[0])))

    def by_point(self, tensor: Tensor, batch: int = 0) -> Tensor:
        """As (points, k, the last axis). With `batch`, its rows run through so many sequences."""
        if self.by_row:
            return tensor.reshape(-1, 1, tensor.shape[-1])
        if not batch and self.axis(tensor.shape):
            batch = tensor.shape[1:-1].numel()
        if batch:
            tensor = tensor.reshape(-1, batch, tensor.shape[-1]).transpose(0, 1)
        return tensor.reshape(self.points, -1, tensor.shape[-1])

    def needs(self, tensor: Tensor) -> bool:
        """Whether the gradient by `tensor` may lead to a parameter."""
        return tensor.grad_fn is not None or id(tensor) in self.numbers

    def is_weight(self, tensor: Tensor | None) -> bool:
        """Whether it is a parameter, or was computed without the points."""
        if tensor is None or tensor.grad_fn is None:
            return id(tensor) in self.numbers
        return not self.follows_points(tensor.grad_fn)

    def takes(self, tensor: Tensor | None) -> bool:
        """Whether this backward pass collects its gradient, in place of autograd."""
        return self.mode is not None and self.is_weight(tensor)

    def groups(self, rows: int) -> int:
        """The length of the first axis in which an operation on so many rows reports."""
        return rows if self.by_row else self.points

    def signal(self, *gradients: Tensor) -> None:
        """Note what arrives at an operation. It comes before that operation's sites."""
        kept = gradients if self.keeps_signals else ()
        self.signals.append([_condensed(rows).flatten(1) for rows in kept])

    def add(self, weight: Tensor, left: Tensor, right: Tensor | None = None) -> None:
        """Note a use of a weight, as a `Site`."""
        if self.mode == "record":
            site = Site(weight, left, right)
            source = internals.base(weight)
            site = seen_from(source, site) if id(source) in self.numbers else site
            self.sites.append((site, len(self.signals) - 1))


def _condensed(rows: Tensor) -> Tensor:
    """Of a large gradient, a mixture of the entries along its last axis."""
    if rows.is_complex():
        rows = as_real(rows).flatten(-2)
    if rows.numel() <= sizes.WHOLE_SIGNAL.on(rows.device):
        return rows
    weights = scrambled(rows.shape[-1], rows.device).to(rows.dtype)
    if rows.mT.is_contiguous():  # as a convolution's are, which the other order takes slowly
        return (weights.expand(*rows.shape[:-2], 1, -1) @ rows.mT)[..., 0, :]
    return rows @ weights


active_collector: ContextVar[Collector | None] = ContextVar("active_collector", default=None)
