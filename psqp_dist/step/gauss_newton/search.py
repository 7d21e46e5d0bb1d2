"""Tries damped steps until one lowers the merit.

Each rank solves for itself, and devices need not round alike. So every number that decides is a sum
over the ranks or rank 0's, and so are the weights that a trial ends at.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.linalg.least_squares import LeastSquares
from psqp_dist.parallel.mesh import FusedSums
from psqp_dist.step.gauss_newton.feasibility import Feasibility
from psqp_dist.step.gauss_newton.squares import Squares
from psqp_dist.step.gauss_newton.subproblem import Subproblem, factored_subproblem
from psqp_dist.step.linearization import Linearization

_TRIALS = 13  # by then the damping has grown by 1e31
_CORRECTIONS = 8  # each costs an evaluation, and no factorization
_FEW_CORRECTIONS = 5  # a step that needs no more may be longer next time
# Shares of the predicted fall: one that lowers the damping, one that raises it, and one that the
# curvature of the constraints may cost before the penalty stops growing.
_GOOD = 0.8
_POOR = 0.4
_HINDRANCE = 0.03
_MIXING_RIDGE = 1e-8  # keeps Anderson's mixing from amplifying rounding
_KEPT_MOMENTUM = 0.5  # after each trial that fails
_TRIALS_WITH_MOMENTUM = 3


class Outcome(NamedTuple):
    """What a search found.

    Attributes:
        start: The merit where it began.
        merit: At the new weights; None if no step lowered it.
        damping: For the next step.
        d: The step before its corrections.
        is_linear: It needed none.
        is_hindered: The curvature of the penalty cost a good part of the predicted fall.
        is_troubled: Short steps did not do what the linear model predicted.
    """

    start: float
    merit: float | None
    damping: float
    d: Tensor | None = None
    is_linear: bool = True
    is_hindered: bool = False
    is_troubled: bool = False


class Search:
    """Lowers the merit ‖r‖² + μ·distance(c)² from the present weights, for the held rows c.

    With an infinite penalty μ, feasibility is restored at each trial point and the merit is ‖r‖².

    Args:
        reduced: What `system` makes of the present r.
    """

    def __init__(
        self,
        squares: Squares,
        system: LeastSquares,
        reduced: Tensor,
        model: Linearization,
        feasibility: Feasibility,
        penalty: float,
    ) -> None:
        self._squares = squares
        self._system = system
        self._reduced = reduced
        self._model = model
        self._feasibility = feasibility
        self._penalty = penalty
        self._layout = model.layout
        self._origin = self._layout.read().double()
        self.start = squares.merit + self._penalty_at(model.c)

    def run(self, damping: float, fraction: float, momentum: Tensor) -> Outcome:
        """Take `fraction` of the first damped step that lowers the merit, or stay.

        Args:
            momentum: The step toward which the damping pulls.
        """
        if not fraction:
            return Outcome(self.start, None, damping)
        start = self._layout.snapshot()
        outcome = self._first_descent(damping, fraction, momentum)
        if outcome.merit is None:
            self._layout.recall(start)
        return outcome

    def _first_descent(self, first_damping: float, fraction: float, momentum: Tensor) -> Outcome:
        model = self._model
        start = self.start
        damping = first_damping
        failures = 0
        for trial in range(_TRIALS):
            subproblem = factored_subproblem(self._system, model, damping, self._penalty)
            if subproblem:
                d, fall, predicted = self._aim(subproblem, fraction, momentum)
                if fall <= 0 and momentum.any():
                    momentum = torch.zeros_like(momentum)
                    d, fall, predicted = self._aim(subproblem, fraction, momentum)
                anchor = d - fraction * momentum
                corrections = self._take(d, anchor, subproblem, fraction, start - _GOOD * fall)
                squares, penalty = (math.nan, 0.0) if corrections is None else self._merit()
                merit = squares + penalty
                if corrections is not None and merit < start:
                    factor = _damping_factor(start - merit, fall, trial, corrections)
                    return Outcome(
                        start,
                        merit,
                        factor * damping,
                        d,
                        is_linear=corrections == 0,
                        is_hindered=penalty - predicted > _HINDRANCE * fall,
                        is_troubled=failures > 1 or (factor > 1 and damping > self._curvature()),
                    )
                if abs(fall) <= self._layout.eps * start or self._is_lost_in_rounding(d):
                    damping = first_damping if trial else first_damping / 10
                    return Outcome(start, None, damping, is_troubled=failures > 1)
                failures += 1
                momentum = momentum * (_KEPT_MOMENTUM if failures < _TRIALS_WITH_MOMENTUM else 0)
            damping *= 2 ** (trial + 2)
        return Outcome(start, None, first_damping, is_troubled=failures > 1)

    def _curvature(self) -> float:
        return float(self._system.diagonal.max())

    def _is_lost_in_rounding(self, d: Tensor) -> bool:
        coordinates = self._model.coordinates
        length = (coordinates.leave(d) / coordinates.sizes()).norm()
        return bool(length <= self._layout.eps * (self._origin / coordinates.sizes()).norm())

    def _aim(
        self, subproblem: Subproblem, fraction: float, momentum: Tensor
    ) -> tuple[Tensor, float, float]:
        """The step, and what the linear model predicts: the merit's fall, and the penalty."""
        model = self._model
        d = fraction * subproblem.solve(self._reduced, model.room_from(model.c), -momentum)
        sums = FusedSums(self._layout.mesh)
        shared = sums.over_shards(d)
        c = sums.over_shards(model.c + model.projector.jacobian.times(d))
        squares = float(sums.over_shards(self._system.change(self._reduced, d)).on_device)
        penalty = self._penalty_at(c.on_device)
        return shared.on_device, self.start - self._squares.merit - squares - penalty, penalty

    def _take(
        self, d: Tensor, anchor: Tensor, subproblem: Subproblem, fraction: float, enough: float
    ) -> int | None:
        """Take d, with second-order corrections toward the r and c that the linear model predicted.

        Anderson's mixing speeds them up.

        Args:
            anchor: What the damping has already been charged for.

        Returns:
            How many it took for the merit to be `enough`, or None if the numbers overflowed.
        """
        model = self._model
        leave = model.coordinates.leave
        remainder = (1 - fraction) * self._reduced  # what d did not aim to remove
        x = self._origin + leave(d)
        targets: list[Tensor] = []
        moves: list[Tensor] = []
        corrections = 0
        while corrections < _CORRECTIONS:
            is_finite = self._put(x)  # this rank's own, since no branch rests on it
            _, squares, c, reduced = self._squares.evaluate(self._system, is_void=not is_finite)
            merit = squares + self._penalty_at(c)
            if not (math.isfinite(merit) and c.isfinite().all()):
                return None
            moves.append(
                subproblem.solve(reduced - remainder, model.room_from(c, fraction), anchor)
            )
            targets.append(x + leave(moves[-1]))
            x = _mixed(torch.stack(targets), torch.stack(moves))
            if merit <= enough:
                break
            corrections += 1
        return corrections if self._put(self._layout.mesh.over_shards(x)) else None

    def _put(self, x: Tensor) -> bool:
        """Make x this rank's weights, unless it has overflowed."""
        if not x.isfinite().all():
            return False
        self._layout.alone.write(x)
        return True

    def _penalty_at(self, c: Tensor) -> float:
        if self._penalty == math.inf:
            return 0.0
        distance = self._model.distance(c)
        return self._penalty * distance * distance

    def _merit(self) -> tuple[float, float]:
        """The sum of squares and the penalty."""
        if self._penalty == math.inf and not self._feasibility.restore():
            return math.nan, 0.0
        found = self._squares.evaluate()
        return found.merit, self._penalty_at(found.c)


def _damping_factor(actual: float, predicted: float, trial: int, corrections: int) -> float:
    """By which the damping changes after a step whose merit fell by `actual`."""
    if actual < _POOR * predicted:
        return 2.0
    if trial == 0 and actual >= _GOOD * predicted and corrections <= _FEW_CORRECTIONS:
        return 1 / 2 if corrections > 1 else 1 / 4
    return 1.0


def _mixed(targets: Tensor, moves: Tensor) -> Tensor:
    """The affine mix of the rows of `targets` for which that of `moves` is shortest."""
    gram = moves @ moves.T
    gram.diagonal().mul_(1 + _MIXING_RIDGE).add_(1e-300)
    shares = torch.linalg.solve_ex(gram, torch.ones_like(gram[0])).result
    return targets[-1] + (shares / shares.sum()).nan_to_num() @ (targets - targets[-1])
