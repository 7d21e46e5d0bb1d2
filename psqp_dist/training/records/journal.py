"""What is noted while a run goes on: its metrics, its validation, and its best weights."""

import math
from collections.abc import Callable

from psqp_dist.training.learning.building import weights_of
from psqp_dist.training.learning.engines import Shares
from psqp_dist.training.learning.learner import Learner
from psqp_dist.training.learning.measures import ERROR, Measures, score
from psqp_dist.training.learning.optimizers import UNCONSTRAINED
from psqp_dist.training.records.names import BEST, METRICS, VALIDATION
from psqp_dist.training.records.run_folder import RunFolder
from psqp_dist.training.records.tables import Columns
from psqp_dist.training.records.weights import figures_of, write_weights

Row = dict[str, float]


class Journal:
    """Every rank keeps one and calls the same methods. Only rank 0 has the folder.

    Attributes:
        best: The validation of the best weights so far.
    """

    def __init__(self, learner: Learner, measures: Measures, folder: RunFolder | None) -> None:
        self._learner, self._measures, self._folder = learner, measures, folder
        terms = [source.name for source in learner.objective.sources if source.term.name]
        self.columns = Columns.of(terms, measures.named_conditions(), learner.scalars)
        self.best = learner.ranks.broadcast_object(folder and figures_of(folder.path / BEST))

    def before_step(self) -> Callable[[Shares], Row]:
        """Note the weights as they are. Call the result after the step, to log it."""
        learner, columns, measures = self._learner, self.columns, self._measures
        unconstrained = learner.config.optimizer.name in UNCONSTRAINED
        measured = measures.violations() if unconstrained else None
        scalars = measures.scalars()

        def log(loss: Shares) -> Row:
            info, shares = learner.optimizer.info, loss.by_term()
            assert info is not None
            violations = info._violations() if measured is None else measured
            own = [sum(shares.values()), *(shares.get(name, 0.0) for name in columns.terms)]
            total, *terms = learner.mean(own).tolist()
            values = [learner.step, total, max(violations.values(), default=0.0)]
            values += [info.stationarity, learner.rate, *terms]
            values += [violations.get(name, math.nan) for name in columns.conditions]
            row = dict(zip(columns.header, [*values, *scalars.values()], strict=True))
            if self._folder:
                self._folder.log(METRICS, row)
            return row

        return log

    def validate(self) -> Row:
        row = {"step": self._learner.step, **self._measures.validate()}
        if self._folder:
            self._folder.log(VALIDATION, row)
        if math.isfinite(score(row)) and (not self.best or self._rank(row) < self._rank(self.best)):
            self.best = row
            self.save_weights(BEST, row)
        return row

    def _rank(self, row: Row) -> tuple[float, float]:
        """Far off the constraints a loss says nothing: u = 0 solves most PDEs."""
        tolerance = self._learner.config.validation.tolerance
        return 0.0 if ERROR in row else max(row["violation"], tolerance), score(row)

    def save_weights(self, name: str, figures: Row | None = None) -> None:
        learner = self._learner
        with learner.whole_weights(), learner.ranks.together():
            if self._folder:
                write_weights(self._folder.path / name, weights_of(learner.model), figures)
