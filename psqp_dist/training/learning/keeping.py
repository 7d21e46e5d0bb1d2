"""The points that last from one step to the next, and so belong in a checkpoint."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from psqp_dist.collocation.sampled import (
    CONDITIONS_EVERY,
    KEPT_EXCESS,
    REVIEW_EVERY,
    SETTLING,
    SampledConstraints,
)
from psqp_dist.constraints.conditions import Constraints, blaming, parts_of
from psqp_dist.training.learning.batches import AnyBatch, Batch, StepBatch
from psqp_dist.training.learning.objective import Objective
from psqp_dist.training.learning.stages import Stage
from psqp_dist.training.learning.terms import Source


class KeptPoints:
    """Those of every `SampledConstraints` and, if `keeps_batches`, of the terms that draw theirs.

    Attributes:
        batches: By the name of their term.
    """

    def __init__(
        self, net: nn.Module, objective: Objective, constraints: Constraints, keeps_batches: bool
    ) -> None:
        self._net = net
        self._objective = objective
        self._keeps_batches = keeps_batches
        self._sampled = [
            (part.name, part.function)
            for part in parts_of(constraints)
            if isinstance(part.function, SampledConstraints)
        ]
        self.batches: dict[str, Batch] = {}

    @property
    def reads_weights(self) -> bool:
        """Whether `for_step` may run the network."""
        return self._objective.adapts or self._keeps_batches or bool(self._sampled)

    def for_step(self, step: int, stage: Stage) -> list[StepBatch]:
        """Collective. The batches of that step of the run. The constraints' points may move."""
        own_step = step - stage.before
        if own_step % CONDITIONS_EVERY == 0 and own_step < SETTLING * stage.steps:
            for name, constraints in self._sampled:
                with blaming(name):
                    constraints.refine()
        batches: list[StepBatch] = []
        for source in self._objective.sources:
            if source.items:
                batches.append(self._objective.read(source, step, stage.last))
            else:
                batches.append(self._batch(source, own_step))
        return batches

    def _batch(self, source: Source, step: int) -> Batch:
        kept = self.batches.get(source.name)
        if kept and step % REVIEW_EVERY:
            return kept
        fresh = self._objective.draw_from(source, self._net)
        if kept and self.excess(fresh, kept) <= KEPT_EXCESS:
            return kept
        if self._keeps_batches and source.draws:
            self.batches[source.name] = fresh
        return fresh

    def excess(self, fresh: AnyBatch, trained: AnyBatch) -> float:
        """Collective. The root of the loss at some points over that at those of the training."""
        above, below = (self._objective.loss_of(batch, self._net) for batch in (fresh, trained))
        return (above / max(below, 1e-300)) ** 0.5 if above > 0 and below >= 0 else 0.0

    def state(self) -> dict[str, Tensor]:
        """Each batch's tensors by their term's name and their place, and each `chosen`."""
        state: dict[str, Tensor] = {}
        for name, batch in self.batches.items():
            points = batch.points if batch.chosen is None else batch.points.at(batch.chosen)
            state |= {f"batch {place} of {name}": own for place, own in enumerate(points.tensors)}
        for place, (_, constraints) in enumerate(self._sampled):
            state[f"chosen {place}"] = torch.from_numpy(constraints.chosen)
        return state

    def load(self, state: Mapping[str, Tensor]) -> None:
        """Take what `state` gave."""
        for place, (_, constraints) in enumerate(self._sampled):
            if f"chosen {place}" in state:
                constraints._take(state[f"chosen {place}"].numpy())
        for source in self._objective.sources:
            if f"batch 0 of {source.name}" in state:
                form = source.drawn(copy.deepcopy(self._objective.rng), source.term.batch or 0)
                tensors = [
                    state[f"batch {place} of {source.name}"].to(like.device)
                    for place, like in enumerate(form.tensors)
                ]
                self.batches[source.name] = Batch(source, form._replace(tensors=tensors))
