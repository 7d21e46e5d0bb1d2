"""A graph of formulas, and their derivatives by the point's coordinates."""

from collections.abc import Callable, Iterable, Sequence

from psqp_dist.calculus.curves import SLOPES
from psqp_dist.calculus.formulas import (
    MOST_FACTORS,
    ONE,
    AutogradCurve,
    ColumnMove,
    ColumnPairs,
    Curve,
    Formula,
    Given,
    Matrix,
    MatrixProduct,
    Monomial,
    Origin,
    Polynomial,
    Seed,
    Slope,
    each_factor,
    polynomial_of,
)


class FormulaGraph:
    """Formulas by number. Equal ones get the same number, so nothing is computed twice.

    Attributes:
        formulas: Each comes after its arguments.
        known: The origin of each formula whose value the model has computed.
    """

    def __init__(
        self, formulas: Iterable[Formula] = (), known: Iterable[tuple[int, Origin]] = ()
    ) -> None:
        self.formulas = list(formulas) or [polynomial_of([(1.0, ())], 1)]
        self.known = dict(known)
        self._numbers = {formula: number for number, formula in enumerate(self.formulas)}
        self._derivatives: dict[tuple[int, int], int] = {}

    def add(self, formula: Formula) -> int:
        """The number of a formula, which is new unless the graph has an equal one."""
        number = self._numbers.setdefault(formula, len(self.formulas))
        if number == len(self.formulas):
            self.formulas.append(formula)
        return number

    def width(self, number: int) -> int:
        """How many numbers the formula gives for each point."""
        return self.formulas[number].width

    def zero(self, width: int) -> int:
        """The constant 0."""
        return self.add(polynomial_of([], width))

    def is_zero(self, number: int) -> bool:
        """Whether the formula is the constant 0."""
        formula = self.formulas[number]
        return isinstance(formula, Polynomial) and not formula.monomials

    def is_known(self, number: int) -> bool:
        """Whether the model has computed this formula's value."""
        return number in self.known

    def is_fed(self, number: int) -> bool:
        """Whether a forward or backward pass gets this formula's value from outside."""
        return number in self.known or isinstance(self.formulas[number], Seed | Curve)

    def given(self, slot: int, axis: int, width: int) -> int:
        """The tensor in `slot`, whose dimension `axis` runs over the points."""
        number = self.add(Given(width, (), slot, axis))
        self.known[number] = Origin(slot, axis)
        return number

    def polynomial(self, monomials: Iterable[Monomial], width: int) -> int:
        """The sum of the monomials, with like ones collected."""
        collected: dict[tuple[int, ...], float] = {}
        for monomial in monomials:
            if any(map(self.is_zero, monomial[1])):  # even if its scale is infinite
                continue
            scale, factors = self._simplified(monomial, width)
            collected[factors] = collected.get(factors, 0.0) + scale
        kept = [(scale, factors) for factors, scale in collected.items() if scale]
        if len(kept) == 1:
            scale, factors = kept[0]
            if scale == 1 and len(factors) == 1 and self.width(factors[0]) == width:
                return factors[0]
        return self.add(polynomial_of(kept, width))

    def _simplified(self, monomial: Monomial, width: int) -> Monomial:
        """With at most `MOST_FACTORS`, none of which is a mere multiple of another formula."""
        scale, factors = monomial
        kept: list[int] = []
        for factor in factors:
            inner_scale, inner_factors = self._as_multiple(factor)
            scale *= inner_scale
            kept += inner_factors
        while len(kept) > MOST_FACTORS:
            kept[:2] = [self.polynomial([(1.0, tuple(kept[:2]))], width)]
        return scale, tuple(sorted(kept))

    def _as_multiple(self, number: int) -> Monomial:
        formula = self.formulas[number]
        if isinstance(formula, Polynomial) and number not in self.known:
            monomials = formula.monomials
            if len(monomials) == 1 and len(monomials[0][1]) <= 1:
                return monomials[0]
        return 1.0, (number,)

    def curve(self, z: int, name: str, *constants: float) -> int:
        """An elementwise function from `curves.py`."""
        return self.add(Curve(self.width(z), (z,), name, constants))

    def autograd_curve(self, z: int, slope: Slope, axis: int) -> int:
        """An elementwise function whose slopes are left to autograd."""
        number = self.add(AutogradCurve(self.width(z), (z,), slope, axis))
        self.known[number] = Origin(slope, axis)
        return number

    def product(self, source: int, matrix: Matrix) -> int:
        """Each `matrix.rows` columns of `source`, times the matrix."""
        width = self.width(source) // matrix.rows * matrix.columns
        if self.is_zero(source):
            return self.zero(width)
        return self.add(MatrixProduct(width, (source,), matrix))

    def move(self, sources: Iterable[tuple[int, ColumnPairs]], width: int) -> int:
        """The sum of some columns of each source, each in its target column."""
        args: list[int] = []
        all_pairs: list[ColumnPairs] = []
        for source, pairs in sources:
            formula = self.formulas[source]
            # A move of a unit vector is one again, so a slice without the coordinate is seen as 0.
            if isinstance(formula, ColumnMove) and formula.args == (ONE,):
                ones = [target for target, _ in formula.pairs[0]]
                source = ONE
                pairs = tuple((target, 0) for target, read in pairs for one in ones if one == read)
            if pairs and not self.is_zero(source):
                args.append(source)
                all_pairs.append(pairs)
        if not args:
            return self.zero(width)
        identity = tuple((column, column) for column in range(width))
        if all_pairs == [identity] and self.width(args[0]) == width:
            return args[0]
        return self.add(ColumnMove(width, tuple(args), tuple(all_pairs)))

    def slope(self, number: int) -> int:
        """The derivative of a curve by its argument."""
        curve = self.formulas[number]
        (z,) = curve.args
        if isinstance(curve, AutogradCurve):
            if curve.slope.piecewise_linear and curve.slope.depth > 0:
                return self.zero(curve.width)
            deeper = curve.slope._replace(depth=curve.slope.depth + 1)
            return self.autograd_curve(z, deeper, curve.axis)
        assert isinstance(curve, Curve)

        def factor(words: str) -> int:
            name, _, variable = words.rpartition(" ")
            argument = number if variable == "y" else z
            return self.curve(argument, name, *curve.constants) if name else argument

        monomials = [(scale, tuple(map(factor, words))) for scale, words in SLOPES[curve.name]]
        return self.polynomial(monomials, curve.width)

    def ancestors(self, roots: Sequence[int], is_end: Callable[[int], bool]) -> list[int]:
        """What `roots` are made from, up to the ends, each as late as its first use allows."""
        found: dict[int, None] = {}
        waiting = [(root, False) for root in reversed(roots)]
        while waiting:
            number, ready = waiting.pop()
            if ready or is_end(number):
                found.setdefault(number)
            elif number not in found:
                waiting.append((number, True))
                waiting += [(arg, False) for arg in reversed(self.formulas[number].args)]
        return list(found)

    def derivative(self, root: int, column: int) -> int:
        """The derivative of a formula by one column of the points."""
        done = self._derivatives
        for number in self.ancestors([root], lambda number: (number, column) in done):
            if (number, column) not in done:
                inner = {arg: done[arg, column] for arg in self.formulas[number].args}
                done[number, column] = self._chain_rule(number, inner, column)
        return done[root, column]

    def _chain_rule(self, number: int, inner: dict[int, int], column: int) -> int:
        """`inner` has the derivative of each argument."""
        formula = self.formulas[number]
        width = formula.width
        if isinstance(formula, Given) and formula.slot == 0:
            return self.move([(ONE, ((column, 0),))], width)
        if all(map(self.is_zero, inner.values())):
            return self.zero(width)
        derivatives = [inner[arg] for arg in formula.args]
        if isinstance(formula, MatrixProduct):
            return self.product(derivatives[0], formula.matrix)
        if isinstance(formula, ColumnMove):
            return self.move(zip(derivatives, formula.pairs, strict=True), width)
        if isinstance(formula, Polynomial):
            factors = each_factor(formula.monomials)
            monomials = [(scale, (*rest, inner[factor])) for scale, factor, rest in factors]
            return self.polynomial(monomials, width)
        return self.polynomial([(1.0, (self.slope(number), derivatives[0]))], width)
