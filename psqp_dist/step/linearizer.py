"""Linearizes the constraints at weights that move within one call."""

from collections.abc import Iterable, Sequence

import torch

from psqp_dist.jacobian.coordinates import Coordinates
from psqp_dist.linalg.operator import Metric
from psqp_dist.linalg.solvers import Solver
from psqp_dist.step.constraint_rows import ConstraintRows
from psqp_dist.step.constraints import ConstraintStack
from psqp_dist.step.linearization import Linearization, equality_mask, factorize


class Linearizer:
    """Linearizes the constraints again and again, as the weights move within one call.

    Each working set keeps all the rows that have been acted on in that call.

    Args:
        kept: Rows to keep from the start.
        held: The only equalities to factor, by their numbers in c; None for all.
        with_rounding: As for `factorize`.
    """

    def __init__(
        self,
        constraints: ConstraintStack,
        solver: Solver,
        metric: Metric | None,
        coordinates: Coordinates,
        kept: Iterable[int] = (),
        held: Sequence[int] | None = None,
        with_rounding: bool = False,
    ) -> None:
        self.layout = constraints.layout
        self.coordinates = coordinates
        self._constraints = constraints
        self._solver = solver
        self._metric = metric
        self._kept = set(kept)
        self._held = held
        self._with_rounding = with_rounding
        self._last: Linearization | None = None

    def active(self, start: Linearization | None) -> tuple[int, ...]:
        """The rows that are kept by now, with those that `start` has acted on since it was made."""
        for model in filter(None, [start, self._last]):
            self._kept |= model.active()
        return tuple(sorted(self._kept))

    def linearize(self, start: Linearization | None, also: Iterable[int] = ()) -> Linearization:
        """At the present weights.

        Args:
            start: The first linearization of a step, if this one is to repeat its random draws.
            also: More rows for this one's working sets.
        """
        active = [*self.active(start), *also]
        self._last = None  # which frees its J
        like = start.rows if start else None
        rows = self._constraints.linearize(active, True, like, some_only=self._held is not None)
        return self.factor(rows)

    def factor(self, rows: ConstraintRows) -> Linearization:
        """Of rows that have been evaluated at the present weights."""
        mask = None
        if self._held is not None:
            held = torch.tensor(self._held, dtype=torch.int64, device="cpu")
            mask = ~equality_mask(rows) | torch.isin(rows.names().positions(), held)
        self._last = factorize(
            rows, self._solver, self._metric, self.coordinates, mask, self._with_rounding
        )
        return self._last
