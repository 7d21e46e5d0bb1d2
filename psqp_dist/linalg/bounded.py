"""The solver for rows with bounds, whose projections are small quadratic programs."""

from functools import cached_property, partial

import torch
from torch import Tensor

from psqp_dist.linalg.factorization import Factorization
from psqp_dist.linalg.limits import Bounds, Limits, Room
from psqp_dist.linalg.operator import Metric, Operator
from psqp_dist.linalg.projector import (
    Move,
    Optimality,
    Projection,
    Projector,
    Pull,
    tangential_length,
)
from psqp_dist.linalg.qp import QuadraticProgram
from psqp_dist.linalg.solvers import Solver
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import FusedSums

# A slack below this many √eps, in units of distance, counts as none.
_NEGLIGIBLE_SLACK = 0.1
# The search for the elasticity that gives a length: its range as powers of ten, its steps, and the
# share of the length that will do.
_ELASTICITY_RANGE = 16.0
_BISECTIONS = 12
_LONG_ENOUGH = 0.7
# Over the rule's move and the distance to the bounds. More draws in rows with small multipliers
# sooner, and lets the momentum of a vanishing gradient throw the weights further.
_LONGEST_PUSH = 10.0


class BoundedSolver:
    """Adds bounds to another solver. Without any, it is that solver."""

    def __init__(self, inner: Solver) -> None:
        self._inner = inner

    def factor(
        self,
        jacobian: Operator,
        metric: Metric | None,
        limits: Limits,
        layout: Layout,
        sums: FusedSums,
    ) -> Projector:
        """The projector onto the moves that keep the linearized `limits`."""
        projector = self._inner.factor(jacobian, metric, limits, layout, sums)
        if isinstance(limits, Bounds):
            return BoundedProjector(projector, limits.equal, self._inner)
        return projector


