"""Gives each `BatchConstraints` the points of its term."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch

from psqp_dist.constraints.bounds import Bounded, limits_of, outside
from psqp_dist.constraints.conditions import Constraints, blaming, parts_of
from psqp_dist.constraints.points import sample_of, shaped_values
from psqp_dist.errors import UserError, suggestion
from psqp_dist.jacobian.pointwise import Subsets, values_depend_on_company
from psqp_dist.problems.base import BatchConstraints
from psqp_dist.problems.mistakes import checking
from psqp_dist.runtime.deployment import deployed
from psqp_dist.runtime.settings import values_only
from psqp_dist.training.learning.batches import StepBatch
from psqp_dist.training.learning.objective import Objective, TermChunk


class _Follower(NamedTuple):
    name: str
    constraints: BatchConstraints
    bounded: Bounded | None
    term: int  # its position among the terms

    def _at(self, chunk: TermChunk) -> BatchConstraints:
        constraints = copy.copy(self.constraints)
        constraints.points = chunk.points.packed(chunk.points.tensors)
        return constraints

    def require_pointwise(self, chunk: TermChunk) -> None:
        """Refuse rows that change with the other points, and so with the number of ranks."""
        constraints = self._at(chunk)
        sample = sample_of(constraints)
        with blaming(self.name), deployed([constraints.model], sample.device) as deployment:
            if values_depend_on_company(Subsets(constraints, sample, deployment)):
                raise UserError(
                    "a point's row of BatchConstraints changes with the other points of its batch, "
                    "so the run would change with the number of ranks. Use each point alone, or "
                    "give PointConstraints fixed points."
                )

    def violation_at(self, chunk: TermChunk) -> float:
        """The largest at these points, which do not become its own."""
        constraints = self._at(chunk)
        with blaming(self.name), torch.no_grad(), values_only():
            values = shaped_values(constraints)
            if values.shape[:1] != (chunk.size,) and chunk.size > 1:
                raise UserError(
                    f"BatchConstraints must return a row for each of its {chunk.size} points, not "
                    f"shape {tuple(values.shape)}. The ranks divide a batch, so take no mean of it."
                )
            c = values.reshape(-1).cpu().double().numpy()
            if self.bounded:
                c = outside(c, *limits_of(self.bounded, values.shape))
        return float(np.abs(c).max(initial=0.0))


class Followers:
    """Those among some constraints. Until the first step they have a sample of their term.

    Attributes:
        names: Of their parts.
    """

    def __init__(self, constraints: Constraints, objective: Objective) -> None:
        self._objective = objective
        terms = [source.name for source in objective.sources]
        self._followers = [
            _Follower(name, function, bounded, _position(function.term, terms))
            for name, function, bounded in parts_of(constraints)
            if isinstance(function, BatchConstraints)
        ]
        self.names = {follower.name for follower in self._followers}
        for follower in self._followers:
            source = objective.sources[follower.term]
            with checking(source.name):
                follower.constraints.points = objective.own_points(objective.sample_batch(source))

    def try_on_samples(self) -> None:
        """Refuse a residual that has no row for each point, or couples them."""
        for follower in self._followers:
            source = self._objective.sources[follower.term]
            chunk = self._objective.sample(source)
            # A lone point, as of a small share or micro-batch, would show neither fault.
            if chunk and chunk.size == 1 and self._objective.sample_batch(source).size > 1:
                with suppress(UserError):  # items of unlike shapes make no pair
                    chunk = self._objective.pair(source)
            if chunk:
                follower.violation_at(chunk)
                follower.require_pointwise(chunk)

    def follow(self, batches: Sequence[StepBatch]) -> None:
        """Give each this rank's share of its batch, among those of all the terms."""
        for follower in self._followers:
            follower.constraints.points = self._objective.own_points(batches[follower.term])

    def violation_over(self, objective: Objective, most_items: int | None) -> float:
        """The largest, over this rank's share of `everything` of an objective with those terms."""
        worst = 0.0
        for term, batch in enumerate(objective.everything(most_items)):
            followers = [follower for follower in self._followers if follower.term == term]
            for chunk in objective.measured_chunks(batch) if followers else ():
                found = [follower.violation_at(chunk) for follower in followers]
                worst = float(np.max([worst, *found]))  # which keeps a NaN
        return worst


def _position(term: str | None, terms: Sequence[str]) -> int:
    if term is None and len(terms) == 1:
        return 0
    if term in terms:
        return terms.index(term)
    fault = "must name its term" if term is None else f"follows {term!r}, which is no term"
    raise UserError(
        f"BatchConstraints {fault}.{suggestion(str(term), terms)} Give term= one of {terms}."
    )
