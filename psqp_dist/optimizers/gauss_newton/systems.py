"""Damped least squares with the rows A, through the smaller of AᵀA and A·Aᵀ, in float64.

Both forms find u that minimizes ‖r + A·(Q·a + P·u)‖² + λ·‖u + P·anchor‖², where Q has orthonormal
columns and P = I − Q·diag(s)·Qᵀ. With s = 1, P projects onto the null space of the constraints.
Vectors with an entry for each weight are whole, and the same on every rank.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from psqp_dist.constraints.grams import add_lower, bands, mirror
from psqp_dist.constraints.jacobian import Jacobian
from psqp_dist.constraints.rows import exchanged
from psqp_dist.optimizers.gauss_newton.squares import Squares
from psqp_dist.parallel.layout import Layout
from psqp_dist.runtime.memory import ALWAYS_FITS, free_memory, require_memory

_COPIES = 4  # of the Gram matrix: itself, damped, factored, and in messages
_FACTOR_COPIES = 3
_KEPT_BYTES = 2**26  # of factors, beyond the size of the Gram matrix
_DENSE_ROWS = {True: 512, False: 2**13}  # at a time, on a CPU and elsewhere


class System(ABC):
    """Prepares the Gram matrix once, and then gives steps for any damping."""

    gram: Tensor

    def __init__(self, squares: Squares, q: Tensor, layout: Layout) -> None:
        self._squares, self._q, self._layout, self._ranks = squares, q, layout, layout.ranks

    @abstractmethod
    def observe(self, r: Tensor) -> Tensor:
        """All that `solve` needs of the ranks' residuals."""

    @abstractmethod
    def gradient(self, observed: Tensor) -> Tensor:
        """Aᵀ·r."""

    @abstractmethod
    def change(self, observed: Tensor, d: Tensor) -> float:
        """‖r + A·d‖² − ‖r‖²."""

    @abstractmethod
    def _projected(self, s: Tensor) -> Tensor:
        """A new Gram matrix, that of A·P."""

    @abstractmethod
    def solve(self, observed: Tensor, a: Tensor, anchor: Tensor) -> Tensor:
        """P·u, by the last factorization."""

    @abstractmethod
    def coupling(self, columns: Tensor) -> Tensor:
        """Bᵀ·P·(P·AᵀA·P + λ·I)⁻¹·P·B for the `columns` B, by the last factorization."""

    def factor(self, damping: float, s: Tensor) -> bool:
        """False if rounding leaves the damped matrix indefinite."""
        self._damping, self._s, self._upper = damping, s, s  # which frees the last factor
        matrix = self._projected(s)
        matrix.diagonal().add_(damping)
        self._upper, failed = torch.linalg.cholesky_ex(matrix.T, upper=True)
        return not self._ranks.sum(failed)

    def _half(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._upper.T, columns, upper=False)

    def _inverse(self, b: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._upper, self._half(b[:, None]), upper=True)[:, 0]

    def _project(self, v: Tensor) -> Tensor:
        """P·v, for a vector or for each row of a matrix."""
        return v - (v @ self._q * self._s) @ self._q.T


