"""One rank's part of the constraints, linearized at some weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.constraints.bounds import Bounded, Floats
from psqp_dist.constraints.conditions import RowIndex, blaming
from psqp_dist.jacobian.agreement import (
    fingerprints,
    require_same_fingerprints,
)
from psqp_dist.jacobian.local_rows import DividedRows, LocalRows
from psqp_dist.jacobian.operators import Jacobian
from psqp_dist.jacobian.route import doubted
from psqp_dist.jacobian.rows import Rows
from psqp_dist.linalg.limits import Bounds, Limits
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import FusedSums, Sum
from psqp_dist.runtime.deployment import deployed
from psqp_dist.runtime.randomness import Draws
from psqp_dist.runtime.settings import values_only
from psqp_dist.step.working_set import WorkingSet, length_error


class Evaluated(NamedTuple):
    """One condition."""

    name: str
    rows: Rows
    local: LocalRows
    working_set: WorkingSet | None

    @property
    def total(self) -> int:
        """Its rows, within its working set or not."""
        return self.working_set.total if self.working_set else self.local.m


class Tally(NamedTuple):
    """What the ranks sum of the constraints, beside J.

    Attributes:
        doubts: For each part, the ranks on which its rows failed a test.
        marks: The fingerprints of the points, if there are other ranks to compare with.
        is_summed: If not, these are one rank's terms.
    """

    c: Tensor
    doubts: Tensor
    marks: Tensor
    is_summed: bool

    def added_to(self, sums: FusedSums) -> tuple[Sum, Sum, Sum]:
        """The three totals."""
        add = sums.over_shards if self.is_summed else sums.over_ranks
        return add(self.c), add(self.doubts), add(self.marks)


def own_tally(every: Sequence[Evaluated], layout: Layout) -> Tally:
    """This rank's terms."""
    own = [found.local for found in every]
    c = _term([rows.values for rows in own], every, layout)
    doubts = doubted([rows.doubts for rows in own], layout.device)
    if layout.ranks.size == 1:
        return Tally(c, doubts, c[:0], is_summed=True)
    return Tally(c, doubts, fingerprints(own, layout), is_summed=False)


def _term(values: Sequence[Tensor], every: Sequence[Evaluated], layout: Layout) -> Tensor:
    """This rank's term of the sum over the ranks that is c, given its values of each part."""
    terms = [own.to(layout.device, torch.float64).reshape(-1) for own in values]
    if layout.ranks.size > 1:
        pairs = zip(every, terms, strict=True)
        terms = [found.local.term(own, layout.ranks) for found, own in pairs]
    return terms[0] if len(terms) == 1 else torch.cat([layout.empty(torch.float64), *terms])


@dataclass
class ConstraintRows:
    """All the conditions' values, and this rank's columns of their J.

    Attributes:
        layout: That of the columns of J.
        caveats: The reasons for which they cannot hold exactly.
        eps: The rounding unit of the half precision in which c is computed, or 0.
    """

    _reroute: Callable[[], None]
    layout: Layout
    jacobian: Jacobian
    tally: Tally
    caveats: list[str]
    eps: float
    _every: list[Evaluated]
    _models: list[nn.Module]

    def verify(self, doubts: Tensor, marks: Tensor) -> None:
        """Given the ranks' totals: raise `Rerouted` if any part's rows are not to be trusted."""
        every = self._every
        if marks.numel():
            names = [found.name for found in every]
            require_same_fingerprints(names, [own.local for own in every], marks, self.layout.eps)
        failed = [found for found, doubt in zip(every, doubts.tolist(), strict=True) if doubt]
        for found in failed:
            found.rows.route.reject()
        if failed:
            self._reroute()

    def alone(self, moves: bool) -> "ConstraintRows | None":
        """The same rows for a step that sends nothing more, if each of several ranks can take one.

        Args:
            moves: Whether they may be evaluated again, which is then at all the points.
        """
        layout = self.layout
        if layout.ranks.size == 1 or not layout.is_replicated:
            return None
        every = []
        for found in self._every:
            if found.working_set or (moves and not isinstance(found.local, DividedRows)):
                return None
            rows = found.rows
            if moves:
                rows = Rows(rows.function, rows.route, layout.alone, rows.draws)
            every.append(found._replace(rows=rows))
        return replace(self, layout=layout.alone, _every=every)

    def values(self) -> Tensor:
        """Collective. The same rows of c at the present weights, with the same random draws."""
        return self.add_values(FusedSums(self.layout.mesh)).on_device

    def add_values(self, sums: FusedSums) -> Sum:
        """The same, as one of several sums."""
        is_alone = self.layout.ranks.size == 1
        every = []
        with deployed(self._models, self.layout.device) as deployment, values_only():
            for name, rows, local, _ in self._every:
                expected = local.m if is_alone else local.values.numel()
                with blaming(name):
                    values = rows.values(deployment).detach()
                    if len(values) != expected:
                        raise length_error(expected, len(values))
                every.append(values)
        return sums.over_ranks(_term(every, self._every, self.layout))

    def draws(self) -> list[Draws]:
        """Those of each part."""
        return [found.rows.draws for found in self._every]

    def names(self) -> RowIndex:
        """Whose the rows are."""
        sets = [found.working_set for found in self._every]
        return RowIndex(
            [found.name for found in self._every],
            [found.local.m for found in self._every],
            [torch.from_numpy(own.rows) if own else None for own in sets],
            [found.total for found in self._every],
        )

    def partial_bounds(self) -> list[tuple[str, Bounded, slice]]:
        """Those that have rows outside their working sets, with their names and their rows here."""
        found = []
        top = 0
        for name, _, local, working_set in self._every:
            if working_set and local.m < working_set.total:
                found.append((name, working_set.bounded, slice(top, top + local.m)))
            top += local.m
        return found

    def excesses_elsewhere(self) -> list[Callable[[], Floats] | None]:
        """For each part with a working set, its `excess_elsewhere`."""
        sets = [found.working_set for found in self._every]
        return [own.excess_elsewhere if own else None for own in sets]

    def route(self) -> str:
        """In words, how each part's J was found."""
        lines = []
        for name, _, local, working_set in self._every:
            words = local.route + (working_set.remark if working_set else "")
            lines.append(f"{name}: {words}" if name else words)
        return "\n".join([*lines, *self.caveats]) or "there are no constraints"

    def limits(self) -> Limits:
        """The values that the rows may take."""
        if not any(found.working_set for found in self._every):
            return Limits()
        parts = [
            np.stack([own.lower, own.upper]) if own else np.zeros((2, local.m))
            for _, _, local, own in self._every
        ]
        host = torch.from_numpy(np.concatenate(parts, 1))
        lower, upper = host.to(self.layout.device, non_blocking=True)
        return Bounds(lower, upper, host[0] == host[1])

    def estimated(self) -> Tensor | None:
        """The mask of the inequalities whose values may come from a mini-batch, if any."""
        masks = [
            own.lower < own.upper if own and own.may_be_estimated else np.zeros(local.m, bool)
            for _, _, local, own in self._every
        ]
        return torch.from_numpy(np.concatenate(masks)) if any(map(np.any, masks)) else None
