"""New trials from Optuna, through Ray Tune's `OptunaSearch`.

The searcher keeps nothing on disk. A resumed sweep teaches a new one from the trials' records.
"""

from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from ray.tune.search.optuna import OptunaSearch

from psqp_dist.studies.adaptive import AdaptiveSweep
from psqp_dist.studies.space import choices_of
from psqp_dist.studies.trials import Trial

_METRIC = "standing"


class Proposals:
    """Adds trials to a list, each in the light of all those in it that have ended."""

    def __init__(self, sweep: AdaptiveSweep, trials: list[Trial]) -> None:
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        self._sweep = sweep
        self._trials = trials
        self._proposed: set[int] = set()
        self._taught: set[int] = set()
        space = {key: _distribution(how) for key, how in sweep.spec.search.items()}
        # With the same seed, a resumed search would draw its first random points again.
        (seed,) = np.random.SeedSequence([sweep.spec.seed, len(trials)]).generate_state(1)
        self._searcher = OptunaSearch(space, _METRIC, "min", seed=int(seed))

    def add_trial(self) -> Trial:
        """Choose the first trial that the list lacks, and write its record."""
        self._teach()
        taken = {trial.number for trial in self._trials}
        number = min(set(range(len(taken) + 1)) - taken)
        point = self._searcher.suggest(str(number))
        trial = self._sweep.trial(number, self._sweep.settings(point))
        trial.save()
        self._proposed.add(number)
        self._trials.append(trial)
        return trial

    def _teach(self) -> None:
        for trial in self._trials:
            if trial.status == "pending" or trial.number in self._taught:
                continue
            standing = self._sweep.standing(trial)
            if trial.number in self._proposed:
                self._searcher.on_trial_complete(str(trial.number), {_METRIC: standing})
            else:
                self._searcher.add_evaluated_point(self._sweep.point(trial.settings), standing)
            self._taught.add(trial.number)


def _distribution(how: Any) -> BaseDistribution:
    choices = choices_of(how)
    if choices:  # by position, since Optuna takes no lists or mappings as values
        return CategoricalDistribution(range(len(choices)))
    ((kind, (low, high)),) = how.items()
    return FloatDistribution(low, high, log=kind == "log_uniform")
