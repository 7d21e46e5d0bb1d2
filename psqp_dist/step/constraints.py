"""Evaluates all the constraints, and gives every rank its columns of J."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.constraints.conditions import Constraints, Part, blaming, parts_of
from psqp_dist.constraints.points import is_local
from psqp_dist.jacobian.agreement import (
    differing_forms,
    purpose_of,
)
from psqp_dist.jacobian.blocks import Dense
from psqp_dist.jacobian.exchange import Dealer
from psqp_dist.jacobian.graph_checks import Occasion
from psqp_dist.jacobian.operators import BlockOperator, stacked
from psqp_dist.jacobian.route import Rerouted, Route, doubted
from psqp_dist.jacobian.rows import Rows
from psqp_dist.parallel.buffers import share_running_statistics
from psqp_dist.parallel.channel import OutOfStep, Purpose
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import Cargo
from psqp_dist.runtime.deployment import Deployment, deployed, modules_behind
from psqp_dist.runtime.memory import require_memory
from psqp_dist.runtime.randomness import Draws
from psqp_dist.step.constraint_rows import ConstraintRows, Evaluated, Tally, own_tally
from psqp_dist.step.local_working_set import LocalWorkingSet
from psqp_dist.step.own_rows import in_rank_order
from psqp_dist.step.working_set import WorkingSet

_GRAM_COPIES = 6  # while it is summed, scaled and decomposed


def require_gram_memory(m: int, layout: Layout) -> None:
    """Raise a MemoryError unless so many rows can be factored."""
    like = layout.empty(torch.float64)
    require_memory("the Gram matrix", (m, m), like, "Use fewer constraints.", _GRAM_COPIES)


class _Loaded(NamedTuple):
    """Rows that are ready to travel. `jacobians` can be called once `cargo` is sent."""

    every: list[Evaluated]
    models: list[nn.Module]
    deployment: Deployment
    cargo: Cargo
    jacobians: list[Callable[[], BlockOperator]]


class ConstraintStack:
    """An optimizer's constraints, with their routes. All ranks use it in step."""

    def __init__(self, constraints: Constraints, layout: Layout) -> None:
        self.layout = layout
        self._constraints = constraints
        self._routes: dict[tuple[int, str], Route] = {}
        self._weights = object()  # the token of `Occasion`
        self._is_rerouted = False
        self._dealer = Dealer(layout.shards, layout.mesh)

    def linearize(
        self,
        active: Sequence[int],
        moves: bool,
        like: ConstraintRows | None = None,
        *,
        some_only: bool = False,
    ) -> ConstraintRows:
        """Collective. This rank's part of c and J at the present weights.

        Args:
            active: Rows that must be in the working set of their bound.
            moves: Whether the rows will be evaluated at other weights too.
            like: Earlier rows, whose random draws these repeat.
            some_only: Not all the rows need be factored, so their Gram matrix need not fit.
        """
        return self._received(self._loaded(active, moves, like, some_only))

    def linearize_with_gradient(
        self, active: Sequence[int], moves: bool, factor: Tensor | None
    ) -> tuple[ConstraintRows, Tensor]:
        """The same, and in the same message `Layout.gradient` for that factor."""
        loaded = self._loaded(active, moves, None, some_only=False)
        gradient = self.layout.gradient(factor, loaded.cargo)  # once the constraints' graph is gone
        return self._received(loaded), gradient()

    def _loaded(
        self, active: Sequence[int], moves: bool, like: ConstraintRows | None, some_only: bool
    ) -> _Loaded:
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
            if not some_only:
                require_gram_memory(sum(found.local.m for found in every), layout)
            cargo = Cargo(layout.mesh, self._purpose(every), layout.dtype)
            with self._agreeing(every):
                jacobians = [self._dealt(found, cargo) for found in every]
        return _Loaded(every, models, deployment, cargo, jacobians)

    def _purpose(self, every: Sequence[Evaluated]) -> Purpose:
        if self.layout.ranks.size == 1:
            return Purpose("")
        bounds = [found.working_set.checksum if found.working_set else 0 for found in every]
        return purpose_of([found.local for found in every], bounds)

    def _dealt(self, found: Evaluated, cargo: Cargo) -> Callable[[], BlockOperator]:
        with blaming(found.name), torch.no_grad():
            if self.layout.ranks.size > 1:
                return found.local.dealt(self.layout, self._dealer, cargo)
            whole = found.local.whole(self.layout)
        return lambda: whole

    def _received(self, loaded: _Loaded) -> ConstraintRows:
        layout = self.layout
        every, models, deployment, cargo, jacobians = loaded
        tally = own_tally(every, layout)
        if layout.ranks.size > 1:
            # A sharded model's tally waits for the sum of the Gram matrix, which is in float64.
            sums = tally.added_to(cargo.sums) if layout.mesh.is_replicated else None
            with self._agreeing(every):
                cargo.send()
            if sums:
                c, doubts, marks = (total.on_device.clone() for total in sums)
                tally = Tally(c, doubts, marks, is_summed=True)
        parts = [jacobian() for jacobian in jacobians]
        jacobian = stacked(parts or [BlockOperator([Dense(layout.zeros(0, layout.size))])])
        caveats = list(deployment.caveats)
        return ConstraintRows(
            self._reroute, layout, jacobian, tally, caveats, deployment.eps, every, models
        )

    def _evaluate(
        self,
        parts: Sequence[Part],
        active: Sequence[int],
        draws: Sequence[Draws],
        occasion: Occasion,
    ) -> list[Evaluated]:
        layout = self.layout
        keys = [(position, part.name) for position, part in enumerate(parts)]
        self._routes = {key: self._routes.get(key) or Route(layout.ranks.rank == 0) for key in keys}
        every = []
        top = 0
        for part, route, own_draws in zip(parts, self._routes.values(), draws, strict=True):
            route.follow(part.function)
            has_own_rows = is_local(part.function) and layout.ranks.size > 1
            with blaming(part.name):
                working_set = None
                function = part.function
                expected = None
                if part.bounded:
                    own = np.array(active, np.int64) - top
                    kind = LocalWorkingSet if has_own_rows else WorkingSet
                    working_set = kind(part.bounded, own, route, layout, occasion.deployment)
                    function = working_set.function
                    expected = working_set.expected
                rows = Rows(function, route, layout, own_draws)
                found = rows.linearize(occasion, expected)
                if has_own_rows:
                    found = in_rank_order(found, part.name, layout, occasion.deployment)
                every.append(Evaluated(part.name, rows, found, working_set))
            top += every[-1].total
        return every

    @contextmanager
    def _agreeing(self, every: Sequence[Evaluated]) -> Iterator[None]:
        """For the messages with the rows. If the ranks' forms differ, the routes change."""
        try:
            yield
        except OutOfStep as disagreement:
            differing = differing_forms([found.name for found in every], disagreement)
        else:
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
        self._reroute()

    def leave_traced_routes(self) -> None:
        """Raise `Rerouted` if some rows' owners are traced, which rests on values at each step."""
        traced = [route for route in self._routes.values() if route.by_row and not route.obstacle]
        for route in traced:
            route.give_up("its layers' rows do not run point by point, as a recording needs")
        if traced:
            self._reroute()

    def _reroute(self) -> None:
        """Have the step begin again, at the same weights."""
        self._is_rerouted = True
        raise Rerouted