class BoundedProjector(Projector):
    """Projections onto low ≤ J·d ≤ high.

    Attributes:
        equal: The mask of the equalities, on the host.
    """

    def __init__(self, inner: Projector, equal: Tensor, solver: Solver) -> None:
        super().__init__(inner.jacobian, inner.metric, inner.layout, inner.factors, inner.euclidean)
        self.equal = equal
        self._inner = inner
        self._solver = solver

    @cached_property
    def program(self) -> QuadraticProgram:
        """Which solves each projection."""
        return QuadraticProgram(self.factors, self.layout.ranks)

    @cached_property
    def equalities(self) -> Projector:
        """The projector of the equalities alone. Collective, when it is first read."""
        rows = self.jacobian.subset(self.uploaded(self.equal.nonzero()[:, 0]))
        sums = FusedSums(self.layout.mesh)
        return self._solver.factor(rows, self.metric, Limits(), self.layout, sums)

    @property
    def unbounded(self) -> Projector:
        """The projector that takes every row for an equality."""
        return self._inner

    def active(self) -> Tensor:
        """The rows on which a quadratic program has had to act so far."""
        return self.program.active.nonzero()[:, 0]

    def newton_change(self, room: Room) -> Tensor:
        """The change of the shortest move into `room`, or to the least violation."""
        change, _ = self.program.solve(room.on_host())
        return self.uploaded(change)

    def damped_change(self, room: Room, length: float) -> Tensor:
        """The change of the move that comes nearest to `room`, among those about so long."""
        room = room.on_host()
        change = self._damped_equalities(room, length)
        crosses = room.excess(change)[~self.equal].any()
        shared = self.layout.ranks.first(torch.cat([change, crosses[None]]))
        return self.uploaded(self._elastic_change(room, length) if shared[-1] else shared[:-1])

    def _damped_equalities(self, room: Room, length: float) -> Tensor:
        """The change of all rows under the damped move for the equalities alone."""
        rows = self.program.rows[self.equal]
        factors = Factorization(rows @ rows.T, 0.0)
        aim = factors.damped((self.factors.scale * room.low)[self.equal], length)
        return self.factors.norms * (self.program.rows @ (factors.solve(aim) @ rows))

    def _elastic_change(self, room: Room, length: float) -> Tensor:
        least = -_ELASTICITY_RANGE
        most = _ELASTICITY_RANGE
        found = torch.zeros_like(room.low)
        for _ in range(_BISECTIONS):
            middle = (least + most) / 2
            change, _y = self.program.solve(room, elasticity=10**middle)
            own_length = self.factors.length(change)
            if own_length > length:
                least = middle
                continue
            most = middle
            found = change
            if own_length > _LONG_ENOUGH * length:
                break
        return found

    def unmet(self, violation: Tensor, room: Room, newton: Tensor) -> Tensor:
        """What the Newton change into `room` leaves of a violation."""
        return room.excess(newton).cpu()

    def least_norm(self, change: Tensor) -> Tensor:
        """The shortest move with that change."""
        return self._inner.least_norm(change)

    def multipliers(self, slopes: Tensor, room: Room, reach: float) -> Tensor:
        """The y for which −D·(g + Jᵀ·y) keeps the equalities and crosses no bound within reach."""
        room = room.on_host()
        negligible = _NEGLIGIBLE_SLACK * self.layout.eps**0.5 * self.euclidean.norms
        margin = reach * self.factors.norms + negligible + room.uncertainty
        zeros = torch.zeros_like(margin)
        low = zeros.where(self.equal | (room.low >= -margin), -torch.inf)
        high = zeros.where(self.equal | (room.high <= margin), torch.inf)
        _, y = self.program.solve(Room(low, high), -slopes.cpu())
        return self.uploaded(y)

    def project(self, g: Tensor, slopes: Tensor, room: Room, reach: float) -> Projection:
        """g + Jᵀ·y for those y, in the place of g."""
        y = self.multipliers(slopes, room, reach)
        return Projection(self.jacobian.transposed_times(y, g), y)

    def pull(self, projection: Projection, sums: FusedSums) -> Pull:
        """The multipliers, and the length of the projected gradient as a term of `sums`."""
        p = projection.vector
        return Pull(projection.multipliers, sums.over_shards(p.dot(self._weighted(p))))

    def nearest(
        self, move: Tensor, change: Tensor, room: Room, share: float, pull: Pull, sums: FusedSums
    ) -> Move:
        """The move nearest to `move` within a `share` of `room`, or as good as `change`.

        The rows that held the gradient back are also drawn onto their bounds, or the weights would
        hover short of them. Equalities could contradict other rows, or need a long move where rows
        nearly depend on each other. So the move is pushed toward those bounds, and then projected.
        """
        dual = move if self.metric is None else (move / self.metric.diagonal).nan_to_num_(0, 0, 0)
        product = sums.over_shards(self.jacobian.times(move))
        squared = sums.over_shards(move.dot(dual))
        change = change.cpu()
        room = room.on_host().scaled(share)
        low = torch.where(self.equal, change, room.low.minimum(change))
        high = torch.where(self.equal, change, room.high.maximum(change))
        room = Room(low, high)
        start = product.on_host
        asked = float(squared.on_host) ** 0.5

        forces = torch.where(self.equal, 0.0, pull.multipliers.cpu()) * self.factors.norms
        limit = torch.where(forces > 0, high, torch.where(forces < 0, low, start))
        need = forces.sign() * (limit - start) * self.factors.scale
        if pull.squared is None:
            push = _push_past_bounds(forces, need)
        else:
            push = _push_of_gradient(forces, need, asked, float(pull.squared.on_host) ** 0.5)
        more, y = self._pushed(start, room, push)
        return Move(
            self.add_move(move, self.uploaded(-y)),
            self.uploaded(start + more),
            asked,
            self.factors.length(more),
        )

    def _pushed(self, start: Tensor, room: Room, push: Tensor) -> tuple[Tensor, Tensor]:
        """As the program's `solve`, after a move of `push` along each unit row."""
        pushed = self.factors.norms * (self.program.rows @ (push @ self.program.rows))
        change, y = self.program.solve(room, start + pushed)
        return change + pushed, y - self.factors.scale * push

    def optimality(
        self, projection: Projection, slopes: Tensor, c: Tensor, weight: float, sums: FusedSums
    ) -> Optimality:
        """The multipliers and the length of the projection itself."""
        squared = sums.over_shards(projection.vector.dot(projection.vector))
        length = partial(tangential_length, self.euclidean, squared, None)
        return Optimality(projection.multipliers.cpu, length)


def _push_of_gradient(forces: Tensor, need: Tensor, move: float, gradient: float) -> Tensor:
    """What the projection took from the gradient, at the rate that the rule gave to the rest.

    For a rule without moments the step is then that of projected gradient descent.

    Args:
        forces: The multipliers of the unit rows.
        need: The distance by which each is short of its bound.
        move: The length of the rule's move.
        gradient: That of the projected gradient from which it came.
    """
    if not forces.any():
        return forces
    most = _LONGEST_PUSH * (move + float(need.abs().max())) / float(forces.abs().max())
    return forces * (min(move / gradient, most) if gradient else most)


def _push_past_bounds(forces: Tensor, need: Tensor) -> Tensor:
    """A little more than each row needs. It can cycle, and is kept for state saved with it."""
    if not need.any():
        return torch.zeros_like(need)
    largest = float(need.abs().max())
    least = 4 * largest * min(1.0, 2 * largest / float(need.abs().sum()))
    return forces.sign() * (2 * need).clamp(min=least)
