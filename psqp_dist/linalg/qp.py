"""The quadratic program that bounds need, on the Gram matrix alone. Its vectors are on the host."""

import numpy as np
import torch
from torch import Tensor

from psqp_dist.linalg.factorization import Factorization
from psqp_dist.linalg.limits import Room
from psqp_dist.parallel.ranks import Ranks

_FAR = 1e25  # DAQP's infinity is 1e30
# The elasticities to try until a program is feasible. 1e-8 balances bias and rounding.
_ELASTICITIES = (0.0, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)
_SETTINGS = {"primal_tol": 1e-12, "sing_tol": 1e-14, "progress_tol": 0.0}
_PRESSED = 1e-9  # the share of the largest violation at which a row counts as violated


class QuadraticProgram:
    """Finds shortest moves into a room. Multipliers y stand for the move −D·Jᵀ·y.

    A degenerate program has many y, so every rank takes rank 0's answer.

    Attributes:
        rows: J with unit rows, in an orthonormal basis.
        active: The mask of the rows on which some solution so far has had to act.
    """

    def __init__(self, factors: Factorization, ranks: Ranks) -> None:
        self.rows = factors.unit_rows
        self.active = torch.zeros_like(factors.norms, dtype=torch.bool)
        self._factors = factors
        self._ranks = ranks
        self._scale = torch.where(factors.norms > 0, factors.scale, 1.0)

    def solve(
        self, room: Room, start: Tensor | float = 0.0, elasticity: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """The change and the y of the shortest move that brings the change `start` into `room`.

        Where there is none, it finds the least violation.

        Args:
            elasticity: Above 0, it minimizes ‖d‖² + ‖violation‖² / elasticity instead.
        """
        low = self._scale * (room.low - start)
        high = self._scale * (room.high - start)
        z, y = shortest(self.rows, low, high, elasticity)
        change = self._factors.norms * (self.rows @ z)
        if y is None:
            left = (room.excess(start + change) * self._scale).abs()
            pressed = left > _PRESSED * left.max()
            y = -self._factors.solve(change)
        else:
            pressed = y != 0
            y = self._scale * y
        change, y, pressed = self._ranks.first(torch.stack([change, y, pressed]))
        self.active |= pressed > 0
        return change, y


def shortest(
    rows: Tensor, low: Tensor, high: Tensor, elasticity: float = 0.0
) -> tuple[Tensor, Tensor | None]:
    """The shortest z with low ≤ rows·z ≤ high, or with the least violation, by DAQP.

    The rows have length 1 or 0, and may be dependent.

    Returns:
        z, and the y with z = −rowsᵀ·y, which is positive at `high` and negative at `low`. That is
        None if the bounds contradict each other, since it then has no limit.
    """
    import daqp

    m, k = rows.shape
    live = rows.numpy().any(1)
    y = np.zeros(m)
    size = np.maximum(low.numpy(), -high.numpy())[live].max(initial=0.0)
    if size == 0:
        return rows.new_zeros(k), torch.from_numpy(y)
    lower, upper = (np.clip(bound.numpy()[live] / size, -_FAR, _FAR) for bound in (low, high))
    for more in _ELASTICITIES:
        matrix = np.ascontiguousarray(rows.numpy()[live])
        if elasticity + more:  # a variable for each row's violation
            matrix = np.hstack([matrix, np.eye(len(matrix)) * (elasticity + more) ** 0.5])
        n = matrix.shape[1]
        z, _, status, info = daqp.solve(
            np.eye(n), np.zeros(n), matrix, upper, lower, iter_limit=100 + 20 * m, **_SETTINGS
        )
        if status > 0 and np.isfinite(z).all():
            y[live] = size * info["lam"]
            return torch.from_numpy(size * z[:k]), None if more else torch.from_numpy(y)
    raise FloatingPointError(f"DAQP cannot solve the bounds' program: its status is {status}")
