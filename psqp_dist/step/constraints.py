"""Evaluates all the constraints, and gives every rank its columns of J."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.constraints.bounds import Bounded, Floats
from psqp_dist.constraints.conditions import Constraints, Part, RowIndex, blaming, parts_of
from psqp_dist.jacobian.agreement import differing_forms
from psqp_dist.jacobian.blocks import Dense
from psqp_dist.jacobian.graph_checks import Occasion
from psqp_dist.jacobian.local_rows import LocalRows
from psqp_dist.jacobian.operators import BlockOperator, Jacobian, stacked
from psqp_dist.jacobian.route import Rerouted, Route, doubted
from psqp_dist.jacobian.rows import Rows
from psqp_dist.linalg.limits import Bounds, Limits
from psqp_dist.parallel.buffers import share_running_statistics
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import joined
from psqp_dist.runtime.deployment import deployed, modules_behind
from psqp_dist.runtime.memory import require_memory
from psqp_dist.runtime.randomness import Draws
from psqp_dist.runtime.settings import values_only
from psqp_dist.step.working_set import WorkingSet, length_error

_GRAM_COPIES = 6  # while it is summed, scaled and decomposed


def require_gram_memory(m: int, layout: Layout) -> None:
    """Raise a MemoryError unless so many rows can be factored."""
    like = layout.empty(torch.float64)
    require_memory("the Gram matrix", (m, m), like, "Use fewer constraints.", _GRAM_COPIES)


class _Evaluated(NamedTuple):
    name: str
    rows: Rows
    local: LocalRows
    working_set: WorkingSet | None

    @property
    def total(self) -> int:
        return self.working_set.total if self.working_set else self.local.m


class ConstraintStack:
    """An optimizer's constraints, with their routes. All ranks use it in step."""

    def __init__(self, constraints: Constraints, layout: Layout) -> None:
        self.layout = layout
        self._constraints = constraints
        self._routes: dict[tuple[int, str], Route] = {}
        self._weights = object()  # the token of `Occasion`
        self._is_rerouted = False

    def linearize(
        self,
        active: Sequence[int],
        moves: bool,
        like: "ConstraintRows | None" = None,
        *,
        some_only: bool = False,
    ) -> "ConstraintRows":
        """This rank's part of c and J at the present weights.

        Args:
            active: Rows that must be in the working set of their bound.
            moves: Whether the rows will be evaluated at other weights too.
            like: Earlier rows, whose random draws these repeat.
            some_only: Not all the rows need be factored, so their Gram matrix need not fit.
        """
        if torch.is_inference_mode_enabled():
            raise RuntimeError("constraints need autograd: use no_grad, not inference_mode")
        layout = self.layout
        parts = parts_of(self._constraints)
        models = [module for part in parts for module in modules_behind(part.function)]
        share_running_statistics(models, layout)
        if not self._is_rerouted:
            self._weights = object()
        self._is_rerouted = False

        with deployed(models, layout.device, layout.params) as deployment:
            draws = like.draws() if like else [Draws() for _ in parts]
            every = self._evaluate(parts, active, draws, Occasion(deployment, self._weights, moves))
            self._require_agreement(every)
            if not some_only:
                require_gram_memory(sum(found.local.m for found in every), layout)
            jacobians = []
            for found in every:
                with blaming(found.name), torch.no_grad():
                    jacobians.append(found.local.distribute(layout))
        jacobian = stacked(jacobians or [BlockOperator([Dense(layout.zeros(0, layout.size))])])
        return ConstraintRows(
            self, jacobian, list(deployment.caveats), deployment.eps, every, models
        )

    def _evaluate(
        self,
        parts: Sequence[Part],
        active: Sequence[int],
        draws: Sequence[Draws],
        occasion: Occasion,
    ) -> list[_Evaluated]:
        layout = self.layout
        keys = [(position, part.name) for position, part in enumerate(parts)]
        self._routes = {key: self._routes.get(key) or Route(layout.ranks.rank == 0) for key in keys}
        every = []
        top = 0
        for part, route, own_draws in zip(parts, self._routes.values(), draws, strict=True):
            route.follow(part.function)
            with blaming(part.name):
                working_set = None
                function = part.function
                expected = None
                if part.bounded:
                    own = np.array(active, np.int64) - top
                    working_set = WorkingSet(part.bounded, own, route, layout, occasion.deployment)
                    function = working_set.function
                    expected = working_set.expected
                rows = Rows(function, route, layout, own_draws)
                every.append(
                    _Evaluated(part.name, rows, rows.linearize(occasion, expected), working_set)
                )
            top += every[-1].total
        return every

    def _require_agreement(self, every: Sequence[_Evaluated]) -> None:
        if self.layout.ranks.size == 1:
            return
        differing = differing_forms(
            [found.name for found in every],
            [found.local for found in every],
            [found.working_set.checksum if found.working_set else 0 for found in every],
            self.layout,
        )
        if not differing:
            return
        # Rows that are not pointwise may differ in form for that reason alone.
        own = doubted([found.local.doubts for found in every], self.layout.device)
        doubts = self.layout.ranks.sum(own.double())
        for position in differing:
            route = every[position].rows.route
            if doubts[position]:
                route.reject()
            else:
                route.give_up("it uses the model differently on different ranks")
        self.reroute()

    def reroute(self) -> None:
        """Have the step begin again, at the same weights."""
        self._is_rerouted = True
        raise Rerouted


@dataclass
class ConstraintRows:
    """One rank's part of the constraints, linearized at some weights.

    Attributes:
        caveats: The reasons for which they cannot hold exactly.
        eps: The rounding unit of the half precision in which c is computed, or 0.
    """

    _stack: ConstraintStack
    jacobian: Jacobian
    caveats: list[str]
    eps: float
    _every: list[_Evaluated]
    _models: list[nn.Module]

    @property
    def layout(self) -> Layout:
        """That of the columns of J."""
        return self._stack.layout

    def term(self) -> Tensor:
        """This rank's term of the sum over the ranks that is c."""
        return self._term([found.local.values for found in self._every])

    def doubts(self) -> Tensor:
        """For each part, 1 if its rows failed a test here. `verify` takes the ranks' sum."""
        return doubted([found.local.doubts for found in self._every], self.layout.device)

    def verify(self, doubts: Tensor) -> None:
        """Raise `Rerouted` if any part's rows are not to be trusted, and change its route."""
        failed = [found for found, doubt in zip(self._every, doubts.tolist(), strict=True) if doubt]
        for found in failed:
            found.rows.route.reject()
        if failed:
            self._stack.reroute()

    def values(self) -> Tensor:
        """Collective. The same rows of c at the present weights, with the same random draws."""
        every = []
        with deployed(self._models, self.layout.device) as deployment, values_only():
            for name, rows, local, _ in self._every:
                with blaming(name):
                    values = rows.values(deployment).detach()
                    if len(values) != local.values.numel():
                        raise length_error(local.values.numel(), len(values))
                every.append(values)
        return self.layout.ranks.sum(joined([self._term(every)], torch.float64))

    def _term(self, every: Sequence[Tensor]) -> Tensor:
        layout = self.layout
        terms = [values.to(layout.device, torch.float64).reshape(-1) for values in every]
        if layout.ranks.size > 1:
            pairs = zip(self._every, terms, strict=True)
            terms = [found.local.term(values, layout.ranks) for found, values in pairs]
        return terms[0] if len(terms) == 1 else torch.cat([layout.empty(torch.float64), *terms])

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
