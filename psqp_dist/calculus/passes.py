"""From a model's formulas and the orders wanted, to the passes that compute them."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain

from psqp_dist.calculus.adjoints import pull_back
from psqp_dist.calculus.algebra import FormulaGraph
from psqp_dist.calculus.formulas import (
    MOST_FACTORS,
    Formula,
    Given,
    Matrix,
    MatrixProduct,
    Monomial,
    OuterSum,
    Polynomial,
    Seed,
    each_factor,
    polynomial_of,
)
from psqp_dist.calculus.translation import Translation

Order = tuple[int, ...]  # the columns to differentiate by


@dataclass(frozen=True, eq=False)
class Pass:
    """A sequence of formulas, which `eager.py` and `compiled.py` can both run."""

    formulas: Sequence[Formula]
    steps: list[int]  # the formulas to get, in order
    fed: list[int]  # those of them that are handed in
    matrices: list[Matrix]
    results: Sequence[tuple[int, ...]]  # each an `OuterSum`, or formulas to put side by side
    kept: Sequence[int]  # what the forward pass leaves for the backward pass

    def uniform(self) -> set[int]:
        """The steps whose values are alike at all points."""
        found: set[int] = set()
        for number in self.steps:
            formula = self.formulas[number]
            if number in self.fed or number in self.kept or isinstance(formula, OuterSum):
                continue
            if found.issuperset(formula.args):
                found.add(number)
        return found


class PassPlan:
    """The passes of one model and one set of orders. They are fed with the model's own values.

    Attributes:
        graph: The formulas of the results and of the fullest backward pass.
        outputs: The formulas of the model's outputs, and then of their derivatives.
        forward: The pass that computes those, and keeps nothing.
        widest: The most numbers for each point in any of its steps.
        tables: Computes the curves that the passes need and the model did not, such as cos for sin.
        fed: The formulas that any pass needs from the model or from `tables`.
        origins: Where those of them that come from the model are read.
        weights: The slots that are read as matrices.
        inputs: The tensors with a row for each point that may get a gradient, by formula.
    """

    def __init__(self, translation: Translation, orders: tuple[Order, ...]) -> None:
        self.graph = FormulaGraph(translation.formulas, translation.known)
        self.outputs = list(translation.outputs)
        for order in orders:
            for number in translation.outputs:
                for column in order:
                    number = self.graph.derivative(number, column)
                self.outputs.append(number)
        results: list[tuple[int, ...]] = [(number,) for number in self.outputs]
        self.forward = _schedule(self.graph, results, self.graph.is_fed)
        self.widest = max(map(self.graph.width, self.forward.steps))

        # The fullest backward pass shows what any will need.
        graph, found = self._pulled_back([True] * len(results), translation.trained)
        self.graph = graph
        grads: list[tuple[int, ...]] = [(number,) for number in found.values()]
        self._keeping = self._keeping_passes(results, grads)

        whole = _schedule(graph, results + grads, graph.is_fed)
        self.fed = [n for n in whole.fed if not isinstance(graph.formulas[n], Seed)]
        curves = [(number,) for number in self.fed if not graph.is_known(number)]
        self.tables = _schedule(graph, curves, graph.is_known)
        self.origins = {n: graph.known[n] for n in self.fed + self.tables.fed if graph.is_known(n)}

        matrices = whole.matrices + self.tables.matrices
        self.inputs: dict[int, Given] = {}
        for number in found:
            formula = graph.formulas[number]
            if isinstance(formula, OuterSum):
                matrices.append(formula.matrix)
            elif isinstance(formula, Given):
                self.inputs[number] = formula
        self.weights = sorted({matrix.slot for matrix in matrices})
        self.backward = cache(self._backward)

    def keeping(self, by_kernel: bool) -> Pass:
        """The forward pass that leaves values for the backward one, for the kernel or for torch."""
        return self._keeping[by_kernel]

    def _keeping_passes(
        self, results: list[tuple[int, ...]], grads: list[tuple[int, ...]]
    ) -> dict[bool, Pass]:
        """The kernel keeps the matrix products and repeats the rest in cache. Torch keeps all."""
        graph = self.graph
        computed = set(graph.ancestors(self.outputs, graph.is_fed)) - set(self.forward.fed)
        products = {n for n in computed if isinstance(graph.formulas[n], MatrixProduct)}
        offers = {True: sorted(products - self.forward.uniform()), False: sorted(computed)}
        passes = {}
        for by_kernel, offered in offers.items():
            needed = set(_schedule(graph, grads, graph.is_fed, restored=offered).steps)
            kept = [number for number in offered if number in needed]
            passes[by_kernel] = _schedule(graph, results, graph.is_fed, to_keep=kept)
        return passes

    def _pulled_back(
        self, seeded: Sequence[bool], slots: Collection[int]
    ) -> tuple[FormulaGraph, dict[int, int]]:
        # A copy, so that no pass's order of sums depends on which others were planned before.
        graph = FormulaGraph(self.graph.formulas, self.graph.known.items())
        seeds = []
        for position, number in enumerate(self.outputs):
            seed = graph.add(Seed(graph.width(number), (), position))
            if seeded[position]:
                seeds.append((number, seed))
        return graph, pull_back(graph, seeds, slots)

    def _backward(
        self,
        seeded: tuple[bool, ...],
        slots: tuple[int, ...],
        captured: tuple[int, ...],
        after: Pass | None,
    ) -> tuple[Pass, list[int | Matrix]]:
        """A backward pass, and for each of its gradients the number of its `Given`, or its matrix.

        Args:
            seeded: For each output, whether it has a gradient.
            slots: The tensors whose gradients are wanted.
            captured: The matrices that get two results in place of one: the factors of each
                point's gradient. A row gets the second alone.
            after: The forward pass whose kept values are at hand, if any.
        """
        graph, found = self._pulled_back(seeded, slots)
        results: list[tuple[int, ...]] = []
        targets: list[int | Matrix] = []
        for target, gradient in found.items():
            formula = graph.formulas[target]
            targets.append(formula.matrix if isinstance(formula, OuterSum) else target)
            if isinstance(formula, OuterSum) and formula.matrix.slot in captured:
                if not formula.matrix.is_row:
                    results.append(formula.args[::2])
                results.append(formula.args[1::2])
            else:
                results.append((gradient,))
        restored = after.kept if after else ()
        return _schedule(graph, results, graph.is_fed, restored=restored), targets


def _schedule(
    graph: FormulaGraph,
    results: Sequence[tuple[int, ...]],
    is_fed: Callable[[int], bool],
    restored: Sequence[int] = (),
    to_keep: Sequence[int] = (),
) -> Pass:
    """The pass to `results`. A backward one has values `restored`, and a forward one `to_keep`."""
    roots = list(chain.from_iterable(results))
    steps = graph.ancestors(roots, lambda number: number in restored or is_fed(number))
    fed = list(filter(is_fed, steps))
    handed = {*fed, *restored}
    formulas, steps = _inlined(graph.formulas, steps, handed, [*roots, *to_keep])
    computed = [formulas[number] for number in steps if number not in handed]
    matrices = dict.fromkeys(f.matrix for f in computed if isinstance(f, MatrixProduct))
    return Pass(formulas, steps, fed, list(matrices), results, restored or to_keep)


def _inlined(
    formulas: Sequence[Formula], steps: list[int], handed: set[int], results: Sequence[int]
) -> tuple[list[Formula], list[int]]:
    """The formulas and steps, with the polynomials that are used once written into their users."""
    formulas = list(formulas)
    computed = [number for number in steps if number not in handed]
    uses = Counter(results)
    for number in computed:
        formula = formulas[number]
        if isinstance(formula, Polynomial):
            uses.update(factor for _, factor, _ in each_factor(formula.monomials))
        else:
            uses.update(formula.args)

    used_once: dict[int, Polynomial] = {}
    gone: set[int] = set()
    for number in computed:
        formula = formulas[number]
        if not isinstance(formula, Polynomial):
            continue
        monomials = []
        waiting = list(formula.monomials)
        while waiting:
            monomial = waiting.pop()
            expansion = _expansion(monomial, formula.width, used_once)
            if expansion is None:
                monomials.append(monomial)
            else:
                gone.add(expansion[0])
                waiting += expansion[1]
        inlined = polynomial_of(monomials, formula.width)
        formulas[number] = inlined
        if uses[number] == 1:
            used_once[number] = inlined
    return formulas, [step for step in steps if step not in gone]


def _expansion(
    monomial: Monomial, width: int, candidates: Mapping[int, Polynomial]
) -> tuple[int, list[Monomial]] | None:
    """A factor that can be written out at no further cost, and the monomials that result."""
    for scale, factor, rest in each_factor([monomial]):
        inner = candidates.get(factor)
        if inner is None or inner.width != width or not inner.monomials:
            continue
        fits = len(inner.monomials) == 1 and len(inner.monomials[0][1] + rest) <= MOST_FACTORS
        if fits or not rest:
            return factor, [(scale * own, rest + others) for own, others in inner.monomials]
    return None
