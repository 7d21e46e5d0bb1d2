"""The constraints as a step sees them: c, its limits, and a projector for J."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.constraints.conditions import RowIndex
from psqp_dist.jacobian.blocks import Dense
from psqp_dist.jacobian.coordinates import Coordinates
from psqp_dist.jacobian.operators import BlockOperator
from psqp_dist.linalg.limits import Bounds, Limits, Room
from psqp_dist.linalg.operator import Metric, Operator
from psqp_dist.linalg.projector import Projector
from psqp_dist.linalg.solvers import Solver
from psqp_dist.linalg.svd import require_room_for
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import FusedSums, Sum
from psqp_dist.step.constraint_rows import ConstraintRows

UNTOUCHED = "; the weights and the optimizer's state are unchanged"

HEADROOM = 1e-3  # of ‖g‖² below the largest number, for the sums of squares in a rule


class BadGradient(FloatingPointError):
    """The loss's gradient is not finite."""


class Slopes(NamedTuple):
    """What a step needs of the gradient g, summed over the shards."""

    squared: float  # ‖g‖²
    euclidean: Tensor  # J·g
    weighted: Tensor  # J·D·g


@dataclass
class Linearization:
    """The linear model c + J·d, the same on all ranks. Moves d are in `coordinates`.

    Attributes:
        chosen: If it has only some of the `rows`, their numbers, on the device.
        mask: Of the same, on the host.
        known_rounding: As `rounding`, if `factorize` was asked for that.
    """

    rows: ConstraintRows
    names: RowIndex
    c: Tensor
    c_on_host: Tensor
    limits: Limits
    projector: Projector
    coordinates: Coordinates
    chosen: Tensor | None = None
    mask: Tensor | None = None
    known_rounding: Sum | None = None

    @property
    def layout(self) -> Layout:
        """That of the moves."""
        return self.rows.layout

    def among(self, every: Tensor) -> Tensor:
        """Its own entries of a vector that has one for each of the `rows`."""
        return every if self.chosen is None else every[self.chosen]

    def among_on_host(self, every: Tensor) -> Tensor:
        """The same for a vector on the host."""
        return every if self.mask is None else every[self.mask]

    def values(self) -> Tensor:
        """Collective. Its c at the present weights."""
        return self.among(self.rows.values())

    @cached_property
    def violation(self) -> Tensor:
        """Of each row, with its sign, on the host."""
        return self.limits.violation(self.c_on_host)

    @cached_property
    def largest_violation(self) -> float:
        """max |c|, or the greatest distance outside a bound."""
        return largest(self.violation)

    @cached_property
    def room(self) -> Room:
        """The changes that take c within its limits."""
        return self.limits.room(self.c)

    @cached_property
    def _newton(self) -> Tensor:
        return self.projector.newton_change(self.room)

    def newton(self, share: float) -> Tensor:
        """The change of the shortest move that removes that share of the violation."""
        return self._newton if share == 1 else share * self._newton

    def unmet(self) -> Tensor:
        """The violation that the whole Newton step leaves, to first order, on the host."""
        return self.projector.unmet(self.violation, self.room, self._newton)

    def in_weights(self, d: Tensor) -> Tensor:
        """A move in the coordinates and the dtype of the weights."""
        return self.coordinates.leave(d).to(self.layout.dtype)

    def normal_step(self, change: Tensor) -> Tensor:
        """The shortest move with that change, for the weights."""
        return self.in_weights(self.projector.least_norm(change))

    def active(self) -> set[int]:
        """The rows of c that had to be acted on, if working sets must know."""
        if not self.names.are_partial:
            return set()
        return set(self.names.positions()[self.projector.active()].tolist())

    def distance(self, c: Tensor) -> float:
        """The violation at other values, with each row in units of distance."""
        return self.length(self.limits.violation(c))

    def length(self, change: Tensor) -> float:
        """The norm of a change, with each row in units of distance."""
        return float(torch.linalg.vector_norm(self.projector.euclidean.scale * change.cpu()))

    @property
    def rounding(self) -> Tensor:
        """For each row, the change in c if the weights are rounded, on the host."""
        assert self.known_rounding is not None
        return self.known_rounding.on_host

    def holds(self, c: Tensor, roundings: float) -> bool:
        """Whether the violation at those values, on the host, is within so many roundings."""
        return bool((self.limits.violation(c).abs() <= roundings * self.rounding).all())

    def room_from(self, c: Tensor, share: float = 1.0) -> Room:
        """The changes from other values c that go `share` of the way from this c to the limits.

        Inequalities give way by their rounding, so that rounding alone contradicts none.
        """
        low, high, _ = self.room.scaled(share)
        drift = c - self.c
        assert self.known_rounding is not None
        slack = self.limits.of_inequalities(self.known_rounding.on_device / 2)
        return Room(low - drift - slack, high - drift + slack)


