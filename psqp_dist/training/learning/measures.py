"""Figures for a learner's present weights. All ranks ask for them together, and get the same."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from psqp_dist.constraints.conditions import Constraints, parts_of, violations_of
from psqp_dist.problems.base import Split
from psqp_dist.runtime.deployment import deployed
from psqp_dist.training.learning.held_out import redrawn
from psqp_dist.training.learning.learner import Learner
from psqp_dist.training.learning.objective import Objective, total_loss

ERROR, LOSS, VIOLATION = "validation_rel_l2", "validation_loss", "validation_violation"


def score(figures: Mapping[str, float]) -> float:
    """What runs are ranked by, from what `Measures.validate` gave."""
    if ERROR in figures:
        return figures[ERROR]
    return figures[LOSS] + figures[VIOLATION] * figures[VIOLATION]


def score_name(figures: Mapping[str, float]) -> str:
    return "validation error" if ERROR in figures else "validation loss + max |c|²"


class Measures:
    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self._elsewhere: Constraints | None = None
        self.validated = ("violation", *([LOSS, VIOLATION] if learner.unseen else [ERROR]))

    @contextmanager
    def _measuring(self) -> Iterator[None]:
        with self._learner.whole_weights(), self._learner.ranks.together():
            yield

    def redraw_constraints(self) -> None:
        """Once, at the first weights, after all else of the problem has run."""
        learner = self._learner
        if learner.unseen:
            with self._measuring():
                self._elsewhere = redrawn(learner.problem, learner.model, learner.drawn)

    def named_conditions(self) -> list[str]:
        names = (part.name for part in parts_of(self._learner.constraints))
        return [name for name in names if not re.fullmatch(r"(constraints(\[\d+\])+)?", name)]

    def violations(self, constraints: Constraints | None = None) -> dict[str, float]:
        """The largest violation of each condition."""
        learner = self._learner
        constraints = learner.constraints if constraints is None else constraints
        with self._measuring():
            found = violations_of(constraints, learner.device, learner.mean)
        return {name: float(np.abs(c).max(initial=0.0)) for name, c in found.items()}

    def violation(self, constraints: Constraints | None = None) -> float:
        return float(np.max([0.0, *self.violations(constraints).values()]))

    def loss(self, objective: Objective | None = None) -> float:
        """The objective over all its points, leaving the batches to come as they were."""
        learner, objective = self._learner, objective or self._learner.objective
        with self._measuring(), deployed([learner.model], learner.device):
            passes = objective.passes(objective.everything())
            total = sum(float(total_loss(learner.model, chunks).detach()) for chunks in passes)
        return float(learner.mean(total))

    def error(self, split: Split) -> float:
        """NaN if there are no true values."""
        learner = self._learner
        if split not in learner.known:
            return math.nan
        with self._measuring():
            error = float(learner.known[split].error(learner.model))
        return float(learner.mean(error))

    def scalars(self) -> dict[str, float]:
        learner = self._learner
        if not learner.scalars:
            return {}
        with self._measuring():
            params = dict(learner.model.named_parameters())
            return {name: float(params[name].detach().sum()) for name in learner.scalars}

    def validate(self) -> dict[str, float]:
        violation, unseen = self.violation(), self._learner.unseen
        if unseen is None:
            return {"violation": violation, ERROR: self.error("validation")}
        elsewhere = violation if self._elsewhere is None else self.violation(self._elsewhere)
        return {"violation": violation, LOSS: self.loss(unseen), VIOLATION: elsewhere}
