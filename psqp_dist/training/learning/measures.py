"""Figures for a learner's present weights. All ranks ask for them together, and get the same."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeGuard

import numpy as np
import torch

from psqp_dist.constraints.conditions import Constraints, Part, parts_of, violations_of
from psqp_dist.problems.base import Split
from psqp_dist.training.learning.held_out import VALIDATED_POINTS, redrawn
from psqp_dist.training.learning.known import relative_error
from psqp_dist.training.learning.learner import Learner
from psqp_dist.training.learning.objective import Objective

ERROR = "validation_rel_l2"
LOSS = "validation_loss"
VIOLATION = "validation_violation"

Figures = dict[str, float]  # numbers by name, such as a row of a table


def is_validation(figures: object) -> TypeGuard[Figures]:
    """Whether something that was read from a file has all that `Measures.validate` gives."""
    if not isinstance(figures, dict):
        return False
    if not all(isinstance(value, int | float) for value in figures.values()):
        return False
    return "violation" in figures and (ERROR in figures or figures.keys() >= {LOSS, VIOLATION})


def score(figures: Mapping[str, float]) -> float:
    """What runs are ranked by, from what `Measures.validate` gave."""
    if ERROR in figures:
        return figures[ERROR]
    return figures[LOSS] + figures[VIOLATION] * figures[VIOLATION]


def score_name(figures: Mapping[str, float]) -> str:
    """What `score` is for these figures, in words."""
    return "validation error" if ERROR in figures else "validation loss + max |c|²"


def standing(figures: Mapping[str, float], tolerance: float) -> tuple[float, float]:
    """What the weights of one run are ordered by, the best first.

    Far off the constraints a loss says nothing, as u = 0 solves most PDEs. So without true values,
    a violation above the tolerance counts before the score.
    """
    excess = 0.0 if ERROR in figures else max(figures["violation"], tolerance)
    return excess, score(figures)


class Measures:
    """Measures a learner's present weights.

    Attributes:
        validated: The names of the figures that `validate` gives.
    """

    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self._elsewhere: Constraints | None = None
        self.validated = ["violation", LOSS, VIOLATION] if learner.unseen else ["violation", ERROR]

    @contextmanager
    def _measuring(self) -> Iterator[None]:
        with self._learner.whole_weights(), self._learner.ranks.together():
            yield

    def redraw_constraints(self) -> None:
        """Make the constraints at other points. Call it once in a stage, after all else."""
        learner = self._learner
        if learner.unseen:
            with self._measuring():
                self._elsewhere = redrawn(learner.stage_problem, learner.net, learner.drawn)

    def named_conditions(self) -> list[str]:
        """The names that the user gave to conditions."""
        names = (part.name for part in parts_of(self._learner.constraints))
        return [name for name in names if not re.fullmatch(r"(constraints(\[\d+\])+)?", name)]

    def violations(self) -> dict[str, float]:
        """The largest violation of each condition, at its present points."""
        return self._violations(parts_of(self._learner.constraints))

    def _violations(self, parts: list[Part]) -> dict[str, float]:
        learner = self._learner
        conditions = {part.name: part.bounded or part.function for part in parts}
        with self._measuring():
            found = violations_of(conditions, learner.device, learner.mean)
        return {name: float(np.abs(c).max(initial=0.0)) for name, c in found.items()}

    def violation(self, most_items: int | None = VALIDATED_POINTS) -> float:
        """The largest of all. Constraints that follow a batch are taken over their whole term."""
        learner = self._learner
        return self._violation(learner.constraints, learner.objective, most_items)

    def _violation(
        self, constraints: Constraints, objective: Objective, most_items: int | None
    ) -> float:
        learner = self._learner
        followers = learner.followers
        fixed = [part for part in parts_of(constraints) if part.name not in followers.names]
        found = [0.0, *self._violations(fixed).values()]
        if followers.names:
            with self._measuring():
                own = followers.violation_over(objective, most_items)
            found += learner.ranks.compare(torch.tensor([own], dtype=torch.float64))[:, 0].tolist()
        return float(np.max(found))

    def loss(self, objective: Objective | None = None) -> float:
        """The objective over all its points, leaving the batches to come as they were."""
        learner = self._learner
        objective = objective or learner.objective
        batches = objective.everything(learner.config.validation.items)
        with self._measuring():
            return sum(objective.loss_of(batch, learner.net) for batch in batches)

    def error(self, split: Split) -> float:
        """The relative L2 error on a split; NaN if it has no true values."""
        learner = self._learner
        if split not in learner.known:
            return math.nan
        known = learner.known[split]
        with self._measuring():
            own = known.error_sums(learner.model, learner.ranks.share(known.size))
        return relative_error(learner.ranks.sum(own))

    def scalars(self) -> dict[str, float]:
        """The values of the model's scalar parameters."""
        learner = self._learner
        if not learner.scalars:
            return {}
        with self._measuring():
            params = dict(learner.model.named_parameters())
            return {name: float(params[name].detach().sum()) for name in learner.scalars}

    def validate(self) -> Figures:
        """The violation, and the figures by which weights are judged."""
        learner = self._learner
        violation = self.violation()
        unseen = learner.unseen
        if unseen is None:
            return {"violation": violation, ERROR: self.error("validation")}
        elsewhere = violation
        if self._elsewhere is not None or learner.followers.names:
            constraints = self._elsewhere or learner.constraints
            elsewhere = self._violation(constraints, unseen, VALIDATED_POINTS)
        return {"violation": violation, LOSS: self.loss(unseen), VIOLATION: elsewhere}
