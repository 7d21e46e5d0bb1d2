"""The range of numbers within which the formulas give autograd's results.

The passes multiply slopes from the points towards the output, and autograd from the output towards
the points. Near the ends of the floating-point range only one of the two orders may work: the slope
of 1/b underflows before it meets a large numerator, or a branch that is not taken overflows before
it meets its mask. Such calls are left to autograd.

A network of bounded activations, such as tanh, has bounded derivatives at any point. It is not
checked, so a GPU need not wait for it.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from psqp_dist.calculus import curves
from psqp_dist.calculus.formulas import AutogradCurve, Curve, Formula, Given, Polynomial
from psqp_dist.calculus.passes import PassPlan
from psqp_dist.calculus.symbols import NoRule

# Scales are multiplied as Python's floats. Within this one, no product of a monomial's is lost.
_LARGEST_SCALE = 1e50
# The share of a dtype's exponents that a scale may take. The rest is for its factors.
_SCALE_EXPONENTS = 0.75


class OutOfRange(NoRule):
    """Every operation has a rule, but the numbers are too large or too small for the formulas."""

    def __init__(self) -> None:
        super().__init__("numbers that are huge, tiny or not finite")


class RangeCheck:
    """Tells whether one plan's numbers are in range, for derivatives up to the order `highest`."""

    def __init__(self, plan: PassPlan, highest: int, dtype: torch.dtype) -> None:
        largest = torch.finfo(dtype).max
        self._scales_fit = _scales_fit(plan, min(largest**_SCALE_EXPONENTS, _LARGEST_SCALE))
        # The gradient of a derivative of a/b has b to the power highest + 2. One more is for a.
        self._limit = largest ** (1 / (highest + 3))

        formulas = plan.graph.formulas
        unbounded = _unbounded(formulas)
        forward = plan.forward
        computed = [forward.formulas[step] for step in forward.steps if step not in forward.fed]
        operands = {arg for formula in computed for arg in formula.args}
        self._poles: dict[int, int] = {}
        self._operands: list[int] = []
        for number in plan.fed:
            formula = formulas[number]
            if isinstance(formula, Curve) and formula.name in curves.POLES:
                self._poles[number] = curves.POLES[formula.name]
            elif number in unbounded and (number in operands or _is_steep(formula)):
                self._operands.append(number)

    def verify(
        self, fed: Mapping[int, Tensor], results: Sequence[Tensor], constants: Sequence[Tensor]
    ) -> None:
        """Raise `OutOfRange` unless the passes can be trusted. It reads the device at most once.

        Args:
            fed: The values that the passes are given.
            results: The derivatives that the forward pass found.
            constants: Tensors of the model that the formulas take for constants, such as 0·x.
        """
        if not self._scales_fit:
            raise OutOfRange
        if not (self._operands or self._poles or constants):
            return
        with torch.no_grad():
            limited = [(fed[number], self._limit) for number in self._operands]
            for number, power in self._poles.items():
                limit = self._limit ** (1 / power)
                limited += (fed[number], limit), (fed[number].reciprocal(), limit)
            limited += [(tensor, math.inf) for tensor in (torch.cat(list(results), 1), *constants)]
            ends = torch.stack([end for tensor, _ in limited for end in tensor.aminmax()]).tolist()
        for (_, limit), low, high in zip(limited, ends[::2], ends[1::2], strict=True):
            if not -limit < low <= high < limit:
                raise OutOfRange


def _scales_fit(plan: PassPlan, limit: float) -> bool:
    """Whether the numbers in the formulas are moderate, but for those that no derivative has."""
    for formula in (*plan.graph.formulas, *plan.forward.formulas):
        if not isinstance(formula, Polynomial):
            continue
        for scale, factors in formula.monomials:
            is_offset = not factors and len(formula.monomials) > 1
            is_infinite_branch = math.isinf(scale) and _only_selects(plan, factors)
            if not (1 / limit < abs(scale) < limit or is_offset or is_infinite_branch):
                return False
    return True


def _only_selects(plan: PassPlan, factors: Sequence[int]) -> bool:
    """Whether this is a branch of `where` that is a number."""
    if len(factors) != 1:
        return False
    formula = plan.graph.formulas[factors[0]]
    return isinstance(formula, Curve) and formula.name in ("is_zero", "is_nonzero")


def _is_steep(formula: Formula) -> bool:
    """Whether this is a curve that may be huge or NaN where its argument is moderate."""
    if isinstance(formula, AutogradCurve):
        return not formula.slope.piecewise_linear and formula.slope.depth > 0
    if isinstance(formula, Curve):
        return formula.name not in curves.BOUNDED | curves.LINEARLY_BOUNDED
    return False


def _unbounded(formulas: Sequence[Formula]) -> set[int]:
    """The formulas that, for fixed weights, may grow without bound as the points move."""
    found: set[int] = set()
    for number, formula in enumerate(formulas):
        if isinstance(formula, Given):
            grows = formula.slot == 0
        elif isinstance(formula, Curve) and formula.name in curves.BOUNDED:
            grows = False
        elif isinstance(formula, AutogradCurve):
            grows = formula.slope.depth == 0 or not formula.slope.piecewise_linear
        else:
            grows = _is_steep(formula) or not found.isdisjoint(formula.args)
        if grows:
            found.add(number)
    return found
