"""Formulas with the shape of a tensor, so that a rule can be written as torch code is."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from psqp_dist.calculus.algebra import FormulaGraph
from psqp_dist.calculus.formulas import ONE, Matrix, Monomial

Shape = tuple[int, ...]
Dims = int | Iterable[int]

# Numbers for each point in one value. Wider formulas take longer to plan than they save.
_WIDEST = 2**14
# Points on which an operation that moves entries is tried. Two could not tell a flip from a roll.
_PROBED_POINTS = 3

ALONG_POINTS = "along the axis of the points"


class NoRule(Exception):
    """Only autograd can differentiate this. The message says what it is."""


def _without(shape: Shape, axis: int | None) -> Shape:
    return shape if axis is None else (*shape[:axis], *shape[axis + 1 :])


def _broadcast_columns(small: Shape, large: Shape) -> list[int]:
    """For each entry of `large`, the entry of `small` that is broadcast to it."""
    return np.broadcast_to(np.arange(math.prod(small)).reshape(small), large).ravel().tolist()


class Symbol:
    """A tensor whose dimension `axis` runs over the points, or that is alike at all if it is None.

    A tensor from `outside` has a `slot` and no formula yet: how it is used tells which kind it is.
    """

    def __init__(
        self,
        graph: FormulaGraph,
        number: int | None,
        shape: Shape,
        axis: int | None,
        slot: int = -1,
    ) -> None:
        self.graph = graph
        self.shape = shape
        self.axis = axis
        self.slot = slot
        self.ndim = len(shape)
        self.width = math.prod(_without(shape, axis))
        self.outside = number is None
        self._number = number
        if self.width == 0 or (self.width > _WIDEST and not self.outside):
            raise NoRule(f"{self.width} numbers for each point")

    @property
    def number(self) -> int:
        """That of its formula. A tensor from outside is taken to be alike at all points."""
        if self._number is None:
            return self.graph.product(ONE, Matrix(self.slot, (), 1, self.width, is_row=True))
        return self._number

    def like(self, number: int) -> "Symbol":
        """Another formula in this shape."""
        return Symbol(self.graph, number, self.shape, self.axis)

    def along(self, axis: int, points: int) -> "Symbol":
        """This tensor, where its dimension `axis` meets the points. It has none if that is < 0."""
        if self.axis is None and (axis < 0 or self.shape[axis] == 1):
            return self
        if self.outside and self.shape[axis] == points:
            number = self.graph.given(self.slot, axis, self.width // points)
            return Symbol(self.graph, number, self.shape, axis)
        if self.axis != axis or self.shape[axis] != points:
            raise NoRule(ALONG_POINTS)
        return self

    def expand(self, shape: Shape, axis: int | None, lazily: bool = False) -> "Symbol":
        """Broadcast to `shape`. Lazily, a formula of width 1 stays one, as a factor may."""
        added = len(shape) - self.ndim
        own = self if axis is None else self.along(axis - added, shape[axis])
        result = Symbol(self.graph, own.number, shape, axis)
        if own.width == result.width or (lazily and own.width == 1):
            return result
        small = _without((1,) * added + self.shape, axis)
        sources = _broadcast_columns(small, _without(shape, axis))
        return result.like(self.graph.move([(own.number, tuple(enumerate(sources)))], result.width))

    def reshape(self, shape: Shape) -> "Symbol":
        """As torch's, if the points keep a dimension to themselves."""
        if self.axis is None:
            return Symbol(self.graph, self.number, shape, None)
        before = math.prod(self.shape[: self.axis])
        for axis, size in enumerate(shape):
            if math.prod(shape[:axis]) == before and size == self.shape[self.axis]:
                return Symbol(self.graph, self.number, shape, axis)
        raise NoRule(ALONG_POINTS)

    def sum(self, dim: Dims, keepdim: bool = False) -> "Symbol":
        """As torch's, within each point."""
        dims = {d % self.ndim for d in ([dim] if isinstance(dim, int) else dim)}
        if self.axis is None or self.axis in dims or not dims:
            raise NoRule(ALONG_POINTS)
        kept = tuple(1 if d in dims else size for d, size in enumerate(self.shape))
        small = _without(kept, self.axis)
        targets = _broadcast_columns(small, _without(self.shape, self.axis))
        pairs = tuple((target, source) for source, target in enumerate(targets))
        number = self.graph.move([(self.number, pairs)], math.prod(small))
        if keepdim:
            return Symbol(self.graph, number, kept, self.axis)
        remaining = [d for d in range(self.ndim) if d not in dims]
        shape = tuple(self.shape[d] for d in remaining)
        return Symbol(self.graph, number, shape, remaining.index(self.axis))

    def mean(self, dim: Dims, keepdim: bool = False) -> "Symbol":
        """As torch's, within each point."""
        total = self.sum(dim, keepdim)
        return total * (total.width / self.width)

    def curve(self, name: str, *constants: float) -> "Symbol":
        """An elementwise function from `curves.py`."""
        return self.like(self.graph.curve(self.number, name, *constants))

    def times(self, weight: "Symbol", order: tuple[int, ...], inner: int = 1) -> "Symbol":
        """The last `inner` dimensions contracted with the first of `weight.permute(order)`."""
        outer = self.ndim - inner
        if not weight.outside or self.axis is None or self.axis >= outer:
            raise NoRule(ALONG_POINTS)
        sizes = tuple(weight.shape[d] for d in order)
        if sizes[:inner] != self.shape[outer:]:
            raise NoRule("it broadcasts a weight")
        if list(order) == sorted(order):
            order = ()
        matrix = Matrix(weight.slot, order, math.prod(sizes[:inner]), math.prod(sizes[inner:]))
        shape = self.shape[:outer] + sizes[inner:]
        return Symbol(self.graph, self.graph.product(self.number, matrix), shape, self.axis)

    def __add__(self, other: "Operand") -> "Symbol":
        return polynomial([self], [other])

    def __sub__(self, other: "Operand") -> "Symbol":
        return polynomial([self], [-1, other])

    def __mul__(self, other: "Operand") -> "Symbol":
        return polynomial([self, other])


