"""The residuals r at this rank's points, and their Jacobian A, in chunks."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from psqp_dist.constraints.conditions import blaming
from psqp_dist.constraints.points import (
    Residuals,
    Weight,
    checked_noise,
    checked_weight,
    restricted,
    sample_of,
)
from psqp_dist.jacobian.chunks import divided, whole
from psqp_dist.jacobian.graph_checks import Occasion, detached_error
from psqp_dist.jacobian.operators import BlockOperator
from psqp_dist.jacobian.pointwise import PROBED_POINTS, Subsets
from psqp_dist.jacobian.route import Rerouted, Route, doubted
from psqp_dist.jacobian.rows import FOREIGN, Rows
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.mesh import FusedSums
from psqp_dist.runtime import sizes
from psqp_dist.runtime.deployment import Deployment, deployed
from psqp_dist.runtime.randomness import Draws
from psqp_dist.runtime.settings import values_only
from psqp_dist.step.linearization import UNTOUCHED
from psqp_dist.step.working_set import length_error

Terms = Residuals | Sequence[Residuals] | Mapping[Any, Residuals]


class TermTotals(NamedTuple):
    """One term, over all the ranks.

    Attributes:
        width: The columns that are weighted apart. It is 1 unless the weight is "auto".
        squares: The sum of those of its values.
    """

    weight: Weight
    noise: float
    points: int
    height: int
    width: int
    squares: float


class TermRows(NamedTuple):
    """The rows of one chunk of one term, and their values where the step begins."""

    name: str
    rows: Rows
    values: Tensor


class ResidualRows:
    """The terms of one step, with no weights yet.

    Making it is collective, and evaluates them. Later evaluations repeat those random draws.

    Args:
        routes: By the terms' names. It is kept from step to step, and filled in here.

    Attributes:
        totals: By name, of each term that has points and a weight.
        chunks: This rank's.
    """

    def __init__(self, terms: Terms, routes: dict[str, Route], layout: Layout) -> None:
        self._layout = layout.alone  # each rank differentiates by all the weights
        self._mesh = layout.mesh
        self._routes = routes
        self._words: dict[str, str] = {}
        self._kept: dict[int, BlockOperator] = {}
        self._doubts: dict[str, list[Tensor]] = {}  # about the rows, by name, until verified
        self._is_verified = False
        self.chunks: list[TermRows] = []
        self._terms: dict[str, Residuals] = {}
        settings = []
        for name, term in _named(terms).items():
            with blaming(name):
                weight = checked_weight(term.weight)
                noise = checked_noise(term.noise)
            if weight:
                self._terms[name] = term
                settings.append((weight, noise))
        self.models = [term.model for term in self._terms.values()]

        own = [self._layout.empty(torch.float64)]
        with self._deployed() as deployment:
            for name, term in self._terms.items():
                with blaming(name):
                    own.append(self._evaluate_first(name, term, deployment))
        table = layout.ranks.sum(torch.cat(own)).view(-1, 4).tolist()

        self.totals: dict[str, TermTotals] = {}
        for name, (weight, noise), row in zip(self._terms, settings, table, strict=True):
            points, height, shapeless = map(round, row[:3])
            if height:
                width = height // points if weight == "auto" and not shapeless else 1
                self.totals[name] = TermTotals(weight, noise, points, height, width, row[3])
        if not self.totals:
            raise ValueError("step needs Residuals that have points and a weight above 0")
        self.chunks = [chunk for chunk in self.chunks if chunk.name in self.totals]
        bad = [name for name, total in self.totals.items() if not math.isfinite(total.squares)]
        if bad:
            raise FloatingPointError(
                f"the values of {' and '.join(bad)} hold NaN or infinity{UNTOUCHED}"
            )

    def _deployed(self) -> AbstractContextManager[Deployment]:
        return deployed(self.models, self._layout.device, self._layout.params)

    def _evaluate_first(self, name: str, term: Residuals, deployment: Deployment) -> Tensor:
        """Divide a term into chunks.

        Returns:
            This rank's points, values, chunks with no row for each point, and sum of squares.
        """
        route = self._routes.setdefault(name, Route(speaks=True))
        route.follow(term)
        sample = sample_of(term)
        subsets = Subsets(term, sample, deployment)
        values = [self._layout.empty(torch.float64)]
        is_shapeless = False
        if sample.count:
            chunks = [whole(subsets)] if route.couples else divided(subsets)
            is_shapeless = len(chunks) == 1 and sample.count not in (1, *chunks[0].values.shape[:1])
            for chunk in chunks:
                function = restricted(term, sample, chunk.points)
                rows = Rows(function, route, self._layout, chunk.draws)
                values.append(chunk.values.reshape(-1).to(values[0]))
                self.chunks.append(TermRows(name, rows, values[-1]))
        own = torch.cat(values)
        counts = [own.new_full((), count) for count in (sample.count, len(own), is_shapeless)]
        return torch.stack([*counts, own.dot(own)])

    def _evaluate(self, chunk: TermRows, deployment: Deployment) -> Tensor:
        with blaming(chunk.name):
            values = chunk.rows.values(deployment)
            if len(values) != len(chunk.values):
                raise length_error(len(chunk.values), len(values))
        return values

    def values(self) -> list[Tensor]:
        """Those of each chunk at the present weights, in float64."""
        with self._deployed() as deployment, values_only():
            return [self._evaluate(c, deployment).detach().to(c.values) for c in self.chunks]

    def routes(self) -> list[str]:
        """In words, how each term's rows of A were found."""
        return [f"{name}: {words}" for name, words in self._words.items()]

    def pulled_back(self, chunk: TermRows, y: Tensor, origin: list[Tensor]) -> Tensor:
        """Aᵀ·y for one chunk at the weights `origin`, by a backward pass."""
        layout = self._layout
        present = layout.snapshot()
        layout.recall(origin)
        with self._deployed() as deployment:
            values = self._evaluate(chunk, deployment)
            grads = [torch.zeros_like(param) for param in layout.params]
            if values.requires_grad:
                seed = y.to(values)
                grads = [*torch.autograd.grad(values, layout.params, seed, materialize_grads=True)]
        layout.recall(present)
        return layout.cut(grads, 0).double()

    def column_sums(self, measure: Callable[[BlockOperator], Tensor], count: int) -> list[Tensor]:
        """Collective. For each term, sums over its points, on the host.

        Args:
            measure: Gives `count` numbers for each of some rows of A.

        Returns:
            Matrices with a row for each column of the term: the sum of r², and then of those.
        """
        widths = [total.width for total in self.totals.values()]
        table = self._layout.empty(torch.float64).new_zeros(sum(widths), 1 + count)
        by_name = dict(zip(self.totals, table.split_with_sizes(widths), strict=True))
        for chunk, jacobian in zip(self.chunks, self.jacobians(keep=True), strict=True):
            rows = torch.cat([chunk.values.square()[:, None], measure(jacobian)], 1)
            by_name[chunk.name] += rows.view(-1, *by_name[chunk.name].shape).sum(0)
        sums = FusedSums(self._mesh)
        total = sums.over_ranks(table)
        self.verify(sums)
        return list(total.on_host.split_with_sizes(widths))

    def jacobians(self, keep: bool = False) -> Iterator[BlockOperator]:
        """Those of each chunk in turn. Call `verify` before any step rests on them.

        Args:
            keep: For another pass, as far as the memory allows.
        """
        weights = object()
        room = sizes.KEPT_FACTOR_BYTES
        for number, (name, rows, _) in enumerate(self.chunks):
            jacobian = self._kept.pop(number, None)
            if jacobian is None:
                jacobian, own = self._jacobian(name, rows, weights)
                self._doubts.setdefault(name, []).extend(own)
            room -= jacobian.nbytes
            if keep and (room > 0 or not number):
                self._kept[number] = jacobian
            yield jacobian

    def _jacobian(
        self, name: str, rows: Rows, weights: object
    ) -> tuple[BlockOperator, list[Tensor]]:
        """Some rows of A, and the doubts about them."""
        with blaming(name), self._deployed() as deployment:
            local = rows.linearize(Occasion(deployment, weights, moves=True))
            with torch.no_grad():
                jacobian = local.whole(self._layout)
        self._words[name] = local.route
        return jacobian, local.doubts

    def verify(self, sums: FusedSums) -> None:
        """Collective after the first pass over the Jacobians, when it completes `sums`.

        Raises:
            Rerouted: If some term failed a test for being pointwise.
        """
        if self._is_verified:
            return
        flags = doubted([self._doubts.get(name, []) for name in self._terms], self._layout.device)
        has_ours = any(words != FOREIGN for words in self._words.values())
        total = sums.over_ranks(torch.cat([flags, flags.new_full((1,), has_ours)]))
        *failed, ours = total.on_host.tolist()
        for name, doubt in zip(self._terms, failed, strict=True):
            if doubt:
                self._routes[name].reject()
        if any(failed):
            raise Rerouted
        if not ours:
            raise detached_error()
        self._is_verified = True

    def longest_row(self) -> int:
        """The numbers that the longest row of A takes, as factors where it has them."""
        longest = 0
        for name, term in self._terms.items():
            sample = sample_of(term)
            few = slice(PROBED_POINTS)
            with self._deployed() as deployment:
                is_divisible = (
                    Subsets(term, sample, deployment).attempt(few, Draws(False)) is not None
                )
            if sample.count and is_divisible:
                route = Route(speaks=False)
                route.follow(term)
                rows = Rows(restricted(term, sample, few), route, self._layout, Draws(False))
                jacobian, _ = self._jacobian(name, rows, object())
                row_bytes = jacobian.nbytes // max(jacobian.m, 1)
                longest = max(longest, row_bytes // jacobian.dtype.itemsize)
        return longest


def _named(terms: object) -> dict[str, Residuals]:
    given: dict[str, object] = {"residuals": terms}
    if isinstance(terms, Mapping):
        given = {str(key): term for key, term in terms.items()}
    elif isinstance(terms, list | tuple):
        given = {f"residuals[{i}]": term for i, term in enumerate(terms)}
    named = {}
    for name, term in given.items():
        if not isinstance(term, Residuals):
            raise TypeError(
                f"step takes Residuals(model, residual, points), or a list of them, but {name} is "
                f"{type(term).__name__}. A loss that is no sum of squares needs another optimizer."
            )
        named[name] = term
    return named
