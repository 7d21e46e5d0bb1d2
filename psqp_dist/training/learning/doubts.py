"""Tells when a run's result is not to be trusted, however small its loss is."""

import copy

from torch import Tensor

from psqp_dist.collocation.trust import flat_doubt, overfit_doubt, spread_of
from psqp_dist.training.learning.batches import AnyBatch, Batch, UnreadBatch
from psqp_dist.training.learning.learner import Learner


class Doubts:
    """Made before any checkpoint is loaded, it knows the spread of the first weights' outputs."""

    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        with learner.whole_weights(), learner.ranks.together():
            self._first_spread = self._spread()

    def _spread(self) -> Tensor | None:
        learner = self._learner
        return spread_of(learner.net, lambda: learner.objective.try_on(learner.net))

    def found(self) -> list[str]:
        """Collective. The reasons to doubt the present weights, in words."""
        learner = self._learner
        with learner.whole_weights(), learner.ranks.together():
            doubts = []
            for fresh, trained in self._pairs():
                doubts += overfit_doubt(fresh.source.name, learner.kept.excess(fresh, trained))
            return doubts + flat_doubt(self._first_spread, self._spread())

    def _pairs(self) -> list[tuple[AnyBatch, AnyBatch]]:
        """Fresh and trained points, of each term that keeps its points and has others."""
        learner = self._learner
        objective = copy.copy(learner.objective)
        objective.rng = copy.deepcopy(objective.rng)  # a longer run is to draw as if it had not
        kept = learner.kept.batches.values()
        pairs: list[tuple[AnyBatch, AnyBatch]]
        pairs = [(objective.draw_from(own.source, learner.net), own) for own in kept]
        others = learner.unseen.sources if learner.unseen else []
        for own, other in zip(objective.sources, others, strict=False):
            if own.fixed and other.fixed and own.fixed is not other.fixed:
                pairs.append((Batch(other, other.fixed), Batch(own, own.fixed)))
            elif own.items and other.items and own.items is not other.items:
                fresh = UnreadBatch(other, other.items, learner.loader)
                trained = UnreadBatch(own, own.items.at_most(fresh.size), learner.loader)
                pairs.append((fresh, trained))
        return pairs
