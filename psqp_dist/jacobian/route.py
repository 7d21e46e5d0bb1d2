"""What has been learned about the way to one function's Jacobian. It lasts from step to step."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import torch
from torch import Tensor

from psqp_dist.constraints.points import PointFunction
from psqp_dist.jacobian.backward import BackwardPasses

T = TypeVar("T")

logger = logging.getLogger("psqp_dist")

EACH_ROW = "a backward pass for each row"
AUDIT_EVERY = 100  # linearizations. An audit costs about as much as one of them

_PLAIN = "it is a plain callable; for rows that are points, PointConstraints is quicker"
_COUPLED = "its rows are not pointwise: they depend on other points than their own, as with a mean"


class Rerouted(Exception):
    """A route has changed, on all ranks at once, so the work that relied on it must begin again."""


class Route:
    """It starts as the quickest route, and becomes more general whenever that fails.

    Args:
        speaks: Whether this rank logs a change.

    Attributes:
        obstacle: Why each row takes a backward pass of its own, if it does.
        couples: The rows are known not to be pointwise, so the points must stay together.
        by_row: The layers' rows do not run point by point, so their owners must be traced.
        noise: The relative error, with a margin, that its backward passes have shown by adding in
            no fixed order. It is 0 while they repeat themselves to rounding.
        captures: Some weight has factors.
        pauses: The capture may pause inside `derivatives`, as no weight has yet been missed so.
        vmap_modes: The values of `per_point_rows`' `by_points` that are left to try.
        turn: The number of linearizations so far.
        audited: The numbers of points at which there has been an audit.
        last_reuse_test: The turn at which it was last shown to reuse no earlier forward pass.
    """

    def __init__(self, speaks: bool) -> None:
        self.backward = BackwardPasses()
        self.by_row = False
        self._speaks = speaks
        self._said: set[str] = set()
        self._source: object = None
        self._start("")

    def follow(self, function: Callable[[], Tensor]) -> None:
        """Start anew, unless this is the function from before, at whatever points."""
        source: object = function
        if isinstance(function, PointFunction):
            source = function.model, function.residual
        if source != self._source:
            self._source = source
            self._kind = type(function).__name__
            self._start("" if isinstance(function, PointFunction) else _PLAIN)

    def _start(self, obstacle: str) -> None:
        self.obstacle = obstacle
        self.couples = False
        self.noise = 0.0
        self.captures = True
        self.pauses = True
        self.vmap_modes = [False, True]
        self.turn = 0
        self.audited: set[int] = set()
        self.last_reuse_test = -AUDIT_EVERY

    def reject(self) -> None:
        """The rows have failed a test for being pointwise."""
        self.audited.clear()
        self.by_row = not self.by_row  # perhaps they only reach the layers in another order
        if not self.by_row:
            self.couple()

    def couple(self) -> None:
        """The rows are not pointwise."""
        self.couples = True
        self.give_up(_COUPLED)

    def give_up(self, reason: str) -> None:
        """Take a backward pass for each row from now on, and say why, once."""
        if self.obstacle:
            return
        self.obstacle = reason
        if self._speaks and reason not in self._said:
            logger.warning("%s takes %s: %s", self._kind, EACH_ROW, reason)
        self._said.add(reason)


def doubted(doubts: Sequence[Sequence[Tensor]], device: torch.device) -> Tensor:
    """A vector with an entry for each function, which is true if any of its doubts is."""
    entries = []
    for own in doubts:
        if len(own) == 1:
            entries.append(own[0].view(1))
        elif own:
            entries.append(torch.stack(list(own)).any().view(1))
        else:
            entries.append(torch.zeros(1, dtype=torch.bool, device=device))
    if len(entries) == 1:
        return entries[0]
    return torch.cat([torch.zeros(0, dtype=torch.bool, device=device), *entries])


def until_routed(work: Callable[[], T]) -> T:
    """Do the work, and again whenever a route changes under it. Each does so only a few times."""
    while True:
        with suppress(Rerouted):
            return work()
