"""The linear model of a step at one damping, with its equalities and bounds."""

import math

import numpy as np
import torch
from torch import Tensor

from psqp_dist.optimizers.gauss_newton.frame import Frame
from psqp_dist.optimizers.gauss_newton.systems import System
from psqp_dist.optimizers.geometry import uploaded
from psqp_dist.optimizers.inequalities import Inequalities, Room
from psqp_dist.projection import GramSolver


class Descent:
    """Equalities are solved in their null space, and bounds then by their dual program.

    Attributes:
        factored: False if the damping is too small for the rounding, and there is no step.
    """

    def __init__(self, system: System, frame: Frame, damping: float, mu: float) -> None:
        self._system, self._frame, self._damping = system, frame, damping
        # The share of the way to the linearized equalities, in each singular direction.
        self._pull = 1 / (1 + damping / mu / frame.equalities.sigma.square())
        self.factored = system.factor(damping, 1 - (1 - self._pull).sqrt())
        self._rows, self._bounds = np.flatnonzero(~frame.equal), None
        if self.factored and frame.bounds and len(self._rows):
            self._columns = frame.columns[:, uploaded(self._rows, frame.columns.device)]
            gram = system.coupling(self._columns).cpu().numpy()
            if mu < math.inf:
                gram = gram + np.diag(frame.solver.norms[self._rows] ** 2 / mu)
            solver = GramSolver(gram, torch.finfo(torch.float64).eps)
            self._bounds = frame.bounds.within(self._rows, solver)

    def move(self, observed: Tensor, room: Room, anchor: Tensor) -> Tensor:
        """The e that minimizes ‖r + A·e‖² + λ·‖anchor + e‖² + μ·(distance of J·e from `room`)²."""
        frame, span = self._frame, self._frame.equalities
        a = self._pull * span.coordinates(room[0][frame.equal])
        e = span.q @ a + self._system.solve(observed, a, anchor)
        return e if self._bounds is None else self._confined(e, self._bounds, observed, room, a)

    def _confined(
        self, e: Tensor, bounds: Inequalities, observed: Tensor, room: Room, a: Tensor
    ) -> Tensor:
        if not np.isfinite(start := (e @ self._columns).cpu().numpy()).all():
            return e
        _, y = bounds.solve((room[0][self._rows], room[1][self._rows]), start)
        assert self._frame.bounds
        self._frame.bounds.active[self._rows] |= bounds.active
        if not y.any():
            return e
        force = self._columns @ uploaded(y / self._damping, e.device)
        return e + self._system.solve(torch.zeros_like(observed), torch.zeros_like(a), force)
