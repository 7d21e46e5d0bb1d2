"""Gauss–Newton steps on a system, with points that follow its errors."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.collocation.expansion import expanded, takes_derivatives
from psqp_dist.collocation.judging import Judge
from psqp_dist.collocation.plan import plan_for
from psqp_dist.collocation.sampled import (
    CONDITIONS_EVERY,
    KEPT_EXCESS,
    REVIEW_EVERY,
    SETTLING,
    SampledConstraints,
    SampledResiduals,
)
from psqp_dist.collocation.system import (
    Condition,
    PointResidual,
    Points,
    System,
    rows_of,
    some_of,
    values_of,
)
from psqp_dist.collocation.trust import overfit_doubt
from psqp_dist.constraints.conditions import blaming
from psqp_dist.constraints.points import PointConstraints, Residuals
from psqp_dist.optimizers.gauss_newton import SQPGaussNewton
from psqp_dist.parallel.ranks import Ranks

EQUATIONS = "the equations"

_PROBED = 2000  # points at which the equations are first tried
_AVERAGING = 0.2  # the last share of a run on ever new points, over which steps shrink to 0
_LAST_POINTS = 0.98  # the share of a run after which kept points stay, as new ones first do harm

# If new points are this much worse, they come sooner. If that happens twice in a row, there are
# too few.
_TOO_FEW = 2 * KEPT_EXCESS
_GROWTH = 1.1
_MOST_GROWTH = 2.0

# Many conditions are a penalty with fixed units until the judge's score is below this. Constraints
# are measured by their present gradients, and a network that is far from a solution escapes those
# by growing steep.
_NEAR = 1e-3
# The weight of conditions on values, whose errors pass straight into the solution. A network would
# give up the equations for as heavy ones on derivatives, so theirs grows as the score falls.
_WEIGHT = 200.0
_LIGHTEST = 0.03
_EVEN_SCORE = 0.03  # at which it is 1
_FEW = 64  # points of conditions, which any network can meet from the start


class _InUnits:
    """A residual, with each column over its unit."""

    def __init__(self, residual: PointResidual, units: Tensor) -> None:
        self._residual = residual
        self._units = units

    def __call__(self, net: nn.Module, points: Points) -> Tensor:
        return self._residual(net, points) / self._units


class Solver:
    """Takes the steps of one network on one system. All ranks make one, and call it alike.

    Attributes:
        constraints: By the name of their condition. They are a penalty while `is_far`.
        loss: Where the last step began.
    """

    def __init__(
        self,
        net: nn.Module,
        unknowns: Sequence[Tensor],
        system: System,
        seconds: float,
        rng: np.random.Generator,
        ranks: Ranks,
    ) -> None:
        self._net = net
        self._params = [param for param in (*net.parameters(), *unknowns) if param.requires_grad]
        self._ranks = ranks
        residual, draw, self._between = system.equations
        probed = draw(rng, _PROBED)
        with blaming(EQUATIONS):
            columns = values_of(residual, net, probed).shape[1]
            self._quick = expanded(residual, net, probed)
            weights = sum(param.numel() for param in self._params)
            self.plan = plan_for(weights, columns, system.conditions, probed[0], seconds)
            seed = int(rng.integers(2**63))
            self.equations = SampledResiduals(
                net, self._quick or residual, draw, self.plan.points, "auto", seed=seed
            )
        self._measured = [condition for condition in system.conditions if condition.noise]
        self.constraints = {
            condition.name: self._constraint(condition)
            for condition in system.conditions
            if not condition.noise
        }
        self._on_derivatives = {
            condition.name
            for condition in system.conditions
            if takes_derivatives(condition.residual, net, some_of(condition.pool, _FEW))
        }
        self.judge = Judge(net, self._params, system, EQUATIONS, rng, ranks)
        self.judge.review(0)
        self._in_units = {
            name: _InUnits(term.residual, self.judge.unit_of(name))
            for name, term in [(EQUATIONS, self.equations), *self.constraints.items()]
        }

        # The units at the start say nothing where an unknown coefficient is only a guess.
        self.is_far = self.condition_points > _FEW and not unknowns and self.judge.best > _NEAR
        self.optimizer = SQPGaussNewton(self._params, {} if self.is_far else self.constraints)
        self._excess = 0.0
        self._interval = self._next_renewal = REVIEW_EVERY // 2
        self.steps = 0
        self.loss = math.inf

    def _constraint(self, condition: Condition) -> PointConstraints:
        name, residual, pool, is_given, _ = condition
        if is_given:
            return PointConstraints(self._net, residual, pool)
        return SampledConstraints(self._net, residual, pool, self.plan.counts[name])

    @property
    def condition_points(self) -> int:
        """Those of all the constraints."""
        return sum(len(constraint.points[0]) for constraint in self.constraints.values())

    def step(self, progress: float) -> None:
        """One step, when that share of the run has passed."""
        if self.is_far and self.judge.best <= _NEAR:
            self.is_far = False
            self.optimizer = SQPGaussNewton(self._params, self.constraints)
        if not self.plan.keeps_points:
            self.optimizer.param_groups[0]["lr"] = min(max(1 - progress, 0.0) / _AVERAGING, 1.0)
        self.loss = float(self.optimizer.step(self._penalized() if self.is_far else self._terms()))
        self.steps += 1

        if self.steps % REVIEW_EVERY == 0:
            self.judge.review(self.steps)
        with blaming(EQUATIONS):
            self._renew_equations(progress)
            if self.steps % CONDITIONS_EVERY == 0:
                self._check_expansion()
        if self.steps % CONDITIONS_EVERY == 0 and progress < SETTLING:
            self._refine_conditions()

    def _own(self, points: Points) -> Points:
        return rows_of(points, self._ranks.share(len(points[0])))

    def _terms(self) -> dict[str, Residuals]:
        terms: dict[str, Residuals] = {EQUATIONS: self.equations}
        for name, residual, pool, _, noise in self._measured:
            terms[name] = Residuals(self._net, residual, self._own(pool), "auto", noise=noise)
        return terms

    def _penalized(self) -> dict[str, Residuals]:
        net = self._net
        terms = {EQUATIONS: Residuals(net, self._in_units[EQUATIONS], self.equations.points)}
        for name, residual, pool, _, noise in self._measured:
            weight = float(self.judge.unit_of(name).square().mean().reciprocal())
            terms[name] = Residuals(net, residual, self._own(pool), weight, noise=noise)
        light = min(max((_EVEN_SCORE / self.judge.best) ** 2, _LIGHTEST), _WEIGHT)
        for name, constraint in self.constraints.items():
            share = len(constraint.points[0]) / self.condition_points
            weight = share * (light if name in self._on_derivatives else _WEIGHT)
            terms[name] = Residuals(net, self._in_units[name], self._own(constraint.points), weight)
        return terms

    def _renew_equations(self, progress: float) -> None:
        equations = self.equations
        assert self.optimizer.info
        if not self.plan.keeps_points:
            equations.refine(always=True)
        elif self.steps >= self._next_renewal and progress < _LAST_POINTS:
            excess = equations.refine(always=self.optimizer.info.stalled)
            if min(excess, self._excess) > _TOO_FEW:
                grown = min(_GROWTH * equations.count, _MOST_GROWTH * self.plan.points)
                equations.count = round(grown)
            self._excess = excess
            interval = self._interval // 2 if excess > _TOO_FEW else self._interval + 1
            self._interval = min(max(interval, 1), REVIEW_EVERY)
            self._next_renewal = self.steps + self._interval

    def _check_expansion(self) -> None:
        """An equation may use a derivative only at values that the network has since come to."""
        quick = self._quick
        if quick is None:
            return
        points = some_of(self.equations._all, _PROBED)
        if self._ranks.first(torch.tensor(float(not quick.agrees(self._net, points)))):
            self._quick = None
            self.equations.residual = quick.plain
            self._in_units[EQUATIONS] = _InUnits(quick.plain, self.judge.unit_of(EQUATIONS))

    def _refine_conditions(self) -> None:
        for name, constraint in self.constraints.items():
            if isinstance(constraint, SampledConstraints):
                with blaming(name):
                    constraint.refine()

    def doubts(self) -> list[str]:
        """Collective. The reasons not to trust the present weights, in words."""
        equations = self.equations
        doubts = self.judge.doubts()
        if self.plan.keeps_points:  # or else they are not yet trained on
            doubts += overfit_doubt(EQUATIONS, equations._excess(self._between))
        return doubts + equations._flatness()
