"""What the last step saw."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from psqp_dist.constraints.conditions import RowNames
from psqp_dist.constraints.working import Limits
from psqp_dist.projection import Array, GramSolver
from psqp_dist.runtime.settings import serial_numpy


@dataclass(repr=False, eq=False)
class StepInfo:
    """Measured at the weights from which the step started. Reading it needs no other rank.

    Attributes:
        route: How each part's J was found, and why not faster: a line for each.
        stalled: Whether `SQPGaussNewton` found no descent, and left the weights alone.
    """

    route: str
    _names: RowNames
    _c: Array
    _aim: Array  # for J·Δx
    _rhs: Array
    _solver: GramSolver
    _projected: Tensor  # ‖p‖² for a p with P·p = P·g, and then J·p unless that is 0
    _dtype: torch.dtype
    stalled: bool = False
    _limits: Limits | None = None
    _y: Array | None = None  # of the linearized rows, if there are bounds

    def _note_bounds(self, limits: Limits | None, y: Array, change: Array) -> None:
        self._limits, self._y, self._aim = limits, y, change

    @property
    def violation(self) -> float:
        """max |c|, or the greatest distance outside a bound."""
        return float(np.abs(self._c).max(initial=0.0))

    def _violations(self) -> dict[str, float]:
        """The same for each part."""
        parts = zip(
            self._names.names, np.split(self._c, np.cumsum(self._names.heights)), strict=False
        )
        return {name: float(np.abs(c).max(initial=0.0)) for name, c in parts}

    @property
    @serial_numpy()
    def stationarity(self) -> float:
        """‖P·g‖."""
        numbers = self._projected.cpu().numpy()
        normal = self._solver.length(numbers[1:]) if len(numbers) > 1 else 0.0
        return math.sqrt(max(numbers[0] - normal**2, 0.0))

    @property
    @serial_numpy()
    def multipliers(self) -> Tensor:
        """The y of the SQP system, one for each row of c. At a solution g + Jᵀ·y ≈ 0.

        It is positive at an upper bound, negative at a lower one, and 0 away from both.
        """
        if self._limits is None:
            y = self._solver.solve(self._rhs)
        else:
            y = np.zeros(self._limits.total)
            y[self._limits.rows] = self._y
        return torch.from_numpy(y).to(self._projected.device, self._dtype)

    @property
    def rank(self) -> int:
        """The numerical rank of J."""
        return self._solver.rank

    @property
    @serial_numpy()
    def condition(self) -> float:
        """The condition number of J with its rows scaled to length 1, over that rank."""
        return self._solver.condition

    def _change(self) -> Tensor:
        """The J·Δx that the step aimed at, less what the rank of J put out of reach."""
        return torch.from_numpy(self._solver.reachable(self._aim, np.inf))

    def __repr__(self) -> str:
        return (
            f"StepInfo(violation={self.violation:.3g}, stationarity={self.stationarity:.3g}, "
            f"rank={self.rank}, condition={self.condition:.3g}, stalled={self.stalled}, "
            f"route={self.route!r})"
        )
