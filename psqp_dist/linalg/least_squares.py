"""Damped least squares with a Jacobian A, through the smaller of AᵀA and A·Aᵀ, in float64.

Both forms find the u that minimizes ‖r + A·(Q·a + P·u)‖² + λ·‖u + P·anchor‖², where Q has
orthonormal columns and P = I − Q·diag(s)·Qᵀ. With s = 1, P projects onto the null space of the
constraints. Vectors with an entry for each weight are whole, and alike on all ranks to rounding.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from psqp_dist.linalg.operator import Operator
from psqp_dist.linalg.symmetric import Symmetric
from psqp_dist.parallel.ranks import Ranks


class LeastSquares(ABC):
    """Gives solutions for any damping λ, once `factor` has been called. It is collective.

    Attributes:
        diagonal: That of the Gram matrix.
    """

    def __init__(self, gram: Symmetric, q: Tensor) -> None:
        self._gram = gram
        self._q = q
        self.diagonal = gram.diagonal()

    @abstractmethod
    def reduced_term(self, r: Tensor) -> Tensor:
        """From this rank's residuals, its term of `reduced`: all that the methods need of them."""

    @abstractmethod
    def gradient(self, reduced: Tensor) -> Tensor:
        """Aᵀ·r."""

    @abstractmethod
    def change(self, reduced: Tensor, d: Tensor) -> Tensor:
        """‖r + A·d‖² − ‖r‖²."""

    @abstractmethod
    def solve(self, reduced: Tensor, a: Tensor, anchor: Tensor) -> Tensor:
        """P·u."""

    @abstractmethod
    def inverse_gram(self, rows: Tensor) -> Tensor:
        """B·P·(P·AᵀA·P + λ·I)⁻¹·P·Bᵀ, for the matrix B with these `rows`."""

    @abstractmethod
    def _correction(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """U and V for which the Gram matrix of A·P is that of A, less U·Vᵀ + V·Uᵀ."""

    def factor(self, damping: float, s: Tensor) -> Tensor:
        """Prepare for that λ and s.

        Returns:
            A number on the device, which is not 0 if rounding leaves this rank's damped matrix
            indefinite. Its solutions are then worthless.
        """
        self._damping = damping
        self._s = s
        return self._gram.factor(*self._correction(s), damping)

    def _project(self, v: Tensor) -> Tensor:
        """P·v, for a vector or for each row of a matrix."""
        return v - (v @ self._q * self._s) @ self._q.T


class Tall(LeastSquares):
    """For more rows than weights. Each rank has its own rows.

    Args:
        gram: AᵀA.
        transposed_times: Gives this rank's Aᵀ·r.
    """

    def __init__(
        self, gram: Symmetric, transposed_times: Callable[[Tensor], Tensor], q: Tensor
    ) -> None:
        super().__init__(gram, q)
        self._transposed_times = transposed_times
        self._hq = gram.times(q)

    def reduced_term(self, r: Tensor) -> Tensor:
        """This rank's Aᵀ·r."""
        return self._transposed_times(r)

    def gradient(self, reduced: Tensor) -> Tensor:
        """Aᵀ·r."""
        return reduced

    def change(self, reduced: Tensor, d: Tensor) -> Tensor:
        """‖r + A·d‖² − ‖r‖²."""
        return d.dot(2 * reduced + self._gram.times(d[:, None])[:, 0])

    def solve(self, reduced: Tensor, a: Tensor, anchor: Tensor) -> Tensor:
        """P·u."""
        slope = reduced + self._hq @ a + self._damping * anchor
        return -self._project(self._gram.solve(self._project(slope)))

    def inverse_gram(self, rows: Tensor) -> Tensor:
        """B·P·(P·AᵀA·P + λ·I)⁻¹·P·Bᵀ."""
        return self._gram.inverse_gram(self._project(rows).T)

    def _correction(self, s: Tensor) -> tuple[Tensor, Tensor]:
        q = self._q
        moved = self._hq * s
        # What P removes wholly may have any curvature, and rounding must not make that negative.
        padding = torch.where(s == 1, self.diagonal.mean(), 0.0)
        inner = s[:, None] * (q.T @ moved) + torch.diag(padding)
        return q, moved - q @ inner / 2


class Wide(LeastSquares):
    """For fewer rows than weights. Each rank has some of the columns of all the rows.

    Args:
        gram: A·Aᵀ.
        own: Where this rank's `columns` lie among all.
        places: Of this rank's residuals among all the rows.
    """

    def __init__(
        self,
        gram: Symmetric,
        columns: Operator,
        own: slice,
        places: Tensor,
        q: Tensor,
        ranks: Ranks,
    ) -> None:
        super().__init__(gram, q)
        self._columns = columns
        self._own = own
        self._places = places
        self._ranks = ranks
        self._aq = ranks.sum(columns.times_matrix(q[own]))

    def reduced_term(self, r: Tensor) -> Tensor:
        """This rank's r in its places, among zeros."""
        return r.new_zeros(self._columns.m).index_copy_(0, self._places, r)

    def gradient(self, reduced: Tensor) -> Tensor:
        """Aᵀ·r."""
        placed = reduced.new_zeros(len(self._q))
        self._columns.transposed_times(reduced, placed[self._own])
        return self._ranks.sum(placed)

    def change(self, reduced: Tensor, d: Tensor) -> Tensor:
        """‖r + A·d‖² − ‖r‖²."""
        moved = self._times(d)
        return moved.dot(2 * reduced + moved)

    def solve(self, reduced: Tensor, a: Tensor, anchor: Tensor) -> Tensor:
        """P·u."""
        back = self._project(self._project(anchor))
        r = reduced + self._aq @ a - self._times(back)
        return -back - self._project(self._project(self.gradient(self._gram.solve(r))))

    def inverse_gram(self, rows: Tensor) -> Tensor:
        """B·P·(P·AᵀA·P + λ·I)⁻¹·P·Bᵀ, by Woodbury's identity."""
        once = self._project(rows)
        products = self._columns.times_matrix(self._project(once).T[self._own])
        return (once @ once.T - self._gram.inverse_gram(self._ranks.sum(products))) / self._damping

    def _times(self, v: Tensor) -> Tensor:
        return self._ranks.sum(self._columns.times(v[self._own]))

    def _correction(self, s: Tensor) -> tuple[Tensor, Tensor]:
        return self._aq * (s * (1 - s / 2)), self._aq
