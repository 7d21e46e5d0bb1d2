"""Tries damped steps until one lowers the merit.

Each rank solves for itself, and devices need not round alike. So every number that decides is a sum
over the ranks or rank 0's, and so are the weights that a trial ends at.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.parallel.mesh import FusedSums
from psqp_dist.step.gauss_newton.feasibility import Feasibility
from psqp_dist.step.gauss_newton.squares import LinearModel, Squares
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
        d: The step before its corrections, and `length` its norm.
        is_linear: It needed none.
        is_hindered: The curvature of the penalty cost a good part of the predicted fall.
        is_troubled: Short steps did not do what the linear model predicted.
    """

    start: float
    merit: float | None
    damping: float
    d: Tensor | None = None
    length: float = 0.0
    is_linear: bool = True
    is_hindered: bool = False
    is_troubled: bool = False


class _Aim(NamedTuple):
    """A step, and what the linear model predicts of it: the merit's fall, and the penalty."""

    d: Tensor
    length: float
    fall: float
    penalty: float
    is_lost_in_rounding: bool


class Search:
    """Lowers the merit ‖r‖² + μ·distance(c)² from the present weights, for the held rows c.

    With an infinite penalty μ, feasibility is restored at each trial point and the merit is ‖r‖².
    It waits for the device once for each damping, and once for each point that it tries.
    """

    def __init__(
        self,
        squares: Squares,
        linear: LinearModel,
        model: Linearization,
        feasibility: Feasibility,
        penalty: float,
    ) -> None:
        self._squares = squares
        self._system, self._reduced, self._curvature = linear
        self._model = model
        self._feasibility = feasibility
        self._penalty = penalty
        self._layout = model.layout
        self._origin = self._layout.read().double()
        self._is_void: Tensor | None = None  # the last trial point has overflowed
        self.start = squares.merit + self._penalty_at(model.c_on_host)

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
            aim = self._aim(subproblem, fraction, momentum) if subproblem else None
            if subproblem and aim and aim.fall <= 0 and momentum.any():
                momentum = torch.zeros_like(momentum)
                aim = self._aim(subproblem, fraction, momentum)
            if subproblem and aim:
                d, length, fall, predicted, is_lost = aim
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
                        length,
                        is_linear=corrections == 0,
                        is_hindered=penalty - predicted > _HINDRANCE * fall,
                        is_troubled=failures > 1 or (factor > 1 and damping > self._curvature),
                    )
                if abs(fall) <= self._layout.eps * start or is_lost:
                    damping = first_damping if trial else first_damping / 10
                    return Outcome(start, None, damping, is_troubled=failures > 1)
                failures += 1
                momentum = momentum * (_KEPT_MOMENTUM if failures < _TRIALS_WITH_MOMENTUM else 0)
            damping *= 2 ** (trial + 2)
        return Outcome(start, None, first_damping, is_troubled=failures > 1)

    def _aim(self, subproblem: Subproblem, fraction: float, momentum: Tensor) -> _Aim | None:
        """None if the damping is too small for the rounding."""
        model = self._model
        sizes = model.coordinates.sizes()
        d = fraction * subproblem.solve(self._reduced, model.room_from(model.c), -momentum)
        sums = FusedSums(self._layout.mesh)
        failed = sums.over_ranks(subproblem.failed)
        shared = sums.over_shards(d)
        c = sums.over_shards(model.c + model.projector.jacobian.times(d))
        norms = [v.norm() for v in (d, model.coordinates.leave(d) / sizes, self._origin / sizes)]
        figures = sums.over_shards(torch.stack([self._system.change(self._reduced, d), *norms]))
        if failed.on_host:
            return None
        squares, length, move, weights = figures.on_host.tolist()
        penalty = self._penalty_at(c.on_host)
        fall = self.start - self._squares.merit - squares - penalty
        return _Aim(shared.on_device, length, fall, penalty, move <= self._layout.eps * weights)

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
            is_void = self._put(x)  # this rank's own, since no branch rests on it
            _, squares, c, c_on_host, reduced = self._squares.evaluate(self._system, is_void)
            merit = squares + self._penalty_at(c_on_host)
            if not (math.isfinite(merit) and c_on_host.isfinite().all()):
                return None
            moves.append(
                subproblem.solve(reduced - remainder, model.room_from(c, fraction), anchor)
            )
            targets.append(x + leave(moves[-1]))
            x = _mixed(torch.stack(targets), torch.stack(moves))
            if merit <= enough:
                break
            corrections += 1
        self._is_void = self._put(self._layout.mesh.over_shards(x))
        return corrections

    def _put(self, x: Tensor) -> Tensor:
        """Make x this rank's weights. If it has overflowed they go back, and the result is true."""
        is_void = ~x.isfinite().all()
        self._layout.alone.write(torch.where(is_void, self._origin, x))
        return is_void

    def _penalty_at(self, c: Tensor) -> float:
        if self._penalty == math.inf:
            return 0.0
        distance = self._model.distance(c)
        return self._penalty * distance * distance

    def _merit(self) -> tuple[float, float]:
        """The sum of squares and the penalty."""
        if self._penalty == math.inf and not self._feasibility.restore():
            return math.nan, 0.0
        found = self._squares.evaluate(is_void=self._is_void)
        return found.merit, self._penalty_at(found.c_on_host)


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
