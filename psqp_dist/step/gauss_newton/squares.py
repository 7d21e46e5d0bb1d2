"""The sum of squares that a step lowers: the weighted residuals, and the soft rows of c."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from psqp_dist.jacobian.blocks import Dense
from psqp_dist.jacobian.exchange import own_columns
from psqp_dist.jacobian.operators import BlockOperator, stacked
from psqp_dist.linalg import blas
from psqp_dist.linalg.least_squares import LeastSquares, Tall, Wide, add_normal_matrix
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.ranks import share
from psqp_dist.runtime import memory, sizes
from psqp_dist.step.gauss_newton.residuals import ResidualRows
from psqp_dist.step.gauss_newton.soft_rows import SoftRows
from psqp_dist.step.gauss_newton.subproblem import equalities_of
from psqp_dist.step.gauss_newton.weights import Weights
from psqp_dist.step.linearization import Linearization

_GRAM_COPIES = 4  # itself, damped, factored, and in messages
_FACTOR_COPIES = 3  # as they are found, exchanged and stacked
_ADVISED_SHARE = 0.8  # of the free memory, for a batch that a message recommends


class Squares:
    """Each row is scaled so that the sum of squares over all the ranks is the merit.

    Args:
        model: Of the held rows.

    Attributes:
        r: This rank's rows where the step begins, and `merit` the sum of squares there.
        height: The rows of all the ranks.
    """

    def __init__(
        self, residuals: ResidualRows, weights: Weights, soft: SoftRows | None, model: Linearization
    ) -> None:
        self._residuals = residuals
        self._soft = soft
        self._model = model
        self._layout = model.layout
        self._ranks = model.layout.ranks
        self._scales = [
            self._row_scales(weights.factors[chunk.name], len(chunk.values))
            for chunk in residuals.chunks
        ]
        first = [chunk.values for chunk in residuals.chunks]
        self.r = self._joined(first, soft.c if soft else model.c)
        self.merit = weights.f + (soft.merit if soft else 0.0)
        self.height = _height(residuals) + (soft.height if soft else 0)

    def _row_scales(self, factor: Tensor | float, height: int) -> Tensor | float:
        if not isinstance(factor, Tensor):
            return math.sqrt(factor)
        return (
            factor.sqrt().to(self._layout.device, non_blocking=True).repeat(height // len(factor))
        )

    def _joined(self, chunks: list[Tensor], c: Tensor) -> Tensor:
        parts = [values * scale for values, scale in zip(chunks, self._scales, strict=True)]
        if self._soft:
            parts.append(self._soft.values(c))
        return torch.cat([self._layout.empty(torch.float64), *parts])

    def values(self) -> tuple[Tensor, Tensor]:
        """Collective. This rank's r at the present weights, and the values of the held rows."""
        chunks = self._residuals.values()
        c = self._model.rows.values() if self._model.rows.jacobian.m else self._model.c
        return self._joined(chunks, c), self._model.among(c)

    def sum_of_squares(self, r: Tensor) -> float:
        """Collective. The merit, from each rank's r."""
        return float(self._ranks.sum(r.dot(r)))

    def least_squares(self) -> LeastSquares:
        """Collective. The Jacobian of r, ready for steps in the null space of the held rows.

        Raises:
            Rerouted: If some term failed a test for being pointwise.
        """
        q = equalities_of(self._model).basis
        return self._wide(q) if self.height < len(q) else self._tall(q)

    def _jacobians(self) -> Iterator[BlockOperator]:
        for scale, jacobian in zip(self._scales, self._residuals.jacobians(), strict=True):
            yield self._model.coordinates.enter_rows(jacobian.scaled(scale))

    def _wide(self, q: Tensor) -> Wide:
        ranks = self._ranks
        parts = list(self._jacobians())
        if self._soft:
            parts.append(self._soft.jacobian)
        heights = ranks.gather_objects(len(self.r))
        columns = [[share(len(q), rank, ranks.size)] for rank in range(ranks.size)]
        parts = own_columns(parts, columns, ranks, self._layout.empty(torch.float64))
        if self._soft and self._soft.are_dense:  # one symmetric product then beats three others
            parts = [BlockOperator([Dense(torch.cat([part.dense() for part in parts]))])]
        rows = stacked(parts)
        del parts
        return Wide(rows.compacted(), heights, q, ranks)

    def _tall(self, q: Tensor) -> Tall:
        chunks = self._residuals.chunks
        lower = blas.empty_square(len(q), q.device).zero_()
        room = sizes.KEPT_FACTOR_BYTES + lower.nbytes
        kept: list[BlockOperator | None] = []
        for jacobian in self._jacobians():
            add_normal_matrix(lower, jacobian)
            room -= jacobian.nbytes
            kept.append(jacobian if room > 0 else None)
        if self._soft:
            add_normal_matrix(lower, self._soft.jacobian)
        origin = self._layout.snapshot()
        heights = [len(chunk.values) for chunk in chunks]

        def transposed_times(r: Tensor) -> Tensor:
            total = r.new_zeros(len(q))
            *parts, soft_part = r.split_with_sizes([*heights, len(r) - sum(heights)])
            for chunk, scale, jacobian, y in zip(chunks, self._scales, kept, parts, strict=True):
                if jacobian:
                    jacobian.transposed_times(y, total)
                else:
                    gradient = self._residuals.pulled_back(chunk, scale * y, origin)
                    total += self._model.coordinates.enter(gradient)
            if self._soft:
                self._soft.jacobian.transposed_times(soft_part, total)
            return total

        return Tall(lower, transposed_times, q, self._ranks)


def _height(residuals: ResidualRows) -> int:
    return sum(total.height for total in residuals.totals.values())


def require_room(residuals: ResidualRows, constraints: int, layout: Layout) -> None:
    """Refuse a batch that cannot fit beside so many rows of c, and name one that would."""
    like = layout.empty(torch.float64)
    n = layout.size
    height = _height(residuals)
    side = min(height + constraints, n)
    is_wide = side < n
    # No row takes more than a dense one, so it need not be measured if that fits.
    most = _GRAM_COPIES * side + (_FACTOR_COPIES * n if is_wide else 0)
    if memory.fits(most * side * like.itemsize, like.device):
        return
    factors = _FACTOR_COPIES * residuals.longest_row() / layout.ranks.size
    copies = _GRAM_COPIES + (round(factors / side) if is_wide else 0)
    # The rows for which the Gram matrix and the factors just fit.
    numbers = _ADVISED_SHARE * memory.free_memory(like.device) / like.itemsize
    rows = int((math.sqrt(factors**2 + 4 * _GRAM_COPIES * numbers) - factors) / (2 * _GRAM_COPIES))
    rows -= constraints
    points = sum(total.points for total in residuals.totals.values())
    advice = (
        f"This batch has {points:,} points; one of "
        f"{rows * points // height:,} points ({rows:,} rows) would fit."
    )
    memory.require_memory(
        "the Gram matrix of a Gauss–Newton step",
        (side, side),
        like,
        advice if rows > 0 else "Use fewer constraints.",
        copies,
    )
