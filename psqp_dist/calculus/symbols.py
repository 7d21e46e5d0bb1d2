"""Formulas with the shape of a tensor, so that a rule can be written as torch code is."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from psqp_dist.calculus.algebra import ONE, Graph, Matrix

Shape = tuple[int, ...]
_WIDEST = 2**14
_PROBED_POINTS = 3


class NoRule(Exception):
    """Only autograd can differentiate this."""


def _without(shape: Shape, axis: int | None) -> Shape:
    return shape if axis is None else (*shape[:axis], *shape[axis + 1 :])


class Symbol:
    """A tensor whose dimension `axis` runs over the points, or that is alike at all if it is None.

    A tensor from outside has a `slot` and no formula yet: how it is used tells which kind it is.
    """

    def __init__(
        self, graph: Graph, node: int | None, shape: Shape, axis: int | None, slot: int = -1
    ) -> None:
        self.graph, self._node, self.shape, self.axis, self.slot = graph, node, shape, axis, slot
        self.ndim, self.width = len(shape), math.prod(_without(shape, axis))
        self.outside = node is None
        if not self.width or (self.width > _WIDEST and not self.outside):
            raise NoRule(f"{self.width} numbers for each point")

    @property
    def node(self) -> int:
        if self._node is None:
            return self.graph.product(ONE, Matrix(self.slot, (), 1, self.width, is_row=True))
        return self._node

    def like(self, node: int) -> "Symbol":
        return Symbol(self.graph, node, self.shape, self.axis)

    def along(self, axis: int | None, points: int) -> "Symbol":
        """This tensor, where its dimension `axis` meets the points."""
        if self.axis is None and (axis is None or axis < 0 or self.shape[axis] == 1):
            return self
        if self.outside and axis is not None and self.shape[axis] == points:
            node = self.graph.given(self.slot, axis, self.width // points)
            return Symbol(self.graph, node, self.shape, axis)
        if axis is None or self.axis != axis or self.shape[axis] != points:
            raise NoRule("it mixes the points")
        return self

    def expand(self, shape: Shape, axis: int | None, lazily: bool = False) -> "Symbol":
        """Broadcast to `shape`. Lazily, a node of width 1 stays one, as a term may have it."""
        added = len(shape) - self.ndim
        own = self if axis is None else self.along(axis - added, shape[axis])
        small, large = _without((1,) * added + self.shape, axis), _without(shape, axis)
        result = Symbol(self.graph, own.node, shape, axis)
        if own.width == result.width or (lazily and own.width == 1):
            return result
        sources = np.broadcast_to(np.arange(own.width).reshape(small), large).ravel().tolist()
        return result.like(self.graph.move([(own.node, tuple(enumerate(sources)))], result.width))

    def reshape(self, shape: Shape) -> "Symbol":
        if self.axis is None:
            return Symbol(self.graph, self.node, shape, None)
        for axis, size in enumerate(shape):
            before = math.prod(shape[:axis]) == math.prod(self.shape[: self.axis])
            if before and size == self.shape[self.axis]:
                return Symbol(self.graph, self.node, shape, axis)
        raise NoRule("it mixes the points")

    def sum(self, dim: int | Sequence[int], keepdim: bool = False) -> "Symbol":
        dims = {d % self.ndim for d in ([dim] if isinstance(dim, int) else dim)}
        if self.axis is None or self.axis in dims or not dims:
            raise NoRule("it mixes the points")
        kept = tuple(1 if d in dims else size for d, size in enumerate(self.shape))
        small, large = _without(kept, self.axis), _without(self.shape, self.axis)
        targets = np.broadcast_to(np.arange(math.prod(small)).reshape(small), large).ravel()
        pairs = tuple((target, source) for source, target in enumerate(targets.tolist()))
        node = self.graph.move([(self.node, pairs)], math.prod(small))
        if keepdim:
            return Symbol(self.graph, node, kept, self.axis)
        shape = tuple(size for d, size in enumerate(kept) if d not in dims)
        return Symbol(self.graph, node, shape, self.axis - sum(d < self.axis for d in dims))

    def mean(self, dim: int | Sequence[int], keepdim: bool = False) -> "Symbol":
        total = self.sum(dim, keepdim)
        return total * (total.width / self.width)

    def curve(self, name: str, *constants: float) -> "Symbol":
        return self.like(self.graph.curve(self.node, name, *constants))

    def times(self, weight: "Symbol", order: Shape, inner: int = 1) -> "Symbol":
        """The last `inner` dimensions summed against the first of `weight.permute(order)`."""
        if not weight.outside or self.axis is None or self.axis >= self.ndim - inner:
            raise NoRule("it mixes the points")
        sizes = [weight.shape[d] for d in order]
        if tuple(sizes[:inner]) != self.shape[self.ndim - inner :]:
            raise NoRule("it broadcasts a weight")
        order = () if list(order) == sorted(order) else order
        matrix = Matrix(weight.slot, order, math.prod(sizes[:inner]), math.prod(sizes[inner:]))
        shape = *self.shape[: self.ndim - inner], *sizes[inner:]
        return Symbol(self.graph, self.graph.product(self.node, matrix), shape, self.axis)

    def __add__(self, other: Any) -> "Symbol":
        return polynomial([self], [other])

    def __sub__(self, other: Any) -> "Symbol":
        return polynomial([self], [-1, other])

    def __rsub__(self, other: Any) -> "Symbol":
        return polynomial([other], [-1, self])

    def __mul__(self, other: Any) -> "Symbol":
        return polynomial([self, other])

    __radd__, __rmul__ = __add__, __mul__


def polynomial(*terms: Sequence[Any]) -> Symbol:
    """The sum of the products of each term's numbers and symbols, broadcast as by torch."""
    symbols = [factor for term in terms for factor in term if isinstance(factor, Symbol)]
    shape = np.broadcast_shapes(*(symbol.shape for symbol in symbols))
    axes = [s.axis + len(shape) - s.ndim for s in symbols if s.axis is not None]
    axis, graph = axes[0] if axes else None, symbols[0].graph
    nodes = {symbol: symbol.expand(shape, axis, lazily=True).node for symbol in symbols}
    parts = [
        (
            float(math.prod(factor for factor in term if not isinstance(factor, Symbol))),
            tuple(nodes[factor] for factor in term if isinstance(factor, Symbol)),
        )
        for term in terms
    ]
    return Symbol(graph, graph.poly(parts, math.prod(_without(shape, axis))), shape, axis)


