"""The linear model of a Gauss–Newton step at one damping λ and one penalty μ.

An infinite μ keeps the linearized constraints exactly.
"""

import math

import torch
from torch import Tensor

from psqp_dist.linalg.bounded import BoundedProjector
from psqp_dist.linalg.factorization import Factorization
from psqp_dist.linalg.least_squares import LeastSquares
from psqp_dist.linalg.limits import Room
from psqp_dist.linalg.qp import QuadraticProgram
from psqp_dist.linalg.svd import SVDProjector
from psqp_dist.step.linearization import Linearization


def equalities_of(model: Linearization) -> SVDProjector:
    """The SVD of the rows that are equalities."""
    svd = model.projector.equalities
    assert isinstance(svd, SVDProjector)
    return svd


class Subproblem:
    """Solves the equalities in their null space.

    Args:
        rows: Where they are among all the rows, on the host.
        pull: For each of their singular directions, the share of the way to them that a step goes.
        failed: What `system.factor` gave.
    """

    def __init__(
        self,
        system: LeastSquares,
        model: Linearization,
        rows: Tensor | slice,
        pull: Tensor,
        failed: Tensor,
    ) -> None:
        self._system = system
        self._svd = equalities_of(model)
        self.failed = failed
        self._rows = model.projector.uploaded(rows) if isinstance(rows, Tensor) else rows
        self._pull = pull
        self._noise = self._svd.noise(model.rounding[rows])

    def solve(self, reduced: Tensor, room: Room, anchor: Tensor) -> Tensor:
        """The e that minimizes ‖r + A·e‖² + λ·‖anchor + e‖² + μ·(distance of J·e from `room`)²."""
        a = self._pull * self._svd.significant_coordinates(room.low[self._rows], self._noise)
        return self._svd.basis @ a + self._system.solve(reduced, a, anchor)


class BoundedSubproblem(Subproblem):
    """Then solves the inequalities by their dual program, in the metric of the damped Hessian."""

    def __init__(
        self,
        system: LeastSquares,
        model: Linearization,
        pull: Tensor,
        damping: float,
        penalty: float,
    ) -> None:
        projector = model.projector
        assert isinstance(projector, BoundedProjector)
        super().__init__(system, model, projector.equal.nonzero()[:, 0], pull, pull.new_zeros(()))
        self._projector = projector
        self._damping = damping
        self._inequalities = (~projector.equal).nonzero()[:, 0]
        self._jacobian = projector.jacobian.subset(projector.uploaded(self._inequalities))
        gram = system.inverse_gram(self._jacobian.dense()).cpu()
        if penalty < math.inf:
            gram.diagonal().add_(projector.factors.norms[self._inequalities].square() / penalty)
        factors = Factorization(gram, torch.finfo(torch.float64).eps)
        self._program = QuadraticProgram(factors, model.layout.ranks)

    def solve(self, reduced: Tensor, room: Room, anchor: Tensor) -> Tensor:
        """The same, among inequalities too."""
        e = super().solve(reduced, room, anchor)
        start = self._projector.layout.ranks.first(self._jacobian.times(e)).cpu()
        if not start.isfinite().all():
            return e
        low, high, _ = room.on_host()
        _, y = self._program.solve(Room(low[self._inequalities], high[self._inequalities]), start)
        self._projector.program.active[self._inequalities] |= self._program.active
        if not y.any():
            return e
        force = self._jacobian.transposed_times(self._projector.uploaded(y / self._damping))
        return e + self._system.solve(torch.zeros_like(reduced), 0 * self._pull, force)


def factored_subproblem(
    system: LeastSquares, model: Linearization, damping: float, penalty: float
) -> Subproblem | None:
    """It lasts until the next one is made.

    If the damping is too small for the rounding, it has `failed`, or among bounds it is None.
    """
    pull = 1 / (1 + damping / penalty / equalities_of(model).singular_values.square())
    failed = system.factor(damping, 1 - (1 - pull).sqrt())
    projector = model.projector
    if not isinstance(projector, BoundedProjector) or projector.equal.all():
        return Subproblem(system, model, slice(None), pull, failed)
    if model.layout.ranks.sum(failed):
        return None
    return BoundedSubproblem(system, model, pull, damping, penalty)
