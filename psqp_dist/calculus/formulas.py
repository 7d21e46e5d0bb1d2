"""The kinds of formula for what happens at one point.

A formula's value is a row of `width` numbers for each point. It names its arguments by their
numbers in a `FormulaGraph`. A *slot* is the number of one of the model's tensors in a recording.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

# A scale times some formulas, each of full width or of width 1.
Monomial = tuple[float, tuple[int, ...]]
# Each is (target column, source column).
ColumnPairs = tuple[tuple[int, int], ...]

ONE = 0  # the number of the constant 1, in every graph
MOST_FACTORS = 4  # in a monomial, as in native/csrc/machine.h


class Matrix(NamedTuple):
    """The tensor in `slot`, with its dimensions in `order`, as a matrix."""

    slot: int
    order: tuple[int, ...]  # empty if they stay as they are
    rows: int
    columns: int
    flipped: bool = False  # and then transposed
    is_row: bool = False  # it only ever multiplies ONE, as a bias does

    def transposed(self) -> "Matrix":
        """The same tensor as the transposed matrix."""
        return self._replace(rows=self.columns, columns=self.rows, flipped=not self.flipped)


class Slope(NamedTuple):
    """Derivative number `depth` of the tensor in slot `y` by that in `z`, which autograd finds."""

    y: int
    z: int
    depth: int
    piecewise_linear: bool


class Origin(NamedTuple):
    """Where a formula's value is read, if it need not be computed."""

    source: int | Slope  # a slot, or a slope of one
    axis: int  # the dimension that runs over the points


@dataclass(frozen=True, slots=True)
class Formula:
    """What all kinds have in common."""

    width: int
    args: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Given(Formula):
    """A tensor from outside with a row for each point. Slot 0 holds the points themselves."""

    slot: int
    axis: int


@dataclass(frozen=True, slots=True)
class Seed(Formula):
    """The gradient that a backward pass is given for the result at `position`."""

    position: int


@dataclass(frozen=True, slots=True)
class Polynomial(Formula):
    """A sum of elementwise products."""

    monomials: tuple[Monomial, ...]


@dataclass(frozen=True, slots=True)
class Curve(Formula):
    """One of the elementwise functions in `curves.py`."""

    name: str
    constants: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class AutogradCurve(Formula):
    """An elementwise function, or a slope of one, whose further slopes autograd finds."""

    slope: Slope
    axis: int


@dataclass(frozen=True, slots=True)
class MatrixProduct(Formula):
    """Each `matrix.rows` columns of the argument, times the matrix."""

    matrix: Matrix


@dataclass(frozen=True, slots=True)
class ColumnMove(Formula):
    """Adds columns of each argument into the columns of the result."""

    pairs: tuple[ColumnPairs, ...]  # for each argument


@dataclass(frozen=True, slots=True)
class OuterSum(Formula):
    """The gradient of `matrix`: args[0] ⊗ args[1] + args[2] ⊗ args[3] + …, over all points."""

    matrix: Matrix


def polynomial_of(monomials: Iterable[Monomial], width: int) -> Polynomial:
    """The formula of exactly these monomials."""
    monomials = tuple(monomials)
    args = dict.fromkeys(factor for _, factors in monomials for factor in factors)
    return Polynomial(width, tuple(args), monomials)


def each_factor(monomials: Iterable[Monomial]) -> Iterator[tuple[float, int, tuple[int, ...]]]:
    """For the product rule: each factor, with its monomial's scale and other factors."""
    for scale, factors in monomials:
        for i, factor in enumerate(factors):
            yield scale, factor, factors[:i] + factors[i + 1 :]
