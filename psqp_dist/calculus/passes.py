"""From a model's formulas and the orders wanted, to the passes that compute them."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

from psqp_dist.calculus.adjoints import pull_back
from psqp_dist.calculus.algebra import MOST_FACTORS, Graph, Matrix, Node, Slope, each_factor
from psqp_dist.calculus.curves import POLES
from psqp_dist.calculus.translation import Formulas

Order = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Program:
    """One pass, which `eager.py` and `compiled.py` can both run."""

    nodes: Sequence[Node]
    steps: list[int]  # the nodes to get, in order
    fed: list[int]  # those of them that are handed in
    matrices: list[Matrix]
    results: Sequence[tuple[int, ...]]  # each an "outer" node, or nodes to put side by side
    kept: Sequence[int]  # what the forward pass leaves for the backward pass


def _program(
    graph: Graph,
    results: Sequence[tuple[int, ...]],
    tables: bool = True,
    kept: Sequence[int] = (),
    lasting: Sequence[int] = (),
) -> Program:
    """With `tables` all curves are handed in. So is what was `kept`; `lasting` is to be kept."""
    is_fed = graph.is_fed if tables else graph.known.__contains__
    roots = sum(results, ())
    steps = graph.ancestors(roots, lambda number: number in kept or is_fed(number))
    fed = [*filter(is_fed, steps)]
    nodes, steps = _merged(graph.nodes, steps, {*fed, *kept}, [*roots, *lasting])
    products = [n for n in steps if nodes[n].op == "product" and n not in fed and n not in kept]
    matrices = dict.fromkeys(nodes[number].detail for number in products)
    return Program(nodes, steps, fed, [*matrices], results, kept or lasting)


def _merged(
    nodes: Sequence[Node], steps: list[int], handed: set[int], results: Sequence[int]
) -> tuple[list[Node], list[int]]:
    """With the polynomials that are used once written into their users, which saves their pass."""
    nodes, gone = list(nodes), set()
    polys = [n for n in steps if nodes[n].op == "poly" and n not in handed]
    uses = Counter(
        [*results, *(f for n in polys for _, factors in nodes[n].detail for f in factors)]
    )
    uses.update(a for n in set(steps) - handed - set(polys) for a in nodes[n].args)
    once = {number for number in polys if uses[number] == 1}
    for number in polys:
        terms, waiting = [], list(nodes[number].detail)
        while waiting:
            scale, factors = waiting.pop()
            for _, factor, rest in each_factor([(scale, factors)]):
                inner = nodes[factor].detail if factor in once else []
                fits = len(inner) == 1 and len(inner[0][1] + rest) <= MOST_FACTORS
                if inner and (fits or not rest) and nodes[factor].width == nodes[number].width:
                    waiting += [(scale * own, rest + others) for own, others in inner]
                    gone.add(factor)
                    break
            else:
                terms.append((scale, factors))
        args = tuple(dict.fromkeys(factor for _, factors in terms for factor in factors))
        nodes[number] = nodes[number]._replace(args=args, detail=tuple(terms))
    return nodes, [step for step in steps if step not in gone]


class Plan:
    """The model's own values are never computed again: the passes are fed with them.

    Attributes:
        tables: Computes the curves that the passes need and the model did not, such as cos for sin.
        fed: The nodes that any pass needs from the model or from `tables`.
        keeping: The forward pass that leaves values for the backward, for the kernel or for torch.
        weights: The slots that are read as matrices.
        inputs: The "given" nodes that may get a gradient.
    """

    def __init__(self, formulas: Formulas, orders: tuple[Order, ...]) -> None:
        self._graph = graph = Graph(formulas.nodes, formulas.known)
        self._outputs = list(formulas.outputs)
        for order in orders:
            for number in formulas.outputs:
                for column in order:
                    number = graph.derivative(number, column)
                self._outputs.append(number)
        results = [(number,) for number in self._outputs]
        self.forward = _program(graph, results)
        self.widest = max(graph.width(number) for number in self.forward.steps)

        # The fullest backward pass shows what any will need.
        self._graph, found = self._pulled([True] * len(results), formulas.trained)
        graph, grads = self._graph, [(number,) for number in found.values()]
        # The kernel keeps the dear products, and repeats the rest in cache. Torch repeats nothing.
        made = sorted({*graph.ancestors(self._outputs, graph.is_fed)} - {*self.forward.fed})
        products = {n for n in made if graph.nodes[n].op == "product"} - uniform(self.forward)
        self.keeping = {}
        for fused, offered in [(True, sorted(products)), (False, made)]:
            needed = set(_program(graph, grads, kept=offered).steps)
            kept = [number for number in offered if number in needed]
            self.keeping[fused] = _program(graph, results, lasting=kept)

        whole = _program(graph, results + grads)
        self.fed = [n for n in whole.fed if n in graph.known or graph.nodes[n].op == "curve"]
        curves = [(number,) for number in self.fed if number not in graph.known]
        self.tables = _program(graph, curves, tables=False)
        self.sources = {n: graph.known[n] for n in self.fed + self.tables.fed if n in graph.known}
        outers = [graph.nodes[n].detail for n in found if graph.nodes[n].op == "outer"]
        self.weights = sorted({m.slot for m in whole.matrices + self.tables.matrices + outers})
        self.inputs = {n: graph.known[n] for n in found if graph.nodes[n].op == "given"}
        self.risky = [number for number in self.fed if _may_be_infinite(graph.nodes[number])]
        self.backward = lru_cache(maxsize=None)(self._backward)

    def _pulled(
        self, seeded: Sequence[bool], slots: Collection[int]
    ) -> tuple[Graph, dict[int, int]]:
        # A copy, so that no pass's order of sums depends on which others were planned before.
        graph = Graph(self._graph.nodes, self._graph.known.items())
        seeds = [
            (number, graph.add("given", graph.width(number), (), ~position))
            for position, number in enumerate(self._outputs)
        ]
        return graph, pull_back(
            graph, [s for s, on in zip(seeds, seeded, strict=True) if on], slots
        )

    def _backward(
        self,
        seeded: tuple[bool, ...],
        slots: tuple[int, ...],
        captured: tuple[int, ...],
        fused: bool | None,
    ) -> tuple[Program, list[int | Matrix]]:
        """The pass, and for each gradient its "given" node or its Matrix.

        A matrix in `captured` gets two results in place of one: the factors of each point's gradient.
        A row gets the second alone.
        `fused` names the forward pass in `keeping` that ran, if any. The node of the seed of
        output i has the detail ~i.
        """
        graph, found = self._pulled(seeded, slots)
        results: list[tuple[int, ...]] = []
        targets: list[int | Matrix] = []
        for target, number in found.items():
            op, _, args, matrix = graph.nodes[target]
            targets.append(matrix if op == "outer" else target)
            factors = op == "outer" and matrix.slot in captured
            results += [args[::2], args[1::2]][matrix.is_row :] if factors else [(number,)]
        return _program(
            graph, results, kept=() if fused is None else self.keeping[fused].kept
        ), targets


plan_for = lru_cache(maxsize=64)(Plan)


def uniform(program: Program) -> set[int]:
    """The steps whose values are alike at all points."""
    found: set[int] = set()
    for number in program.steps:
        op, _, args, _ = program.nodes[number]
        computed = number not in program.fed and number not in program.kept
        if computed and op != "outer" and found.issuperset(args):
            found.add(number)
    return found


def _may_be_infinite(node: Node) -> bool:
    if node.op != "curve":
        return False
    name, *constants = node.detail
    return name in POLES or any(isinstance(c, Slope) and not c.straight for c in constants)
