"""The backward pass of a graph, as more formulas.

A gradient is kept as a number for each point, its *share*, times a *core*. In a network with one
output, all derivatives that feed no others have the same core: the network's own gradient. So they
go back as one, and u, u_x, u_t and u_xx cost three products a layer and not four.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable

from psqp_dist.calculus.algebra import ONE, Graph, Matrix, Term, each_factor


def pull_back(
    graph: Graph, seeds: Iterable[tuple[int, int]], slots: Collection[int]
) -> dict[int, int]:
    """From nodes with the nodes of their gradients, to the gradients by the tensors in `slots`.

    Returns:
        For each "given" node its gradient, and each Matrix's "outer" node for itself.
    """
    terms: dict[int, dict[int, list[Term]]] = defaultdict(lambda: defaultdict(list))  # by share
    for number, seed in seeds:
        share, core = (seed, ONE) if graph.width(seed) == 1 else (ONE, seed)
        terms[number][share].append((1.0, (core,)))
    order = sorted(graph.ancestors(list(terms), lambda number: False))
    active: set[int] = set()
    for number in order:
        op, _, args, detail = graph.nodes[number]
        if (op in ("given", "product") and detail[0] in slots) or not active.isdisjoint(args):
            active.add(number)

    found: dict[int, int] = {}
    inputs: dict[Matrix, dict[int, list[Term]]] = defaultdict(lambda: defaultdict(list))  # by core
    for number in reversed(order):
        if number not in active or number not in terms:
            continue
        op, width, args, detail = graph.nodes[number]
        cores = {share: graph.poly(own, width) for share, own in terms.pop(number).items()}
        if len(cores) > 1 or op == "given" or (op == "product" and detail.is_row):
            cores = {ONE: graph.poly([(1.0, pair) for pair in cores.items()], width)}
        ((share, core),) = cores.items()
        if op == "given":
            found[number] = core
        elif op == "product" and detail.slot in slots:
            inputs[detail][core].append((1.0, (share, args[0])))
        for arg, term in _through(graph, number, core, active):
            terms[arg][share].append(term)

    for matrix, by_core in inputs.items():
        pairs = [
            (graph.poly(own, graph.width(core) // matrix.columns * matrix.rows), core)
            for core, own in by_core.items()
        ]
        outer = graph.add("outer", 0, sum(pairs, ()), matrix)
        found[outer] = outer
    return found


def _through(graph: Graph, number: int, core: int, active: set[int]) -> Iterable[tuple[int, Term]]:
    """What the gradient `core` of a node adds to those of its active arguments."""
    op, width, args, detail = graph.nodes[number]
    for position, arg in enumerate(args):
        if arg not in active:
            continue
        if op == "curve":
            yield arg, (1.0, (core, graph.slope(number)))
        elif op == "product":
            yield arg, (1.0, (graph.product(core, transposed(detail)),))
        elif op == "move":
            pairs = tuple((source, target) for target, source in detail[position])
            yield arg, (1.0, (graph.move([(core, pairs)], graph.width(arg)),))
        else:
            own = [(scale, (*rest, core)) for scale, f, rest in each_factor(detail) if f == arg]
            if graph.width(arg) < width:
                pairs = tuple((0, column) for column in range(width))
                own = [(1.0, (graph.move([(graph.poly(own, width), pairs)], 1),))]
            yield from ((arg, term) for term in own)


def transposed(matrix: Matrix) -> Matrix:
    return matrix._replace(rows=matrix.columns, columns=matrix.rows, flipped=not matrix.flipped)
