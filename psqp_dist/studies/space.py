"""The keys of a sweep file, and the settings that its search space stands for."""

import itertools
import math
from typing import Any, Literal

import numpy as np
from pydantic import Field

from psqp_dist.errors import UserError, suggestion
from psqp_dist.problems.base import Section
from psqp_dist.studies.resources import Resources
from psqp_dist.studies.trials import Settings
from psqp_dist.training.config.yaml_files import Yaml

_MAX_TRIALS = 10_000
_RANDOM = ("uniform", "log_uniform", "choice")


class SweepConfig(Section):
    """The keys of a sweep file."""

    base: str = Field(description="The config to vary: a bundled name, or a path from this file.")
    set: Settings = Field({}, description="Keys fixed for all trials.")
    search: Yaml = Field(min_length=1, description="Keys to vary, each with its values.")
    searcher: Literal["random", "optuna"] = Field(
        "random", description="With optuna, each trial is chosen from the results so far."
    )
    samples: int = Field(1, ge=1, description="Random draws for each point of the grid.")
    seed: int = Field(0, ge=0, description="Of the random draws.")
    tolerance: float = Field(
        gt=0, description="A trial that ends with a larger max |c| cannot win."
    )
    rungs: int = Field(2, ge=0, le=10, description="How often ASHA halves the field; 0 for never.")
    resources: Resources = Resources()


def trial_count(sweep: SweepConfig) -> int:
    """`samples` for each point of the grid, whichever searcher chooses them."""
    lists = [values for values in sweep.search.values() if isinstance(values, list)]
    return sweep.samples * math.prod(map(len, lists))


def choices_of(how: Any) -> list[object]:
    """The values that a key of `search` may take, or none if it has a range."""
    return how if isinstance(how, list) else how.get("choice", [])


def extremes(sweep: SweepConfig) -> list[Settings]:
    """Each choice, and each end of a range, as a setting of its key alone."""
    return [
        {key: value}
        for key, how in sweep.search.items()
        for value in choices_of(how) or map(float, *how.values())
    ]


def expand(sweep: SweepConfig) -> list[Settings]:
    """Each trial's settings. A list is a grid; a mapping is drawn from."""
    for key, values in sweep.search.items():
        _check(key, values)
    grid = {key: values for key, values in sweep.search.items() if isinstance(values, list)}
    count = trial_count(sweep)
    if count > _MAX_TRIALS:
        raise UserError(f"search: {count:,} trials are over the limit of {_MAX_TRIALS:,}")
    rng = np.random.default_rng(sweep.seed)
    points = [dict(zip(grid, point, strict=True)) for point in itertools.product(*grid.values())]
    return [
        {key: point[key] if key in grid else _draw(rng, how) for key, how in sweep.search.items()}
        for point in points
        for _ in range(sweep.samples)
    ]


def _check(key: str, values: object) -> None:
    if isinstance(values, list) and values:
        return
    if not isinstance(values, dict) or len(values) != 1 or next(iter(values)) not in _RANDOM:
        hint = suggestion(next(iter(values), ""), _RANDOM) if isinstance(values, dict) else ""
        raise UserError(
            f"search.{key}: give a list of values, or one of {', '.join(_RANDOM)}.{hint}"
        )
    ((kind, items),) = values.items()
    if not isinstance(items, list) or not items:
        raise UserError(f"search.{key}: {kind} takes a list")
    floor = 0 if kind == "log_uniform" else -math.inf
    numbers = len(items) == 2 and all(type(item) in (int, float) for item in items)
    if kind != "choice" and not (numbers and floor < items[0] < items[1] < math.inf):
        raise UserError(f"search.{key}: {kind} takes [low, high] with {floor} < low < high")


def _draw(rng: np.random.Generator, how: Yaml) -> object:
    ((kind, items),) = how.items()
    if kind == "choice":
        return items[rng.integers(len(items))]
    if kind == "uniform":
        return float(rng.uniform(*items))
    return math.exp(rng.uniform(math.log(items[0]), math.log(items[1])))
