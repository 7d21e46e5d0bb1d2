"""The values that c may take, and the changes J·d that lead to them."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor


class Room(NamedTuple):
    """The changes low ≤ J·d ≤ high. For an equality the two are the same.

    Attributes:
        uncertainty: By how much c, and so either end, may be off.
    """

    low: Tensor
    high: Tensor
    uncertainty: Tensor | float = 0.0

    def scaled(self, share: float) -> "Room":
        """The changes that remove that share of each violation, and use no more of each slack."""
        if share == 1:
            return self
        if self.low is self.high:
            change = share * self.low
            return Room(change, change)
        low, high = (torch.where(end.isinf(), end, share * end) for end in (self.low, self.high))
        return Room(low, high, self.uncertainty)

    def binding(self, rows: Tensor) -> "Room":
        """Without the ends that leave some slack for certain, except in the rows of a mask."""
        low = self.low.where(rows | (self.low >= -self.uncertainty), -torch.inf)
        high = self.high.where(rows | (self.high <= self.uncertainty), torch.inf)
        return Room(low, high, self.uncertainty)

    def excess(self, change: Tensor) -> Tensor:
        """How far a change is above the room or, with a minus, below it."""
        return change - change.clamp(self.low, self.high)

    def on_host(self) -> "Room":
        """The same on the CPU."""
        uncertainty = self.uncertainty
        uncertainty = uncertainty.cpu() if isinstance(uncertainty, Tensor) else uncertainty
        return Room(self.low.cpu(), self.high.cpu(), uncertainty)


class Limits:
    """The equalities c = 0."""

    def violation(self, c: Tensor) -> Tensor:
        """How far each value is above its limit or, with a minus, below it."""
        return c

    def room(self, c: Tensor) -> Room:
        """The changes that take c within the limits."""
        change = -c
        return Room(change, change)

    def of_inequalities(self, values: Tensor) -> Tensor | float:
        """`values` in the rows that are inequalities, and 0 in the others."""
        return 0.0


class Bounds(Limits):
    """lower ≤ c ≤ upper, among which equalities are the rows with equal bounds.

    Attributes:
        equal: The mask of those rows, on the host.
    """

    def __init__(
        self, lower: Tensor, upper: Tensor, equal: Tensor, uncertainty: Tensor | float = 0.0
    ) -> None:
        self.lower = lower
        self.upper = upper
        self.equal = equal
        self._uncertainty = uncertainty

    def violation(self, c: Tensor) -> Tensor:
        """How far each value is above its upper bound or, with a minus, below its lower one."""
        return c - (c.clamp(*self._on_host) if c.is_cpu else c.clamp(self.lower, self.upper))

    @cached_property
    def _on_host(self) -> tuple[Tensor, Tensor]:
        return self.lower.cpu(), self.upper.cpu()

    def room(self, c: Tensor) -> Room:
        """The changes that take c within the bounds."""
        return Room(self.lower - c, self.upper - c, self._uncertainty)

    def of_inequalities(self, values: Tensor) -> Tensor:
        """`values` in the rows that are inequalities, and 0 in the others."""
        return torch.where(self.lower == self.upper, 0.0, values)

    def shifted(self, offsets: Tensor, uncertainty: Tensor) -> "Bounds":
        """The bounds on a c that is thought to be too high by `offsets`."""
        return Bounds(self.lower + offsets, self.upper + offsets, self.equal, uncertainty)
