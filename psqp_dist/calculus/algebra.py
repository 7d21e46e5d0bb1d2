"""Formulas for what happens at one point, and their derivatives by the point's coordinates.

A formula is a node of a graph, named by its number. Its value is a row of `width` numbers for each
point. Equal formulas get the same number, so nothing is computed twice.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from psqp_dist.calculus.curves import SLOPES

Term = tuple[float, tuple[int, ...]]  # a number times some nodes, each of full width or of width 1
Pairs = tuple[tuple[int, int], ...]  # (target column, source column)
ONE = 0
MOST_FACTORS = 4


class Matrix(NamedTuple):
    """The tensor in `slot`, with its dimensions in `order`, as a matrix."""

    slot: int
    order: tuple[int, ...]  # empty if they stay as they are
    rows: int
    columns: int
    flipped: bool = False  # and then transposed
    is_row: bool = False  # it only ever multiplies ONE, as a bias does


class Slope(NamedTuple):
    """Derivative number `depth` of the tensor in slot `y` by that in `z`, which autograd finds."""

    y: int
    z: int
    depth: int
    straight: bool  # the function is piecewise linear


class Node(NamedTuple):
    """What `op` does, and its `detail`:

    given    comes from outside                      its slot and axis
    poly     a sum of products                       its terms
    curve    an elementwise function                 a name, and constants
    product  each `rows` columns times a matrix      the Matrix
    move     adds up columns of its arguments        Pairs for each
    outer    Σ args[0] ⊗ args[1] + … over points     the Matrix whose gradient it is
    """

    op: str
    width: int
    args: tuple[int, ...]
    detail: Any


class Graph:
    """`known` has, for the nodes that the model computed, their slot and their axis of points."""

    def __init__(self, nodes: Iterable[Node] = (), known: Iterable[Any] = ()) -> None:
        self.dtype: Any = None  # for rules whose defaults depend on it
        self.nodes = list(nodes) or [Node("poly", 1, (), ((1.0, ()),))]
        self.known: dict[int, tuple[int | Slope, int]] = dict(known)
        self._numbers = {node: number for number, node in enumerate(self.nodes)}
        self._derivatives: dict[tuple[int, int], int] = {}

    def add(self, op: str, width: int, args: tuple[int, ...], detail: Any) -> int:
        node = Node(op, width, args, detail)
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

    def width(self, number: int) -> int:
        return self.nodes[number].width

    def is_zero(self, number: int) -> bool:
        return not self.nodes[number].detail and self.nodes[number].op == "poly"

    def is_fed(self, number: int) -> bool:
        """Whether a pass gets this node's value from outside."""
        return number in self.known or self.nodes[number].op in ("given", "curve")

    def given(self, slot: int, axis: int, width: int) -> int:
        number = self.add("given", width, (), (slot, axis))
        self.known[number] = slot, axis
        return number

    def poly(self, terms: Iterable[Term], width: int) -> int:
        merged: dict[tuple[int, ...], float] = {}
        for scale, factors in terms:
            if any(map(self.is_zero, factors)):  # even if its scale is infinite
                continue
            kept: list[int] = []
            for factor in factors:
                op, _, args, detail = self.nodes[factor]
                if op == "poly" and len(detail) == 1 and factor not in self.known:
                    inner_scale, inner = detail[0]
                    if len(inner) < 2:  # a multiple of one node needs no pass of its own
                        scale, kept = scale * inner_scale, [*kept, *inner]
                        continue
                kept.append(factor)
            while len(kept) > MOST_FACTORS:
                kept[:2] = [self.poly([(1.0, tuple(kept[:2]))], width)]
            key = tuple(sorted(kept))
            merged[key] = merged.get(key, 0.0) + scale
        detail = tuple((float(scale), factors) for factors, scale in merged.items() if scale)
        args = tuple(dict.fromkeys(factor for _, factors in detail for factor in factors))
        if len(args) == 1 and detail == ((1.0, args),) and self.width(args[0]) == width:
            return args[0]
        return self.add("poly", width, args, detail)

    def curve(self, z: int, name: str, *constants: float) -> int:
        return self.add("curve", self.width(z), (z,), (name, *constants))

    def handed_over(self, z: int, slope: Slope, axis: int) -> int:
        """An elementwise function that has no rule here."""
        number = self.add("curve", self.width(z), (z,), ("autograd", slope, axis))
        self.known[number] = slope, axis
        return number

    def product(self, source: int, matrix: Matrix) -> int:
        width = self.width(source) // matrix.rows * matrix.columns
        if self.is_zero(source):
            return self.poly([], width)
        return self.add("product", width, (source,), matrix)

    def move(self, parts: Iterable[tuple[int, Pairs]], width: int) -> int:
        kept = []
        for source, pairs in parts:
            op, _, args, detail = self.nodes[source]
            if op == "move" and args == (ONE,):  # so a slice without the coordinate is seen to be 0
                ones = [target for target, _ in detail[0]]
                source, pairs = ONE, tuple((t, 0) for t, s in pairs for one in ones if one == s)
            if pairs and not self.is_zero(source):
                kept.append((source, pairs))
        if not kept:
            return self.poly([], width)
        args, detail = zip(*kept, strict=True)
        if detail == (tuple((i, i) for i in range(width)),) and self.width(args[0]) == width:
            return args[0]
        return self.add("move", width, args, detail)

    def slope(self, curve: int) -> int:
        _, width, (z,), (name, *constants) = self.nodes[curve]
        if name == "autograd":
            last, axis = constants
            if last.straight and last.depth:
                return self.poly([], width)
            return self.handed_over(z, last._replace(depth=last.depth + 1), axis)

        def factor(word: str) -> int:
            return curve if word == "y" else z if word == "z" else self.curve(z, word, *constants)

        return self.poly([(s, tuple(map(factor, words))) for s, *words in SLOPES[name]], width)

    def ancestors(self, roots: Sequence[int], ends: Callable[[int], bool]) -> list[int]:
        """What `roots` are made from, up to the `ends`, each as late as its first use allows."""
        found: dict[int, None] = {}
        waiting = [(root, False) for root in reversed(roots)]
        while waiting:
            number, ready = waiting.pop()
            if ready or ends(number):
                found.setdefault(number)
            elif number not in found:
                waiting.append((number, True))
                waiting += [(arg, False) for arg in reversed(self.nodes[number].args)]
        return list(found)

    def derivative(self, root: int, column: int) -> int:
        """By one column of the points, which are in slot 0."""
        done = self._derivatives
        for number in self.ancestors([root], lambda number: (number, column) in done):
            if (number, column) not in done:
                by = {arg: done[arg, column] for arg in self.nodes[number].args}
                done[number, column] = self._chain_rule(number, by, column)
        return done[root, column]

    def _chain_rule(self, number: int, by: dict[int, int], column: int) -> int:
        op, width, args, detail = self.nodes[number]
        if op == "given" and detail[0] == 0:
            return self.move([(ONE, ((column, 0),))], width)
        if all(map(self.is_zero, by.values())):
            return self.poly([], width)
        if op == "curve":
            return self.poly([(1.0, (self.slope(number), by[args[0]]))], width)
        if op == "product":
            return self.product(by[args[0]], detail)
        if op == "move":
            return self.move(zip([by[arg] for arg in args], detail, strict=True), width)
        return self.poly([(s, (*rest, by[f])) for s, f, rest in each_factor(detail)], width)


def each_factor(terms: Iterable[Term]) -> Iterable[tuple[float, int, tuple[int, ...]]]:
    """For the product rule: each factor of each term, with the term's scale and other factors."""
    for scale, factors in terms:
        for i, factor in enumerate(factors):
            yield scale, factor, factors[:i] + factors[i + 1 :]
