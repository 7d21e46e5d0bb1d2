"""Tries damped steps until one lowers the merit. Every number that decides is a sum over ranks."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.linalg.least_squares import LeastSquares
from psqp_dist.step.gauss_newton.feasibility import restore_to_rounding
from psqp_dist.step.gauss_newton.residuals import ResidualRows
from psqp_dist.step.gauss_newton.subproblem import Subproblem, factored_subproblem
from psqp_dist.step.linearization import Linearization
from psqp_dist.step.linearizer import Linearizer

_TRIALS = 13  # by then the damping has grown by 1e31
_CORRECTIONS = 8  # each costs an evaluation, and no factorization
_FEW_CORRECTIONS = 5  # a step that needs no more may be longer next time
# Shares of the predicted fall: one that lowers the damping, one that raises it, and one that the
# curvature of the constraints may cost before the penalty stops growing.
_GOOD = 0.8
_POOR = 0.4
_HINDRANCE = 0.03
_MIXING_RIDGE = 1e-8  # keeps Anderson's mixing from amplifying rounding


class Outcome(NamedTuple):
    """What a search found.

    Attributes:
        merit: At the new weights; None if no step lowered it.
        damping: For the next step.
        d: The step before its corrections.
        is_linear: It needed none.
        is_hindered: The curvature of the penalty cost a good part of the predicted fall.
    """

    merit: float | None
    damping: float
    d: Tensor | None = None
    is_linear: bool = True
    is_hindered: bool = False


class Search:
    """Lowers the merit f + μ·distance(c)² from the present weights.

    With an infinite penalty μ, feasibility is restored at each trial point and the merit is f.
    """

    def __init__(
        self,
        residuals: ResidualRows,
        system: LeastSquares,
        model: Linearization,
        linearizer: Linearizer,
        penalty: float,
    ) -> None:
        self._residuals = residuals
        self._system = system
        self._model = model
        self._linearizer = linearizer
        self._penalty = penalty
        self._layout = model.layout
        self.origin = self._layout.read().double()

    def run(self, reduced: Tensor, damping: float, fraction: float) -> Outcome:
        """Take `fraction` of the first damped step that lowers the merit, or stay."""
        start = self._layout.snapshot()
        outcome = self._first_descent(reduced, damping, fraction)
        if outcome.merit is None:
            self._layout.recall(start)
        return outcome

    def _first_descent(self, reduced: Tensor, first_damping: float, fraction: float) -> Outcome:
        model = self._model
        eps = self._layout.eps
        f = self._residuals.f
        start = f + self._penalty_at(model.c)
        damping = first_damping
        for trial in range(_TRIALS):
            subproblem = factored_subproblem(self._system, model, damping, self._penalty)
            if subproblem:
                still = torch.zeros_like(self.origin)
                d = fraction * subproblem.solve(reduced, model.room_from(model.c), still)
                predicted = self._penalty_at(model.c + model.projector.jacobian.times(d))
                fall = start - f - self._system.change(reduced, d) - predicted
                corrections = self._take(d, subproblem, reduced, fraction, start - _GOOD * fall)
                new_f, penalty = (math.nan, 0.0) if corrections is None else self._merit()
                merit = new_f + penalty
                if corrections is not None and merit < start:
                    damping *= _damping_factor(start - merit, fall, trial, corrections)
                    is_hindered = penalty - predicted > _HINDRANCE * fall
                    return Outcome(merit, damping, d, corrections == 0, is_hindered)
                length = model.coordinates.leave(d).norm()
                if abs(fall) <= eps * start or length <= eps * self.origin.norm():
                    return Outcome(None, first_damping if trial else first_damping / 10)
            damping *= 2 ** (trial + 2)
        return Outcome(None, first_damping)

    def _take(
        self, d: Tensor, subproblem: Subproblem, reduced: Tensor, fraction: float, enough: float
    ) -> int | None:
        """Take d, with second-order corrections toward the r and c that the linear model predicted.

        Anderson's mixing speeds them up.

        Returns:
            How many it took for the merit to be `enough`, or None if the numbers overflowed.
        """
        model = self._model
        leave = model.coordinates.leave
        remainder = (1 - fraction) * reduced  # what d did not aim to remove
        x = self.origin + leave(d)
        targets: list[Tensor] = []
        moves: list[Tensor] = []
        for corrections in range(_CORRECTIONS + 1):
            if not x.isfinite().all():
                return None
            self._layout.write(x)
            if corrections == _CORRECTIONS:
                break
            r = self._residuals.values()
            c = model.rows.values()
            merit = self._residuals.sum_of_squares(r) + self._penalty_at(c)
            if not (math.isfinite(merit) and c.isfinite().all()):
                return None
            room = model.room_from(c, fraction)
            moves.append(subproblem.solve(self._system.reduced(r) - remainder, room, d))
            targets.append(x + leave(moves[-1]))
            x = _mixed(torch.stack(targets), torch.stack(moves))
            if merit <= enough and x.isfinite().all():
                self._layout.write(x)
                break
        return corrections

    def _penalty_at(self, c: Tensor) -> float:
        if self._penalty == math.inf:
            return 0.0
        distance = self._model.distance(c)
        return self._penalty * distance * distance

    def _merit(self) -> tuple[float, float]:
        """f and the penalty."""
        if self._penalty < math.inf:
            return self.f(), self._penalty_at(self._model.rows.values())
        return self.f() if self.restore() else math.nan, 0.0

    def f(self) -> float:
        """The loss at the present weights."""
        return self._residuals.sum_of_squares(self._residuals.values())

    def restore(self) -> bool:
        """Restore feasibility from the present weights. True if that has worked."""
        return restore_to_rounding(self._linearizer, self._model, self.origin)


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
