"""The sum of squares that a step lowers: the weighted residuals, and the soft rows of c."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.jacobian.operators import BlockOperator
from psqp_dist.linalg.least_squares import LeastSquares, Tall
from psqp_dist.linalg.symmetric import is_divided
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import FusedSums
from psqp_dist.runtime import memory, sizes
from psqp_dist.step.gauss_newton.assembly import normal_matrix, wide_system
from psqp_dist.step.gauss_newton.residuals import ResidualRows
from psqp_dist.step.gauss_newton.soft_rows import SoftRows
from psqp_dist.step.gauss_newton.subproblem import equalities_of
from psqp_dist.step.gauss_newton.weights import Weights, finite_curvature
from psqp_dist.step.linearization import Linearization

_GRAM_COPIES = 4  # itself, damped, factored, and in messages
_FACTOR_COPIES = 3  # as they are found, exchanged and stacked
_ADVISED_SHARE = 0.8  # of the free memory, for a batch that a message recommends


class Evaluation(NamedTuple):
    """The squares at some weights. All but `r` is the same on every rank.

    Attributes:
        r: This rank's rows.
        c: The values of the held rows, and `c_on_host` the same.
        reduced: What a `LeastSquares` makes of all the ranks' rows, if one was asked.
    """

    r: Tensor
    merit: float
    c: Tensor
    c_on_host: Tensor
    reduced: Tensor


class LinearModel(NamedTuple):
    """The Jacobian of r, ready for steps in the null space of the held rows.

    Attributes:
        reduced: What `system` makes of all the ranks' r.
        curvature: The largest entry on the diagonal of its Gram matrix.
    """

    system: LeastSquares
    reduced: Tensor
    curvature: float


class Squares:
    """Each row is scaled so that the sum of squares over all the ranks is the merit.

    Args:
        model: Of the held rows.

    Attributes:
        r: This rank's rows where the step begins, and `merit` the sum of squares there.
            That and `soft_merit`, the soft rows' part of it, are known after `linear_model`.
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
        self.merit = weights.f
        self.soft_merit = 0.0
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

    def evaluate(
        self, system: LeastSquares | None = None, is_void: Tensor | None = None
    ) -> Evaluation:
        """Collective. At the present weights, in one wait. Soft rows take a second message.

        Args:
            is_void: This rank has no weights worth judging, which makes the merit NaN on all.
        """
        model = self._model
        chunks = self._residuals.values()
        sums = FusedSums(self._layout.mesh)
        c = model.rows.add_values(sums)
        if self._soft:  # whose values need all of c
            every = c.on_device
            sums = FusedSums(self._layout.mesh)
            c = sums.over_shards(every)
        r = self._joined(chunks, every if self._soft else model.c)
        own = r.dot(r)
        merit = sums.over_ranks(own if is_void is None else own.masked_fill(is_void, math.nan))
        reduced = sums.over_ranks(system.reduced_term(r) if system else r[:0])
        held = model.among(c.on_device), model.among_on_host(c.on_host)
        return Evaluation(r, float(merit.on_host), *held, reduced.on_device)

    def linear_model(self) -> LinearModel:
        """Collective. That at the weights where the step begins.

        Raises:
            Rerouted: If some term failed a test for being pointwise.
        """
        q = equalities_of(self._model).basis
        system = self._wide(q) if self.height < len(q) else self._tall(q)
        sums = FusedSums(self._layout.mesh)
        reduced = sums.over_ranks(system.reduced_term(self.r))
        curvature = sums.over_shards(system.diagonal.max())
        soft_merit = sums.over_ranks(self._soft.own_merit if self._soft else self.r.new_zeros(()))
        self._residuals.verify(sums)
        self.soft_merit = float(soft_merit.on_host)
        self.merit += self.soft_merit
        return LinearModel(system, reduced.on_device, finite_curvature(float(curvature.on_host)))

    def _jacobians(self) -> Iterator[BlockOperator]:
        for scale, jacobian in zip(self._scales, self._residuals.jacobians(), strict=True):
            yield self._model.coordinates.enter_rows(jacobian.scaled(scale))

    def _wide(self, q: Tensor) -> LeastSquares:
        soft = self._soft
        parts = [*self._jacobians(), *([soft.jacobian] if soft else [])]
        return wide_system(parts, soft is not None and soft.are_dense, q, self._ranks)

    def _tall(self, q: Tensor) -> LeastSquares:
        chunks = self._residuals.chunks
        n = len(q)
        kept: list[BlockOperator | None] = []

        def parts() -> Iterator[BlockOperator]:
            room = sizes.KEPT_FACTOR_BYTES + _own_share(n, self._layout) * n * n * q.itemsize
            for jacobian in self._jacobians():
                room -= jacobian.nbytes
                kept.append(jacobian if room > 0 else None)
                yield jacobian
            if self._soft:
                yield self._soft.jacobian

        gram = normal_matrix(parts(), q, self._ranks)
        origin = self._layout.snapshot()
        heights = [len(chunk.values) for chunk in chunks]

        def transposed_times(r: Tensor) -> Tensor:
            total = r.new_zeros(n)
            *own, soft_part = r.split_with_sizes([*heights, len(r) - sum(heights)])
            for chunk, scale, jacobian, y in zip(chunks, self._scales, kept, own, strict=True):
                if jacobian:
                    jacobian.transposed_times(y, total)
                else:
                    gradient = self._residuals.pulled_back(chunk, scale * y, origin)
                    total += self._model.coordinates.enter(gradient)
            if self._soft:
                self._soft.jacobian.transposed_times(soft_part, total)
            return total

        return Tall(gram, transposed_times, q)


def _own_share(side: int, layout: Layout) -> float:
    """Of a Gram matrix, what a rank holds."""
    return 1 / layout.ranks.size if is_divided(side, layout.ranks) else 1.0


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
    grams = _GRAM_COPIES * _own_share(side, layout)
    most = grams * side + (_FACTOR_COPIES * n if is_wide else 0)
    if memory.fits(round(most * side * like.itemsize), like.device):
        return
    factors = _FACTOR_COPIES * residuals.longest_row() / layout.ranks.size
    copies = grams + (round(factors / side) if is_wide else 0)
    # The rows for which the Gram matrix and the factors just fit.
    numbers = _ADVISED_SHARE * memory.free_memory(like.device) / like.itemsize
    rows = int((math.sqrt(factors**2 + 4 * grams * numbers) - factors) / (2 * grams))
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
