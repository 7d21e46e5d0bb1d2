"""A sum of squares f = ‖r‖² at this rank's points, and the rows A of its Jacobian, in chunks."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from psqp_dist.constraints.chunks import Chunk, Split
from psqp_dist.constraints.conditions import blaming
from psqp_dist.constraints.jacobian import Jacobian
from psqp_dist.constraints.points import Pointwise, Residuals
from psqp_dist.constraints.routes import DEPENDENT, Occasion, PointRoute
from psqp_dist.constraints.rows import DividedRows
from psqp_dist.optimizers.geometry import UNTOUCHED
from psqp_dist.parallel.layout import Layout
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.runtime.deployment import Randomness, deployed

Terms = Residuals | Sequence[Residuals] | Mapping[Any, Residuals]


def named_terms(terms: Terms) -> dict[str, Residuals]:
    named: dict[str, Any] = {"residuals": terms}
    if isinstance(terms, Mapping):
        named = {str(key): term for key, term in terms.items()}
    elif isinstance(terms, list | tuple):
        named = {f"residuals[{i}]": term for i, term in enumerate(terms)}
    for name, term in named.items():
        if not isinstance(term, Residuals):
            raise TypeError(
                f"step takes Residuals(model, residual, points), or a list of them, but {name} is "
                f"{type(term).__name__}. A loss that is no sum of squares needs another optimizer."
            )
    return named


class Piece(NamedTuple):
    """A chunk of one term's points."""

    name: str
    function: Pointwise
    randomness: Randomness  # with which it was first evaluated
    height: int


def _piece(name: str, chunk: Chunk) -> Piece:
    return Piece(name, chunk.function, chunk.randomness, len(chunk.values))


def _divided(split: Split) -> list[Chunk]:
    """A term's points in chunks, unless its residual needs them all at once."""
    if split.probe is None:
        return [split.whole()]
    chunks = split.chunks(slice(0, split.count))
    if len(chunks) > 1 and not split.divides(torch.cat([chunk.values for chunk in chunks])):
        return [split.whole()]
    return chunks


class Squares:
    """Each row is scaled so that the sum of squares over all the ranks is f.

    Args:
        routes: By the terms' names. It is kept from step to step, and filled in here.
        layout: Of all the weights, for this process alone.
    """

    def __init__(
        self, terms: Terms, routes: dict[str, PointRoute], layout: Layout, ranks: Ranks
    ) -> None:
        self._routes, self._layout, self._ranks = routes, layout, ranks
        self._splits: dict[str, Split] = {}
        self.words: dict[str, str] = {}  # how each term's rows were found
        weights = {}
        for name, term in named_terms(terms).items():
            with blaming(name):
                if weight := term._weight():
                    weights[name], self._splits[name] = weight, Split(term)
        sizes = [[split.count, split.count * split.width] for split in self._splits.values()]
        totals = ranks.sum(torch.tensor(sizes, dtype=torch.int64, device="cpu").view(-1, 2))
        self.points, self.rows = totals.sum(0).tolist()  # on all the ranks
        if not self.rows:
            raise ValueError("step needs Residuals that have points and a weight above 0")
        self._scales = {
            name: (weight / max(rows, 1)) ** 0.5
            for (name, weight), rows in zip(weights.items(), totals[:, 1].tolist(), strict=True)
        }

    def begin(self) -> tuple[Tensor, float]:
        """This rank's r, and f. Later evaluations repeat the random draws of this one."""
        self.chunks: list[Piece] = []
        terms = []
        for name, split in self._splits.items():
            with blaming(name):
                found = [(_piece(name, chunk), chunk.values) for chunk in _divided(split)]
            self.chunks += [chunk for chunk, _ in found]
            terms.append(self._joined(found))
        sums = self._ranks.sum(torch.stack([r.dot(r) for r in terms])).cpu()
        if bad := [n for n, fine in zip(self._splits, sums.isfinite(), strict=True) if not fine]:
            raise FloatingPointError(
                f"the values of {' and '.join(bad)} hold NaN or infinity{UNTOUCHED}"
            )
        self.shares: dict[str, float] = dict(zip(self._splits, sums.tolist(), strict=True))
        return torch.cat(terms), float(sums.sum())

    def _joined(self, found: Sequence[tuple[Piece, Tensor]]) -> Tensor:
        empty = self._layout.empty(torch.float64)
        return torch.cat([empty, *(v.to(empty) * self._scales[chunk.name] for chunk, v in found)])

    def _evaluate(self, chunk: Piece) -> Tensor:
        with blaming(chunk.name), chunk.randomness.replayed():
            values = chunk.function()
            if len(values) != chunk.height:
                raise ValueError(
                    f"the residual changed its length from {chunk.height} to {len(values)} within "
                    "one step"
                )
        return values

    def values(self) -> Tensor:
        """This rank's r at the present weights."""
        return self._joined([(chunk, self._evaluate(chunk)) for chunk in self.chunks])

    def parted(self, r: Tensor) -> Sequence[Tensor]:
        return r.split_with_sizes([chunk.height for chunk in self.chunks])

    def jacobians(self) -> Iterator[Jacobian]:
        """The rows of each chunk at the present weights, in float64."""
        return self._linearized(self.chunks)

    def row_size(self) -> int:
        """The numbers that the longest row takes, as factors where it has them."""
        probes = [_piece(n, s.probe) for n, s in self._splits.items() if s.probe and s.count]
        return max((rows.nbytes // (8 * rows.m) for rows in self._linearized(probes)), default=0)

    def _linearized(self, chunks: Iterable[Piece]) -> Iterator[Jacobian]:
        layout, step = self._layout, object()
        for name, function, randomness, _ in chunks:
            route = self._routes.setdefault(name, PointRoute(function, layout))
            route.function = function
            with blaming(name), deployed([function.model], layout.device, layout.params) as active:
                while True:
                    with randomness.replayed():
                        rows = route.rows(Occasion(active, randomness, step, True))
                    if not (isinstance(rows, DividedRows) and rows.doubt):
                        break
                    route.give_up_speed(DEPENDENT)
                with torch.no_grad():
                    jacobian = rows.distribute(layout).scaled(self._scales[name])
            self.words[name] = rows.route
            yield jacobian

    def pulled_back(self, chunk: Piece, y: Tensor) -> Tensor:
        """Aᵀ·y for one chunk at the present weights, by a backward pass."""
        layout = self._layout
        with deployed([], layout.device, layout.params):
            values = self._evaluate(chunk)
            seed = (y * self._scales[chunk.name]).to(values)
            grads = torch.autograd.grad(values, layout.params, seed, materialize_grads=True)
        return layout.cut(grads, 0).double()
