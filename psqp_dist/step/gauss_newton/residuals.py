"""A sum of squares f = ‖r‖² at this rank's points, and the Jacobian A of r, in chunks."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from psqp_dist.constraints.conditions import blaming
from psqp_dist.constraints.points import Residuals, checked_weight, restricted, sample_of
from psqp_dist.jacobian.chunks import divided, whole
from psqp_dist.jacobian.coordinates import Coordinates
from psqp_dist.jacobian.exchange import own_columns
from psqp_dist.jacobian.graph_checks import Occasion, detached_error
from psqp_dist.jacobian.operators import BlockOperator, stacked
from psqp_dist.jacobian.pointwise import PROBED_POINTS, Subsets
from psqp_dist.jacobian.route import Rerouted, Route, doubted
from psqp_dist.jacobian.rows import FOREIGN, Rows
from psqp_dist.linalg import blas
from psqp_dist.linalg.least_squares import LeastSquares, Tall, Wide, add_normal_matrix
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.ranks import share
from psqp_dist.runtime import memory, sizes
from psqp_dist.runtime.deployment import Deployment, deployed
from psqp_dist.runtime.randomness import Draws
from psqp_dist.runtime.settings import values_only
from psqp_dist.step.linearization import UNTOUCHED
from psqp_dist.step.working_set import length_error

Terms = Residuals | Sequence[Residuals] | Mapping[Any, Residuals]

_GRAM_COPIES = 4  # itself, damped, factored, and in messages
_FACTOR_COPIES = 3  # as they are found, exchanged and stacked
_ADVISED_SHARE = 0.8  # of the free memory, for a batch that a message recommends


class _TermRows(NamedTuple):
    """The rows of one chunk of one term."""

    name: str
    rows: Rows
    height: int


class ResidualRows:
    """The terms of one step. Each row is scaled so that the sum of squares over all ranks is f.

    Making it is collective, and evaluates them. Later evaluations repeat those random draws.

    Args:
        routes: By the terms' names. It is kept from step to step, and filled in here.

    Attributes:
        r: This rank's residuals where the step begins.
        f: The loss there, and `shares` each term's part of it.
    """

    def __init__(self, terms: Terms, routes: dict[str, Route], layout: Layout) -> None:
        self._layout = layout.alone  # each rank differentiates by all the weights
        self._ranks = layout.ranks
        self._routes = routes
        self._words: dict[str, str] = {}
        self._chunks: list[_TermRows] = []
        self._terms: dict[str, Residuals] = {}
        weights = []
        for name, term in _named(terms).items():
            with blaming(name):
                weight = checked_weight(term)
            if weight:
                self._terms[name] = term
                weights.append(weight)

        values = []
        totals = []
        with self._deployed() as deployment:
            for name, term in self._terms.items():
                with blaming(name):
                    points, own = self._evaluate_first(name, term, deployment)
                values.append(own)
                totals.append([own.new_full((), points), own.new_full((), len(own)), own.dot(own)])
        table = torch.stack([layout.zeros().double(), *(t for row in totals for t in row)])[1:]
        points, heights, squares = self._ranks.sum(table).view(-1, 3).T.tolist()

        self._points = round(sum(points))
        self._height = round(sum(heights))
        if not self._height:
            raise ValueError("step needs Residuals that have points and a weight above 0")
        factors = [weight / max(height, 1) for weight, height in zip(weights, heights, strict=True)]
        self._scales = {
            name: factor**0.5 for name, factor in zip(self._terms, factors, strict=True)
        }
        self.shares = {
            name: k * s for name, k, s in zip(self._terms, factors, squares, strict=True)
        }
        bad = [name for name, part in self.shares.items() if not math.isfinite(part)]
        if bad:
            raise FloatingPointError(
                f"the values of {' and '.join(bad)} hold NaN or infinity{UNTOUCHED}"
            )
        self.f = sum(self.shares.values())
        self.r = torch.cat([own * k for own, k in zip(values, self._scales.values(), strict=True)])

    def _deployed(self) -> AbstractContextManager[Deployment]:
        models = [term.model for term in self._terms.values()]
        return deployed(models, self._layout.device, self._layout.params)

    def _evaluate_first(
        self, name: str, term: Residuals, deployment: Deployment
    ) -> tuple[int, Tensor]:
        """Divide a term into chunks. Returns its number of points and its values, on this rank."""
        route = self._routes.setdefault(name, Route(speaks=True))
        route.follow(term)
        sample = sample_of(term)
        subsets = Subsets(term, sample, deployment)
        values = [self._layout.empty(torch.float64)]
        if sample.count:
            for chunk in [whole(subsets)] if route.couples else divided(subsets):
                rows = Rows(
                    restricted(term, sample, chunk.points), route, self._layout, chunk.draws
                )
                self._chunks.append(_TermRows(name, rows, chunk.values.numel()))
                values.append(chunk.values.reshape(-1).to(values[0]))
        return sample.count, torch.cat(values)

    def _evaluate(self, chunk: _TermRows, deployment: Deployment) -> Tensor:
        with blaming(chunk.name):
            values = chunk.rows.values(deployment)
            if len(values) != chunk.height:
                raise length_error(chunk.height, len(values))
        return values

    def values(self) -> Tensor:
        """This rank's r at the present weights."""
        found = [self._layout.empty(torch.float64)]
        with self._deployed() as deployment, values_only():
            for chunk in self._chunks:
                values = self._evaluate(chunk, deployment).detach()
                found.append(values.to(found[0]) * self._scales[chunk.name])
        return torch.cat(found)

    def sum_of_squares(self, r: Tensor) -> float:
        """Collective. f, from each rank's r."""
        return float(self._ranks.sum(r.dot(r)))

    def routes(self) -> list[str]:
        """In words, how each term's rows of A were found."""
        return [f"{name}: {words}" for name, words in self._words.items()]

    def least_squares(self, q: Tensor, coordinates: Coordinates) -> LeastSquares:
        """Collective. A at the present weights, ready for steps in the null space of the columns q.

        Raises:
            Rerouted: If some term failed a test for being pointwise.
            MemoryError: If the batch cannot fit. It names one that would.
        """
        self._require_room()
        return self._wide(q, coordinates) if self._height < len(q) else self._tall(q, coordinates)

    def _wide(self, q: Tensor, coordinates: Coordinates) -> Wide:
        ranks = self._ranks
        parts = list(self._verified_jacobians(coordinates))
        heights = ranks.gather_objects(len(self.r))
        columns = [[share(len(q), rank, ranks.size)] for rank in range(ranks.size)]
        rows = stacked(own_columns(parts, columns, ranks, self._layout.empty(torch.float64)))
        del parts
        return Wide(rows.compacted(), heights, q, ranks)

    def _tall(self, q: Tensor, coordinates: Coordinates) -> Tall:
        layout = self._layout
        lower = blas.empty_square(len(q), q.device).zero_()
        room = sizes.KEPT_FACTOR_BYTES + lower.nbytes
        kept: list[BlockOperator | None] = []
        for jacobian in self._verified_jacobians(coordinates):
            add_normal_matrix(lower, jacobian)
            room -= jacobian.nbytes
            kept.append(jacobian if room > 0 else None)
        origin = layout.snapshot()

        def transposed_times(r: Tensor) -> Tensor:
            total = r.new_zeros(len(q))
            parts = r.split_with_sizes([chunk.height for chunk in self._chunks])
            for chunk, jacobian, y in zip(self._chunks, kept, parts, strict=True):
                if jacobian:
                    jacobian.transposed_times(y, total)
                else:
                    total += coordinates.enter(self._pulled_back(chunk, y, origin))
            return total

        return Tall(lower, transposed_times, q, self._ranks)

    def _pulled_back(self, chunk: _TermRows, y: Tensor, origin: list[Tensor]) -> Tensor:
        """Aᵀ·y for one chunk at the weights `origin`, by a backward pass."""
        layout = self._layout
        present = layout.snapshot()
        layout.recall(origin)
        with self._deployed() as deployment:
            values = self._evaluate(chunk, deployment)
            grads = [torch.zeros_like(param) for param in layout.params]
            if values.requires_grad:
                seed = (y * self._scales[chunk.name]).to(values)
                grads = [*torch.autograd.grad(values, layout.params, seed, materialize_grads=True)]
        layout.recall(present)
        return layout.cut(grads, 0).double()

    def _jacobian(
        self, name: str, rows: Rows, weights: object
    ) -> tuple[BlockOperator, list[Tensor]]:
        """Some rows of A in float64, and the doubts about them."""
        with blaming(name), self._deployed() as deployment:
            local = rows.linearize(Occasion(deployment, weights, moves=True))
            with torch.no_grad():
                jacobian = local.distribute(self._layout).scaled(self._scales[name])
        self._words[name] = local.route
        return jacobian, local.doubts

    def _verified_jacobians(self, coordinates: Coordinates) -> Iterator[BlockOperator]:
        """Those of each chunk in turn. Collective at its end, where it raises if any was wrong."""
        doubts: dict[str, list[Tensor]] = {name: [] for name in self._terms}
        weights = object()
        for name, rows, _ in self._chunks:
            jacobian, own = self._jacobian(name, rows, weights)
            doubts[name] += own
            yield coordinates.enter_rows(jacobian)

        flags = doubted(list(doubts.values()), self._layout.device).double()
        has_ours = any(words != FOREIGN for words in self._words.values())
        *failed, ours = self._ranks.sum(torch.cat([flags, flags.new_full((1,), has_ours)])).tolist()
        for name, doubt in zip(doubts, failed, strict=True):
            if doubt:
                self._routes[name].reject()
        if any(failed):
            raise Rerouted
        if not ours:
            raise detached_error()

    def _require_room(self) -> None:
        like = self._layout.empty(torch.float64)
        n = self._layout.size
        side = min(self._height, n)
        is_wide = self._height < n
        # No row takes more than a dense one, so it need not be measured if that fits.
        most = _GRAM_COPIES * side + (_FACTOR_COPIES * n if is_wide else 0)
        if memory.fits(most * side * like.itemsize, like.device):
            return
        factors = self._numbers_per_row()
        copies = _GRAM_COPIES + (round(factors / side) if is_wide else 0)
        # The rows for which the Gram matrix and the factors just fit.
        numbers = _ADVISED_SHARE * memory.free_memory(like.device) / like.itemsize
        rows = int(
            (math.sqrt(factors**2 + 4 * _GRAM_COPIES * numbers) - factors) / (2 * _GRAM_COPIES)
        )
        advice = (
            f"This batch has {self._points:,} points; one of "
            f"{rows * self._points // self._height:,} points ({rows:,} rows) would fit."
        )
        memory.require_memory(
            "the Gram matrix of a Gauss–Newton step", (side, side), like, advice, copies
        )

    def _numbers_per_row(self) -> float:
        """The memory that the longest row of A takes on a rank, as factors where it has them."""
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
                longest = max(longest, jacobian.nbytes // (8 * max(jacobian.m, 1)))
        return _FACTOR_COPIES * longest / self._ranks.size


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