def rearranged(function: Callable[..., Any], symbols: Sequence[Symbol]) -> list[Symbol]:
    """The results of a `function` that only moves entries, found by trying it on their numbers."""
    first = next(symbol for symbol in symbols if symbol.axis is not None)
    assert first.axis is not None
    points, graph = first.shape[first.axis], first.graph
    symbols = [s.along(first.axis, points) if s.outside else s for s in symbols]
    starts = np.cumsum([0, *(symbol.width for symbol in symbols)]).tolist()
    offsets = starts[-1] * torch.arange(_PROBED_POINTS, device="cpu")[:, None]
    probes = []
    for symbol, start in zip(symbols, starts, strict=False):
        axis = first.axis if symbol.axis is None else symbol.axis
        if symbol.axis is None and symbol.shape[axis : axis + 1] != (points,):
            raise NoRule("it broadcasts a constant")
        numbers = offsets + torch.arange(start, start + symbol.width, device="cpu")
        probes.append(numbers.view(-1, *_without(symbol.shape, axis)).movedim(0, axis))
    found, results = function(*probes), []
    for probe in found if isinstance(found, tuple | list) else [found]:
        for axis, size in enumerate(probe.shape):
            rows = probe.movedim(axis, 0).reshape(size, -1)
            if size == _PROBED_POINTS and torch.equal(rows, rows[0] % starts[-1] + offsets):
                break
        else:
            raise NoRule("it mixes the points")
        sources = rows[0].tolist()
        parts = [
            (symbol.node, tuple((t, s - start) for t, s in enumerate(sources) if start <= s < stop))
            for symbol, start, stop in zip(symbols, starts, starts[1:], strict=False)
        ]
        shape = *probe.shape[:axis], points, *probe.shape[axis + 1 :]
        results.append(Symbol(graph, graph.move(parts, len(sources)), shape, axis))
    return results
