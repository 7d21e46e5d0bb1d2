"""Runs every part of a problem once before the first step, and changes nothing by that."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from psqp_dist.errors import UserError
from psqp_dist.problems.base import Problem
from psqp_dist.problems.lookup import split_name
from psqp_dist.problems.mistakes import checking
from psqp_dist.runtime.deployment import deployed
from psqp_dist.training.config.loading import defaults, flattened
from psqp_dist.training.config.schema import Config, RunConfig
from psqp_dist.training.learning.building import Weights
from psqp_dist.training.learning.known import MOST_ROWS, Known, KnownItems
from psqp_dist.training.learning.learner import Learner
from psqp_dist.training.learning.measures import Measures
from psqp_dist.training.learning.optimizers import ignored_keys

_PLOTTED_ITEMS = 16  # of a data set, on which a problem's own plot is tried


def rehearsed(
    config: RunConfig, device: torch.device, first: Weights | None
) -> tuple[Learner, Measures]:
    """A learner whose problem has been tried. Its remarks name the keys that nothing read."""
    with _watching(config.problem) as read:
        learner = Learner(config, device, first)
        measures = Measures(learner)
        numbers = _try_terms(learner)
        with checking("constraints"):
            with learner.whole_weights(), learner.ranks.together():
                learner.followers.try_on_samples()
            measures.violations()
        _try_held_out(learner, numbers)
        with checking("constraints"):
            measures.redraw_constraints()
    learner.remarks += _ignored(learner, read)
    for name in learner.objective.unrepeatable():
        learner.remarks.append(
            f"an item of {name} changed between two reads, so a resume will not give the same run. "
            "Take its random numbers from torch.rand, np.random.rand or random, which are seeded"
        )
    return learner, measures


@contextmanager
def _watching(options: Problem.Options) -> Iterator[set[str]]:
    """Collects the attributes that are read of `options`."""
    kind: Any = type(options)
    read: set[str] = set()
    own = vars(kind).get("__getattribute__")
    plain = kind.__getattribute__

    def watched(self: object, name: str) -> object:
        read.add(name)
        return plain(self, name)

    kind.__getattribute__ = watched
    try:
        yield read
    finally:
        del kind.__getattribute__
        if own:
            kind.__getattribute__ = own


def _ignored(learner: Learner, read: set[str]) -> list[str]:
    config = learner.config
    kind = type(config.problem)
    unread = [] if "__dict__" in read else [key for key in kind.model_fields if key not in read]
    keys = {f"problem.{key}": "the problem does not read it" for key in unread if key != "name"}
    for key in ignored_keys(config.optimizer):
        keys[f"optimizer.{key}"] = f"{config.optimizer.name} has no such setting"
    if config.engine != "deepspeed":
        keys["deepspeed.stage"] = f"engine is {config.engine}"
    if config.engine != "fsdp":
        keys["fsdp.shards"] = f"engine is {config.engine}"
    if not config.continuation.key:
        keys["continuation.steps"] = "there is no continuation.key"
    sources = learner.objective.sources
    if not any(source.draws for source in sources):
        keys["keep_points"] = "no term draws its points"
    has_read_split = any(isinstance(known, KnownItems) for known in learner.known.values())
    if not (has_read_split or any(source.items for source in sources)):
        keys |= dict.fromkeys(["loader.workers", "validation.items"], "there is no Dataset")
    if not learner.unseen:
        keys |= dict.fromkeys(["validation.share", "validation.tolerance"], "there is held_out")
    values = flattened(config.model_dump())
    usual = defaults(Config) | {f"problem.{key}": value for key, value in defaults(kind).items()}
    return [
        f"{key}={values[key]} is ignored: {reason}"
        for key, reason in keys.items()
        if key in values and (key not in usual or values[key] != usual[key])
    ]


def _try_terms(learner: Learner) -> int:
    """Returns how many numbers the points of this rank's largest chunk hold."""
    objective, model = learner.objective, learner.net
    trains = []
    numbers = 0
    with learner.whole_weights(), learner.ranks.together(), deployed([model], learner.device):
        for source in objective.sources:
            with checking(source.name):
                chunk = objective.sample(source)
                if chunk:
                    trains.append(chunk.loss(model).values.requires_grad)
                    numbers = max(numbers, sum(t.numel() for t in chunk.points.tensors))
        if len(trains) == len(objective.sources) and trains and not any(trains):
            raise UserError("no term depends on the weights. Look for detach() or no_grad().")
    return numbers


def _try_held_out(learner: Learner, numbers: int) -> None:
    """Also give each split chunks whose inputs hold at most so many numbers, or else one row."""
    most_rows = min(learner.config.micro_batch or MOST_ROWS, MOST_ROWS)
    with learner.whole_weights(), learner.ranks.together():
        for split, known in learner.known.items():
            with checking(f"the model's call on the inputs of held_out({split!r})"):
                tried = _tried_part(learner, known)
                rows = min(tried.rows_within(numbers), most_rows)
                tried._replace(chunk_rows=rows).predicted(learner.model)
            learner.known[split] = known._replace(chunk_rows=rows)
        _try_plot(learner)


def _tried_part(learner: Learner, known: Known | KnownItems) -> Known:
    """All that is in memory, or the first item of this rank's share."""
    if isinstance(known, Known):
        return known
    first = min(learner.ranks.share(known.size).start, known.size - 1)
    return known.at(range(first, first + 1), learner.model)


def _try_plot(learner: Learner) -> None:
    problem, model = learner.problem, learner.model
    has_own_plot = not type(problem).plot.__module__.startswith("psqp_dist.")
    if not (has_own_plot and split_name(learner.config.problem.name)):
        return
    if "test" not in learner.known:
        learner.remarks.append("plot is not called, since there is no held_out('test')")
    elif learner.ranks.rank == 0:
        from psqp_dist.training.records import plots

        known = learner.known["test"]
        if isinstance(known, KnownItems):
            known = known.shown(model, _PLOTTED_ITEMS)
        figure = plots.new_figure()
        plots.draw_prediction(figure, problem, known, known.predicted(model))
        with checking("plot"):
            figure.savefig(io.BytesIO(), format="raw")
