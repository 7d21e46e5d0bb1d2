"""What is noted while a run goes on: its metrics, its validation, and its best weights."""

import math
from collections.abc import Callable

from psqp_dist.runtime.randomness import Randomness
from psqp_dist.training.learning.building import weights_of
from psqp_dist.training.learning.engines import Shares
from psqp_dist.training.learning.learner import Learner
from psqp_dist.training.learning.measures import Figures, Measures, score, standing
from psqp_dist.training.learning.optimizers import UNCONSTRAINED
from psqp_dist.training.records.names import BEST, METRICS, VALIDATION
from psqp_dist.training.records.run_folder import RunFolder
from psqp_dist.training.records.tables import Columns
from psqp_dist.training.records.weights import write_weights


class Journal:
    """Every rank keeps one and calls the same methods.

    Attributes:
        folder: Only rank 0 is given it.
        best: The validation of the best weights so far.
    """

    def __init__(self, learner: Learner, measures: Measures) -> None:
        self._learner = learner
        self._measures = measures
        terms = [source.name for source in learner.objective.sources if source.term.name]
        self.columns = Columns.of(terms, measures.named_conditions(), learner.scalars)
        self.folder: RunFolder | None = None
        self.best: Figures | None = None

    def before_step(self) -> Callable[[Shares], Figures]:
        """Note the weights as they are. Call the result after the step, to log it."""
        learner, columns, measures = self._learner, self.columns, self._measures
        unconstrained = learner.config.optimizer.name in UNCONSTRAINED
        measured = self._violations_at_the_next_batch() if unconstrained else None
        scalars = measures.scalars()

        def log(loss: Shares) -> Figures:
            info, shares = learner.optimizer.info, loss.by_term()
            assert info is not None
            violations = info._violations() if measured is None else measured
            own = [sum(shares.values()), *(shares.get(name, 0.0) for name in columns.terms)]
            total, *terms = learner.mean(own).tolist()
            values = [learner.step, total, max(violations.values(), default=0.0)]
            values += [info.stationarity, learner.rate, *terms]
            values += [violations.get(name, math.nan) for name in columns.conditions]
            row = dict(zip(columns.header, [*values, *scalars.values()], strict=True))
            if self.folder:
                self.folder.log(METRICS, row)
            return row

        return log

    def _violations_at_the_next_batch(self) -> dict[str, float]:
        """What a constrained step would report of itself."""
        learner = self._learner
        if learner.followers.names:
            learner.draw()
        with Randomness(learner.device).replayed():  # the draw has seeded the step
            return self._measures.violations()

    def validate(self, logged: bool = True) -> Figures:
        """Validate the present weights, and keep them if they are the best so far."""
        row = {"step": self._learner.step, **self._measures.validate()}
        if self.folder and logged:
            self.folder.log(VALIDATION, row)
        if self._is_best(row):
            self.best = row
            self.save_weights(BEST, row)
        return row

    def _is_best(self, row: Figures) -> bool:
        if not math.isfinite(score(row)):
            return False
        if not self._learner.is_in_last_stage:  # so its weights are not those of a solution
            return False
        tolerance = self._learner.config.validation.tolerance
        return not self.best or standing(row, tolerance) < standing(self.best, tolerance)

    def save_weights(self, name: str, figures: Figures | None = None) -> None:
        """Write the present weights to the file of that name."""
        learner = self._learner
        with learner.whole_weights(), learner.ranks.together():
            if self.folder:
                write_weights(self.folder.path / name, weights_of(learner.model), figures)
