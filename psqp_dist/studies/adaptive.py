"""A sweep whose trials are chosen one by one, so that only its folder knows their settings."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from operator import getitem
from pathlib import Path
from typing import Any

from psqp_dist.errors import UserError
from psqp_dist.studies.space import SweepConfig, choices_of, trial_count
from psqp_dist.studies.trials import Record, Settings, Trial, trial_folder
from psqp_dist.training.config.schema import RunConfig
from psqp_dist.training.disk.reading import read_json
from psqp_dist.training.disk.repairs import Repairs
from psqp_dist.training.records.stored_config import stored_content

# A searcher ranks by one number. Times its excess, this puts a trial that is over the tolerance
# behind any that is within it.
_OVER_TOLERANCE = 1e100


@dataclass(frozen=True)
class AdaptiveSweep:
    """That in the folder `out`. `configured` gives the config for some settings."""

    spec: SweepConfig
    out: Path
    configured: Callable[[Settings], RunConfig]

    @property
    def count(self) -> int:
        """The trials that it will have in the end."""
        return trial_count(self.spec)

    def trial(self, number: int, settings: Settings) -> Trial:
        """A trial with those settings, before its record is read."""
        return Trial.planned(self.out, number, settings, self.configured(settings))

    def stored_trials(self) -> Iterator[Trial]:
        """Those that have been chosen so far. The folder is read only as they are asked for."""
        for number in range(self.count):
            folder = trial_folder(self.out, number)
            record = folder.with_suffix(".json")
            if not (record.exists() or folder.exists()):
                continue
            try:
                settings = self._stored_settings(record, folder)
                self.point(settings)
            except (LookupError, TypeError, ValueError):
                raise UserError(
                    f"the settings of trial {number} are lost, or are not among those searched. To "
                    f"have a new trial in its place, remove {record} and {folder}."
                ) from None
            yield self.trial(number, settings)

    def _stored_settings(self, record_path: Path, folder: Path) -> Settings:
        record = Repairs().read(record_path, partial(read_json, schema=Record))
        if record:
            return record.settings
        content: Any = stored_content(folder)
        return {key: reduce(getitem, key.split("."), content) for key in self.spec.search}

    def point(self, settings: Settings) -> dict[str, float]:
        """The settings as a searcher has them, with each choice as its position.

        Raises:
            ValueError: If they lie outside the search space.
        """
        point = {}
        for key, how in self.spec.search.items():
            value: Any = settings[key]
            choices = choices_of(how)
            if choices:
                point[key] = json.loads(json.dumps(choices)).index(value)
                continue
            ((low, high),) = how.values()
            if not low <= value <= high:
                raise ValueError(f"{key} is out of range")
            point[key] = value
        return point

    def settings(self, point: dict[str, Any]) -> Settings:
        """The inverse of `point`."""
        choices = {key: choices_of(how) for key, how in self.spec.search.items()}
        return {key: own[point[key]] if own else point[key] for key, own in choices.items()}

    def standing(self, trial: Trial) -> float:
        """What a searcher learns of a trial that has ended. Less is better."""
        if trial.status not in ("finished", "stopped"):
            return math.inf
        value = trial.score
        excess = trial.reports[-1]["violation"] / self.spec.tolerance
        if trial.status == "finished" and not excess <= 1:
            value = _OVER_TOLERANCE * excess
        return math.inf if math.isnan(value) else value
