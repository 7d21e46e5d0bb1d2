"""Projections onto linearized equalities.

Vectors with an entry for each weight are shards. Those with one for each row of J are float64
tensors on the device, and alike on all ranks. A *change* is J·d for a move d.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.linalg.factorization import Factorization
from psqp_dist.linalg.limits import Room
from psqp_dist.linalg.operator import Metric, Operator
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import FusedSums, Sum

# G squares the condition of J. For coarser weights its float64 has digits to spare for that, and
# for finer ones each projection is refined once.
REFINED_BELOW = 1e-10


class Projection(NamedTuple):
    """A projected gradient g + Jᵀ·y, and its multipliers y."""

    vector: Tensor
    multipliers: Tensor


class Pull(NamedTuple):
    """What a projection took from the gradient, which still draws rows onto their bounds.

    Attributes:
        squared: The squared length, in the metric, of what it left. Without it the pull is not
            weighed against the rule's move.
    """

    multipliers: Tensor
    squared: Sum | None = None


class Move(NamedTuple):
    """A move d and its change.

    Only bounds need the lengths, in the metric, of the move that was asked for and of what was
    added to it. Without bounds they are left at 0.
    """

    vector: Tensor
    change: Tensor
    asked: float = 0.0
    added: float = 0.0


class Optimality(NamedTuple):
    """The multipliers and ‖P·g‖ of a step. They are computed when called, with no other rank."""

    multipliers: Callable[[], Tensor]
    stationarity: Callable[[], float]


class Projector:
    """What a solver makes of J. Its methods take a `Room`, so that one with bounds can stand in.

    Attributes:
        factors: Of J·D·Jᵀ, for the metric D.
        euclidean: Of J·Jᵀ.
    """

    def __init__(
        self,
        jacobian: Operator,
        metric: Metric | None,
        layout: Layout,
        factors: Factorization,
        euclidean: Factorization,
    ) -> None:
        self.jacobian = jacobian
        self.metric = metric
        self.layout = layout
        self.factors = factors
        self.euclidean = euclidean

    @property
    def equalities(self) -> "Projector":
        """The projector of the equalities alone."""
        return self

    @property
    def unbounded(self) -> "Projector":
        """The projector that takes every row for an equality."""
        return self

    def active(self) -> Tensor:
        """The rows on which a quadratic program has had to act so far, by number, on the host."""
        return torch.zeros(0, dtype=torch.int64, device="cpu")

    def newton_change(self, room: Room) -> Tensor:
        """The change of the shortest move into `room`."""
        return room.low

    def damped_change(self, room: Room, length: float) -> Tensor:
        """The change of the move that comes nearest to `room` among those of that length."""
        return self.uploaded(self.factors.damped(room.low.cpu(), length))

    def unmet(self, violation: Tensor, room: Room, newton: Tensor) -> Tensor:
        """What the Newton change into `room` leaves of a violation. Both are on the host."""
        return violation - self.factors.in_range(violation)

    def least_norm(self, change: Tensor) -> Tensor:
        """The shortest move with that change."""
        return self._weighted(self.jacobian.transposed_times(self._solved(change)))

    def squared_length(self, change: Tensor) -> Tensor:
        """The squared Euclidean length of that move."""
        if self.metric is None:
            coordinates = change @ self.root
            return coordinates.dot(coordinates)
        move = self.least_norm(change)
        return self.layout.mesh.over_shards(move.dot(move).double())

    def multipliers(self, slopes: Tensor, room: Room, reach: float) -> Tensor:
        """The y for which the move −D·(g + Jᵀ·y) keeps the constraints.

        Args:
            slopes: J·D·g.
            reach: A move of this length must cross no bound of `room`.
        """
        return self._solved(slopes, -1)

    def project(self, g: Tensor, slopes: Tensor, room: Room, reach: float) -> Projection:
        """P·g, in the place of g. The other arguments are those of `multipliers`."""
        y = self.multipliers(slopes, room, reach)
        self.jacobian.transposed_times(y, g)
        if self.layout.eps < REFINED_BELOW:
            self.tangential(g)
        return Projection(g, y)

    def tangential(self, g: Tensor) -> Tensor:
        """Collective. P·g in the place of g, with every row taken for an equality."""
        return self.jacobian.transposed_times(self._solved(self._product(self._weighted(g)), -1), g)

    def pull(self, projection: Projection, sums: FusedSums) -> Pull:
        """What `nearest` needs of a projection, before the rule overwrites that."""
        return Pull(projection.multipliers)

    def nearest(
        self, move: Tensor, change: Tensor, room: Room, share: float, pull: Pull, sums: FusedSums
    ) -> Move:
        """The move nearest to `move` that does as well as `change`, in its place.

        Args:
            share: Of the slack that `room` leaves each inequality, which it may use.
            sums: Which it completes with a term of its own.
        """
        product = sums.over_shards(self.jacobian.times(move)).on_device
        self.add_move(move, self._solved(change - product))
        if self.layout.eps < REFINED_BELOW:
            self.add_move(move, self._solved(change - self._product(move)))
        return Move(move, change)

    def optimality(
        self, projection: Projection, slopes: Tensor, c: Tensor, weight: float, sums: FusedSums
    ) -> Optimality:
        """The multipliers G⁻¹·(weight·c − J·g) of the SQP system, and ‖P·g‖ in no metric.

        Args:
            slopes: J·g.
            sums: Which it adds terms to.
        """
        p = projection.vector
        squared = sums.over_shards(p.dot(p))
        normal = sums.over_shards(self.jacobian.times(p)) if self.metric else None
        return Optimality(
            partial(_sqp_multipliers, self.euclidean, slopes, c, weight),
            partial(tangential_length, self.euclidean, squared, normal),
        )

    def add_move(self, onto: Tensor, y: Tensor) -> Tensor:
        """Add D·Jᵀ·y."""
        if self.metric is None:
            return self.jacobian.transposed_times(y, onto)
        return onto.addcmul_(self.metric.diagonal, self.jacobian.transposed_times(y))

    def uploaded(self, tensor: Tensor) -> Tensor:
        """A tensor of the host on the device."""
        return tensor.to(self.layout.device, non_blocking=True)

    @cached_property
    def root(self) -> Tensor:
        """R with (J·D·Jᵀ)⁻¹ = R·Rᵀ, on the device."""
        return self.uploaded(self.factors.root)

    def _solved(self, b: Tensor, sign: int = 1) -> Tensor:
        return torch.addmv(b, self.root, b @ self.root, beta=0, alpha=sign)

    def _weighted(self, q: Tensor) -> Tensor:
        return q if self.metric is None else self.metric.diagonal * q

    def _product(self, q: Tensor) -> Tensor:
        return self.layout.mesh.over_shards(self.jacobian.times(q))


def _sqp_multipliers(factors: Factorization, slopes: Tensor, c: Tensor, weight: float) -> Tensor:
    return factors.solve((weight * c - slopes).cpu())


def tangential_length(factors: Factorization, squared: Sum, product: Sum | None) -> float:
    """‖P·p‖, given ‖p‖², and J·p unless that is 0."""
    normal = factors.length(product.on_host) if product else 0.0
    return math.sqrt(max(float(squared.on_host) - normal**2, 0.0))
