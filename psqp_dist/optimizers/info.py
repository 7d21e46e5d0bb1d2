"""What the last step saw."""

import numpy as np
import torch
from torch import Tensor

from psqp_dist.projection import Array, GramSolver


class StepInfo:
    """Measured at the weights from which the step started. Reading it needs no other rank."""

    def __init__(
        self,
        c: Array,
        change: Array,
        rhs: Array,
        solver: GramSolver,
        stationarity: Tensor,
        like: Tensor,
    ) -> None:
        self._c, self._rhs, self._solver, self._squared = c, rhs, solver, stationarity
        self._wanted_change = change
        self._dtype, self._device = like.dtype, like.device

    @property
    def violation(self) -> float:
        """max |c|."""
        return float(np.abs(self._c).max(initial=0.0))

    @property
    def stationarity(self) -> float:
        """‖P·g‖."""
        return float(self._squared.sqrt())

    @property
    def multipliers(self) -> Tensor:
        """The y of the SQP system, one for each constraint. At a solution g + Jᵀ·y ≈ 0."""
        return torch.from_numpy(self._solver.solve(self._rhs)).to(self._device, self._dtype)

    @property
    def rank(self) -> int:
        """The numerical rank of J."""
        return self._solver.rank

    @property
    def condition(self) -> float:
        """The condition number of J with its rows scaled to length 1, over that rank."""
        return self._solver.condition

    def _change(self) -> Tensor:
        """The J·Δx that the step aimed at, less what the rank of J put out of reach."""
        return torch.from_numpy(self._solver.reachable(self._wanted_change, np.inf))

    def __repr__(self) -> str:
        return (
            f"StepInfo(violation={self.violation:.3g}, stationarity={self.stationarity:.3g}, "
            f"rank={self.rank}, condition={self.condition:.3g})"
        )