def largest(vector: Tensor) -> float:
    """The largest magnitude among its entries, or 0 if it has none."""
    return float(torch.linalg.vector_norm(vector, math.inf)) if len(vector) else 0.0


def factorize(
    rows: ConstraintRows,
    solver: Solver,
    metric: Metric | None,
    coordinates: Coordinates,
    mask: Tensor | None = None,
    with_rounding: bool = False,
) -> Linearization:
    """Collective. Sum the ranks' rows and factor them. It changes no state.

    Args:
        mask: Of the rows to take, on the host; None for all.
        with_rounding: Find that too. It forms J, and needs all the weights on each rank.

    Raises:
        Rerouted: If some rows failed a test for being pointwise.
        FloatingPointError: If c or J is not finite.
    """
    jacobian = rows.jacobian
    if mask is not None:
        jacobian = jacobian.subset(numbers_of(mask, jacobian.device))
    sums = FusedSums(rows.layout.mesh)
    rounding = None
    if with_rounding:
        require_room_for(jacobian, rows.layout)
        matrix = jacobian.dense()
        jacobian = BlockOperator([Dense(matrix)])  # so that it is formed only once
        rounding = sums.over_shards(_rounding(matrix, coordinates, rows.layout))
    operator = coordinates.enter_rows(jacobian).compacted()
    model = _factored(rows, operator, solver, metric, coordinates, sums, mask)
    model.known_rounding = rounding
    _require_finite(model, 0.0)
    return model


def _rounding(jacobian: Tensor, coordinates: Coordinates, layout: Layout) -> Tensor:
    magnitudes = coordinates.sizes() + layout.read().double().abs()
    return layout.eps * (jacobian.double() * magnitudes).norm(dim=1)


def factorize_with_gradient(
    rows: ConstraintRows, solver: Solver, metric: Metric | None, coordinates: Coordinates, g: Tensor
) -> tuple[Linearization, Slopes]:
    """The same, and in the same collective the sums for a gradient in those coordinates."""
    jacobian = coordinates.enter_rows(rows.jacobian).compacted()
    sums = FusedSums(rows.layout.mesh)
    squared = sums.over_shards(g.dot(g))
    euclidean = sums.over_shards(jacobian.times(g))
    weighted = sums.over_shards(jacobian.times(metric.diagonal * g)) if metric else euclidean
    model = _factored(rows, jacobian, solver, metric, coordinates, sums)
    slopes = Slopes(float(squared.on_host), euclidean.on_device, weighted.on_device)
    if not slopes.squared < HEADROOM * torch.finfo(g.dtype).max:
        raise BadGradient(f"the gradient holds NaN or infinity, or is too large{UNTOUCHED}")
    _require_finite(model, euclidean.on_host)
    return model, slopes


def _factored(
    rows: ConstraintRows,
    jacobian: Operator,
    solver: Solver,
    metric: Metric | None,
    coordinates: Coordinates,
    sums: FusedSums,
    mask: Tensor | None = None,
) -> Linearization:
    tally = rows.tally
    names = rows.names()
    limits = rows.limits()
    chosen = None
    if mask is not None:
        chosen = numbers_of(mask, tally.c.device)
        tally = tally._replace(c=tally.c[chosen])
        names = names.subset(mask)
        if isinstance(limits, Bounds):
            limits = Bounds(limits.lower[chosen], limits.upper[chosen], limits.equal[mask])
    c, doubts, marks = tally.added_to(sums)
    projector = solver.factor(jacobian, metric, limits, rows.layout, sums)
    rows.verify(doubts.on_host, marks.on_host)
    return Linearization(
        rows, names, c.on_device, c.on_host, limits, projector, coordinates, chosen, mask
    )


def numbers_of(mask: Tensor, device: torch.device) -> Tensor:
    """Where a mask on the host is true, on the device."""
    return mask.nonzero()[:, 0].to(device, non_blocking=True)


def equality_mask(rows: ConstraintRows) -> Tensor:
    """Of the rows that are no inequalities, on the host."""
    limits = rows.limits()
    if isinstance(limits, Bounds):
        return limits.equal
    return torch.ones(rows.jacobian.m, dtype=torch.bool, device="cpu")


def _require_finite(model: Linearization, slopes: Tensor | float) -> None:
    projector = model.projector
    with_j = projector.euclidean.norms + projector.factors.norms + slopes
    require_finite(model.names, model.c_on_host, with_j)


def require_finite(names: RowIndex, c: Tensor, with_j: Tensor) -> None:
    """Name the rows in which c is not finite, or else a vector that was computed from J."""
    if math.isfinite((with_j + c).sum()):
        return
    for what, values in [("values c hold", c), ("Jacobian J holds", with_j)]:
        if not values.isfinite().all():
            where = names.describe(~values.isfinite())
            raise FloatingPointError(f"the constraint {what} NaN or infinity in {where}{UNTOUCHED}")
