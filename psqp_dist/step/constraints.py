"""Evaluates all the constraints, and gives every rank its columns of J."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.constraints.bounds import Bounded, Floats
from psqp_dist.constraints.conditions import Constraints, Part, RowIndex, blaming, parts_of
from psqp_dist.jacobian.agreement import (
    differing_forms,
    fingerprints,
    purpose_of,
    require_same_fingerprints,
)
from psqp_dist.jacobian.blocks import Dense
from psqp_dist.jacobian.exchange import Dealer
from psqp_dist.jacobian.graph_checks import Occasion
from psqp_dist.jacobian.local_rows import DividedRows, LocalRows
from psqp_dist.jacobian.operators import BlockOperator, Jacobian, stacked
from psqp_dist.jacobian.route import Rerouted, Route, doubted
from psqp_dist.jacobian.rows import Rows
from psqp_dist.linalg.limits import Bounds, Limits
from psqp_dist.parallel.buffers import share_running_statistics
from psqp_dist.parallel.channel import OutOfStep, Purpose
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import Cargo, FusedSums, Sum
from psqp_dist.runtime.deployment import Deployment, deployed, modules_behind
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


class _Loaded(NamedTuple):
    """Rows that are ready to travel. `jacobians` can be called once `cargo` is sent."""

    every: list[_Evaluated]
    models: list[nn.Module]
    deployment: Deployment
    cargo: Cargo
    jacobians: list[Callable[[], BlockOperator]]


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


def _own_tally(every: Sequence[_Evaluated], layout: Layout) -> Tally:
    own = [found.local for found in every]
    c = _term([rows.values for rows in own], every, layout)
    doubts = doubted([rows.doubts for rows in own], layout.device)
    if layout.ranks.size == 1:
        return Tally(c, doubts, c[:0], is_summed=True)
    return Tally(c, doubts, fingerprints(own, layout), is_summed=False)


def _term(values: Sequence[Tensor], every: Sequence[_Evaluated], layout: Layout) -> Tensor:
    """This rank's term of the sum over the ranks that is c, given its values of each part."""
    terms = [own.to(layout.device, torch.float64).reshape(-1) for own in values]
    if layout.ranks.size > 1:
        pairs = zip(every, terms, strict=True)
        terms = [found.local.term(own, layout.ranks) for found, own in pairs]
    return terms[0] if len(terms) == 1 else torch.cat([layout.empty(torch.float64), *terms])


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
        like: "ConstraintRows | None" = None,
        *,
        some_only: bool = False,
    ) -> "ConstraintRows":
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
    ) -> tuple["ConstraintRows", Tensor]:
        """The same, and in the same message `Layout.gradient` for that factor."""
        loaded = self._loaded(active, moves, None, some_only=False)
        gradient = self.layout.gradient(factor, loaded.cargo)  # once the constraints' graph is gone
        return self._received(loaded), gradient()

    def _loaded(
        self, active: Sequence[int], moves: bool, like: "ConstraintRows | None", some_only: bool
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

    def _purpose(self, every: Sequence[_Evaluated]) -> Purpose:
        if self.layout.ranks.size == 1:
            return Purpose("")
        bounds = [found.working_set.checksum if found.working_set else 0 for found in every]
        return purpose_of([found.local for found in every], bounds)

    def _dealt(self, found: _Evaluated, cargo: Cargo) -> Callable[[], BlockOperator]:
        with blaming(found.name), torch.no_grad():
            if self.layout.ranks.size > 1:
                return found.local.dealt(self.layout, self._dealer, cargo)
            whole = found.local.whole(self.layout)
        return lambda: whole

    def _received(self, loaded: _Loaded) -> "ConstraintRows":
        layout = self.layout
        every, models, deployment, cargo, jacobians = loaded
        tally = _own_tally(every, layout)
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
        return ConstraintRows(self, layout, jacobian, tally, caveats, deployment.eps, every, models)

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

    @contextmanager
    def _agreeing(self, every: Sequence[_Evaluated]) -> Iterator[None]:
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
        self.reroute()

    def reroute(self) -> None:
        """Have the step begin again, at the same weights."""
        self._is_rerouted = True
        raise Rerouted


@dataclass
class ConstraintRows:
    """One rank's part of the constraints, linearized at some weights.

    Attributes:
        layout: That of the columns of J.
        caveats: The reasons for which they cannot hold exactly.
        eps: The rounding unit of the half precision in which c is computed, or 0.
    """

    _stack: ConstraintStack
    layout: Layout
    jacobian: Jacobian
    tally: Tally
    caveats: list[str]
    eps: float
    _every: list[_Evaluated]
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
            self._stack.reroute()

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
