"""The backward pass of a graph, as more formulas.

A gradient is kept as a number for each point, its *share*, times a *core*. In a network with one
output, all derivatives that feed no others have the same core: the network's own gradient. So they
go back as one, and u, u_x, u_t and u_xx cost three products a layer and not four.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from psqp_dist.calculus.algebra import FormulaGraph
from psqp_dist.calculus.formulas import (
    ONE,
    ColumnMove,
    Formula,
    Given,
    Matrix,
    MatrixProduct,
    Monomial,
    OuterSum,
    Polynomial,
    each_factor,
)

_Sums = dict[int, list[Monomial]]  # sums of monomials, by a factor that each sum has in common


def pull_back(
    graph: FormulaGraph, seeds: Iterable[tuple[int, int]], slots: Collection[int]
) -> dict[int, int]:
    """From formulas with their gradients, to the gradients by the tensors in `slots`.

    Returns:
        For each `Given` its gradient, and each matrix's `OuterSum` for itself.
    """
    arrived: dict[int, _Sums] = defaultdict(lambda: defaultdict(list))  # cores, by share
    for number, seed in seeds:
        share, core = (seed, ONE) if graph.width(seed) == 1 else (ONE, seed)
        arrived[number][share].append((1.0, (core,)))
    order = sorted(graph.ancestors(list(arrived), lambda number: False))
    active: set[int] = set()
    for number in order:
        formula = graph.formulas[number]
        if _reads(formula, slots) or not active.isdisjoint(formula.args):
            active.add(number)

    found: dict[int, int] = {}
    inputs: dict[Matrix, _Sums] = defaultdict(lambda: defaultdict(list))  # by core
    for number in reversed(order):
        if number not in active or number not in arrived:
            continue
        formula = graph.formulas[number]
        share, core = _gradient(graph, formula, arrived.pop(number))
        if isinstance(formula, Given):
            found[number] = core
        elif isinstance(formula, MatrixProduct) and formula.matrix.slot in slots:
            inputs[formula.matrix][core].append((1.0, (share, formula.args[0])))
        for position, arg in enumerate(formula.args):
            if arg in active:
                arrived[arg][share] += _through(graph, number, position, core)

    for matrix, by_core in inputs.items():
        args: list[int] = []
        for core, monomials in by_core.items():
            width = graph.width(core) // matrix.columns * matrix.rows
            args += graph.polynomial(monomials, width), core
        outer = graph.add(OuterSum(0, tuple(args), matrix))
        found[outer] = outer
    return found


def _reads(formula: Formula, slots: Collection[int]) -> bool:
    if isinstance(formula, MatrixProduct):
        return formula.matrix.slot in slots
    return isinstance(formula, Given) and formula.slot in slots


def _gradient(graph: FormulaGraph, formula: Formula, arrived: _Sums) -> tuple[int, int]:
    """The share and the core of all that has arrived at a formula."""
    width = formula.width
    pairs = [(share, graph.polynomial(cores, width)) for share, cores in arrived.items()]
    is_bias = isinstance(formula, MatrixProduct) and formula.matrix.is_row
    if len(pairs) > 1 or is_bias or isinstance(formula, Given):
        return ONE, graph.polynomial([(1.0, pair) for pair in pairs], width)
    return pairs[0]


def _through(graph: FormulaGraph, number: int, position: int, core: int) -> Iterator[Monomial]:
    """What the gradient `core` of a formula adds to that of its argument at `position`."""
    formula = graph.formulas[number]
    arg = formula.args[position]
    if isinstance(formula, MatrixProduct):
        yield 1.0, (graph.product(core, formula.matrix.transposed()),)
    elif isinstance(formula, ColumnMove):
        pairs = tuple((source, target) for target, source in formula.pairs[position])
        yield 1.0, (graph.move([(core, pairs)], graph.width(arg)),)
    elif isinstance(formula, Polynomial):
        factors = each_factor(formula.monomials)
        monomials = [(scale, (*rest, core)) for scale, factor, rest in factors if factor == arg]
        if graph.width(arg) == formula.width:
            yield from monomials
        else:  # it was broadcast
            pairs = tuple((0, column) for column in range(formula.width))
            yield 1.0, (graph.move([(graph.polynomial(monomials, formula.width), pairs)], 1),)
    else:
        yield 1.0, (core, graph.slope(number))