class Tall(System):
    """More rows than weights: each rank adds up AᵀA over its own points, a chunk at a time."""

    def __init__(self, squares: Squares, q: Tensor, layout: Layout) -> None:
        super().__init__(squares, q, layout)
        n, self._start = len(q), layout.snapshot()
        self.gram = q.new_zeros(n, n)
        self._kept: list[Jacobian | None] = []
        room, height = _KEPT_BYTES + self.gram.nbytes, _DENSE_ROWS[q.is_cpu]
        for jacobian in squares.jacobians():
            for top in range(0, jacobian.m, height):
                columns = jacobian.rows(slice(top, top + height)).dense().T
                add_lower(self.gram, columns, columns)
            room -= jacobian.nbytes
            self._kept.append(jacobian if room > 0 else None)
        if self._ranks.size > 1:  # a triangle is half the message
            lower = [self.gram[band] for band in bands(self.gram)]
            sums = self._ranks.sum(torch.cat([band.reshape(-1) for band in lower]))
            for band, own in zip(lower, sums.split([b.numel() for b in lower]), strict=True):
                band.copy_(own.view_as(band))
        mirror(self.gram)
        self._hq = self.gram @ q

    def observe(self, r: Tensor) -> Tensor:
        squares, layout, total = self._squares, self._layout, r.new_zeros(len(self._q))
        present = layout.snapshot() if None in self._kept else None
        if present:
            layout.recall(self._start)
        for chunk, kept, y in zip(squares.chunks, self._kept, squares.parted(r), strict=True):
            total += kept.transposed_times(y) if kept else squares.pulled_back(chunk, y)
        if present:
            layout.recall(present)
        return self._ranks.sum(total)

    def gradient(self, observed: Tensor) -> Tensor:
        return observed

    def change(self, observed: Tensor, d: Tensor) -> float:
        return float(d.dot(2 * observed + self.gram @ d))

    def _projected(self, s: Tensor) -> Tensor:
        q, moved = self._q, self._hq * s
        # What P removes wholly may have any curvature, and rounding must not make that negative.
        inner = s[:, None] * (q.T @ moved) + torch.diag((s == 1) * self.gram.diagonal().mean())
        side = moved - q @ inner / 2
        return torch.addmm(self.gram, torch.cat([q, side], 1), torch.cat([side, q], 1).T, alpha=-1)

    def solve(self, observed: Tensor, a: Tensor, anchor: Tensor) -> Tensor:
        slope = observed + self._hq @ a + self._damping * anchor
        return -self._project(self._inverse(self._project(slope)))

    def coupling(self, columns: Tensor) -> Tensor:
        half = self._half(self._project(columns.T).T)
        return half.T @ half


class Wide(System):
    """Fewer rows than weights: each rank adds up A·Aᵀ over its own columns, from the factors."""

    def __init__(self, squares: Squares, q: Tensor, layout: Layout) -> None:
        super().__init__(squares, q, layout)
        parts = list(squares.jacobians())
        self._heights: Sequence[int] = self._ranks.gather_objects(sum(part.m for part in parts))
        self._rows, self._own = exchanged(parts, layout), self._ranks.share(len(q))
        del parts
        self.gram = self._ranks.sum(self._rows.gram())
        self._aq = self._ranks.sum(self._rows.products(q[self._own]))

    def observe(self, r: Tensor) -> Tensor:
        return self._ranks.gather(r, self._heights)

    def gradient(self, observed: Tensor) -> Tensor:
        return self._ranks.gather(self._rows.transposed_times(observed), self._layout.shard_sizes)

    def change(self, observed: Tensor, d: Tensor) -> float:
        moved = self._times(d)
        return float(moved.dot(2 * observed + moved))

    def _times(self, v: Tensor) -> Tensor:
        return self._ranks.sum(self._rows.times(v[self._own]))

    def _projected(self, s: Tensor) -> Tensor:
        return torch.addmm(self.gram, self._aq * (s * (2 - s)), self._aq.T, alpha=-1)

    def solve(self, observed: Tensor, a: Tensor, anchor: Tensor) -> Tensor:
        back = self._project(self._project(anchor))
        r = observed + self._aq @ a - self._times(back)
        return -back - self._project(self._project(self.gradient(self._inverse(r))))

    def coupling(self, columns: Tensor) -> Tensor:
        once = self._project(columns.T)
        half = self._half(self._ranks.sum(self._rows.products(self._project(once).T[self._own])))
        return (once @ once.T - half.T @ half) / self._damping


def require_room(squares: Squares, like: Tensor, ranks: int) -> None:
    """Refuse a batch that cannot fit, before any work. `like` has an entry for each weight."""
    side = min(squares.rows, len(like))
    if _COPIES * side * len(like) * like.itemsize <= ALWAYS_FITS:
        return
    factors = _FACTOR_COPIES * squares.row_size() / ranks  # numbers for each row

    def advice() -> str:
        numbers = 0.8 * free_memory(like.device) / like.itemsize
        rows = int((math.sqrt(factors**2 + 4 * _COPIES * numbers) - factors) / (2 * _COPIES))
        return (
            f"This batch has {squares.points:,} points; one of "
            f"{rows * squares.points // squares.rows:,} points ({rows:,} rows) would fit."
        )

    copies = _COPIES + (squares.rows < len(like)) * round(factors / side)
    require_memory("the Gram matrix of a Gauss–Newton step", (side, side), like, advice, copies)


def prepared(squares: Squares, q: Tensor, layout: Layout) -> System:
    return (Wide if squares.rows < len(q) else Tall)(squares, q, layout)