Operand = Symbol | float


def common_layout(operands: Iterable[Operand]) -> tuple[Shape, int | None]:
    """The shape to which torch would broadcast these, and its axis of the points."""
    symbols = [operand for operand in operands if isinstance(operand, Symbol)]
    shape = np.broadcast_shapes(*(symbol.shape for symbol in symbols))
    for symbol in symbols:
        if symbol.axis is not None:
            return shape, symbol.axis + len(shape) - symbol.ndim
    return shape, None


def polynomial(*products: Sequence[Operand]) -> Symbol:
    """The sum of some products of numbers and symbols, broadcast as by torch."""
    symbols = [factor for product in products for factor in product if isinstance(factor, Symbol)]
    shape, axis = common_layout(symbols)
    numbers = {symbol: symbol.expand(shape, axis, lazily=True).number for symbol in symbols}
    monomials: list[Monomial] = []
    for product in products:
        scale = math.prod(factor for factor in product if not isinstance(factor, Symbol))
        factors = tuple(numbers[factor] for factor in product if isinstance(factor, Symbol))
        monomials.append((float(scale), factors))
    graph = symbols[0].graph
    return Symbol(graph, graph.polynomial(monomials, math.prod(_without(shape, axis))), shape, axis)


def rearranged(
    function: Callable[..., Tensor | Sequence[Tensor]], symbols: Sequence[Symbol]
) -> list[Symbol]:
    """The results of a `function` that only moves entries, found by trying it on their numbers."""
    first = next(symbol for symbol in symbols if symbol.axis is not None)
    assert first.axis is not None
    points = first.shape[first.axis]
    symbols = [s.along(first.axis, points) if s.outside else s for s in symbols]

    # The columns of all the symbols are numbered from end to end, point after point.
    starts = [0, *accumulate(symbol.width for symbol in symbols)]
    ranges = [range(start, stop) for start, stop in pairwise(starts)]
    offsets = starts[-1] * torch.arange(_PROBED_POINTS, device="cpu")[:, None]
    probes = []
    for symbol, own in zip(symbols, ranges, strict=True):
        axis = first.axis if symbol.axis is None else symbol.axis
        if symbol.axis is None and symbol.shape[axis : axis + 1] != (points,):
            raise NoRule("it broadcasts a constant")
        entries = offsets + torch.arange(own.start, own.stop, device="cpu")
        probes.append(entries.view(-1, *_without(symbol.shape, axis)).movedim(0, axis))

    found = function(*probes)
    results = []
    for probe in [found] if isinstance(found, Tensor) else found:
        axis, columns = _read_probe(probe, offsets, starts[-1])
        sources = []
        for symbol, own in zip(symbols, ranges, strict=True):
            pairs = [(target, own.index(c)) for target, c in enumerate(columns) if c in own]
            sources.append((symbol.number, tuple(pairs)))
        shape = (*probe.shape[:axis], points, *probe.shape[axis + 1 :])
        results.append(Symbol(first.graph, first.graph.move(sources, len(columns)), shape, axis))
    return results


def _read_probe(probe: Tensor, offsets: Tensor, width: int) -> tuple[int, list[int]]:
    """The axis along which every point has the same columns of its own, and those columns."""
    for axis, size in enumerate(probe.shape):
        if size == _PROBED_POINTS:
            rows = probe.movedim(axis, 0).reshape(size, -1)
            if torch.equal(rows, rows[0] % width + offsets):
                return axis, rows[0].tolist()
    raise NoRule(ALONG_POINTS)
