"""Damped least squares with a Jacobian A, through the smaller of AᵀA and A·Aᵀ, in float64.

Both forms find the u that minimizes ‖r + A·(Q·a + P·u)‖² + λ·‖u + P·anchor‖², where Q has
orthonormal columns and P = I − Q·diag(s)·Qᵀ. With s = 1, P projects onto the null space of the
constraints. Vectors with an entry for each weight are whole, and the same on every rank.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from psqp_dist.linalg import blas
from psqp_dist.linalg.operator import Operator
from psqp_dist.parallel.ranks import Ranks, share
from psqp_dist.runtime import sizes


class LeastSquares(ABC):
    """Has the Gram matrix, and gives solutions for any damping λ once `factor` has been called."""

    def __init__(self, gram: Tensor, q: Tensor, ranks: Ranks) -> None:
        self.gram = gram
        self._q = q
        self._ranks = ranks

    @abstractmethod
    def reduced(self, r: Tensor) -> Tensor:
        """Collective. From each rank's own residuals, all that the other methods need of them."""

    @abstractmethod
    def gradient(self, reduced: Tensor) -> Tensor:
        """Aᵀ·r."""

    @abstractmethod
    def change(self, reduced: Tensor, d: Tensor) -> float:
        """‖r + A·d‖² − ‖r‖²."""

    @abstractmethod
    def solve(self, reduced: Tensor, a: Tensor, anchor: Tensor) -> Tensor:
        """P·u."""

    @abstractmethod
    def inverse_gram(self, rows: Tensor) -> Tensor:
        """B·P·(P·AᵀA·P + λ·I)⁻¹·P·Bᵀ, for the matrix B with these `rows`."""

    @abstractmethod
    def _projected_gram(self, s: Tensor) -> Tensor:
        """A new matrix, whose lower triangle is that of the Gram matrix of A·P."""

    def factor(self, damping: float, s: Tensor) -> bool:
        """Prepare for that λ and s. False if rounding leaves the damped matrix indefinite."""
        self._damping = damping
        self._s = s
        self._lower = s.new_empty(0)  # frees the last factor
        matrix = self._projected_gram(s)
        matrix.diagonal().add_(damping)
        self._lower, failed = blas.cholesky(matrix)
        return not self._ranks.sum(failed)

    def _half_inverse(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower, columns, upper=False)

    def _inverse(self, b: Tensor) -> Tensor:
        half = self._half_inverse(b[:, None])
        return torch.linalg.solve_triangular(self._lower.T, half, upper=True)[:, 0]

    def _project(self, v: Tensor) -> Tensor:
        """P·v, for a vector or for each row of a matrix."""
        return v - (v @ self._q * self._s) @ self._q.T


def add_normal_matrix(lower: Tensor, rows: Operator) -> None:
    """Add the AᵀA of some whole float64 rows to a lower triangle."""
    height = sizes.DENSE_ROWS.on(rows.device)
    for top in range(0, rows.m, height):
        blas.add_lower(lower, rows.subset(slice(top, top + height)).dense().T)


class Tall(LeastSquares):
    """For more rows than weights. Each rank has its own rows.

    Args:
        lower: The lower triangle of this rank's AᵀA.
        transposed_times: Gives this rank's Aᵀ·r.
    """

    def __init__(
        self, lower: Tensor, transposed_times: Callable[[Tensor], Tensor], q: Tensor, ranks: Ranks
    ) -> None:
        super().__init__(lower, q, ranks)
        if ranks.size > 1:  # a triangle is half the message
            bands = [lower[band] for band in blas.bands(lower)]
            sums = ranks.sum(torch.cat([band.reshape(-1) for band in bands]))
            for band, own in zip(bands, sums.split([b.numel() for b in bands]), strict=True):
                band.copy_(own.view_as(band))
        blas.mirror(self.gram)
        self._transposed_times = transposed_times
        self._hq = blas.matmul(self.gram, q)

    def reduced(self, r: Tensor) -> Tensor:
        """Aᵀ·r."""
        return self._ranks.sum(self._transposed_times(r))

    def gradient(self, reduced: Tensor) -> Tensor:
        """Aᵀ·r."""
        return reduced

    def change(self, reduced: Tensor, d: Tensor) -> float:
        """‖r + A·d‖² − ‖r‖²."""
        return float(d.dot(2 * reduced + self.gram @ d))

    def solve(self, reduced: Tensor, a: Tensor, anchor: Tensor) -> Tensor:
        """P·u."""
        slope = reduced + self._hq @ a + self._damping * anchor
        return -self._project(self._inverse(self._project(slope)))

    def inverse_gram(self, rows: Tensor) -> Tensor:
        """B·P·(P·AᵀA·P + λ·I)⁻¹·P·Bᵀ."""
        half = self._half_inverse(self._project(rows).T)
        return half.T @ half

    def _projected_gram(self, s: Tensor) -> Tensor:
        q = self._q
        moved = self._hq * s
        # What P removes wholly may have any curvature, and rounding must not make that negative.
        padding = torch.where(s == 1, self.gram.diagonal().mean(), 0.0)
        inner = s[:, None] * (q.T @ moved) + torch.diag(padding)
        side = moved - q @ inner / 2
        return blas.less_symmetric_product(self.gram, q, side)


class Wide(LeastSquares):
    """For fewer rows than weights. Each rank has its even share of the columns of all the rows.

    Args:
        heights: How many of the rows came from each rank.
    """

    def __init__(self, columns: Operator, heights: Sequence[int], q: Tensor, ranks: Ranks) -> None:
        super().__init__(ranks.sum(columns.gram()), q, ranks)
        self._columns = columns
        self._heights = heights
        spans = [share(len(q), rank, ranks.size) for rank in range(ranks.size)]
        self._widths = [span.stop - span.start for span in spans]
        self._own = spans[ranks.rank]
        self._aq = ranks.sum(columns.times_matrix(q[self._own]))

    def reduced(self, r: Tensor) -> Tensor:
        """All the ranks' r."""
        return self._ranks.gather(r, self._heights)

    def gradient(self, reduced: Tensor) -> Tensor:
        """Aᵀ·r."""
        return self._ranks.gather(self._columns.transposed_times(reduced), self._widths)

    def change(self, reduced: Tensor, d: Tensor) -> float:
        """‖r + A·d‖² − ‖r‖²."""
        moved = self._times(d)
        return float(moved.dot(2 * reduced + moved))

    def solve(self, reduced: Tensor, a: Tensor, anchor: Tensor) -> Tensor:
        """P·u."""
        back = self._project(self._project(anchor))
        r = reduced + self._aq @ a - self._times(back)
        return -back - self._project(self._project(self.gradient(self._inverse(r))))

    def inverse_gram(self, rows: Tensor) -> Tensor:
        """B·P·(P·AᵀA·P + λ·I)⁻¹·P·Bᵀ, by Woodbury's identity."""
        once = self._project(rows)
        products = self._columns.times_matrix(self._project(once).T[self._own])
        half = self._half_inverse(self._ranks.sum(products))
        return (once @ once.T - half.T @ half) / self._damping

    def _times(self, v: Tensor) -> Tensor:
        return self._ranks.sum(self._columns.times(v[self._own]))

    def _projected_gram(self, s: Tensor) -> Tensor:
        return blas.less_symmetric_product(self.gram, self._aq * (s * (1 - s / 2)), self._aq)
