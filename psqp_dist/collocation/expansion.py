"""Gives the speed of `derivatives` to a residual that differentiates by nested autograd.

In the network's place the residual gets its Taylor polynomial around each point. That has the same
derivatives there, and autograd then works on a few columns, and not on every layer.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import torch
from torch import Tensor, nn

from psqp_dist.calculus.inputs import derivatives
from psqp_dist.calculus.passes import Order
from psqp_dist.collocation.system import (
    PointResidual,
    Points,
    differ,
    differentiable,
    nudged,
    values_of,
)

_HIGHEST_DEGREE = 6
_MOST_TERMS = 250  # of a polynomial that is tried


class Expanded:
    """`residual`, given the derivatives of those orders alone. Any others are 0 to it."""

    def __init__(self, residual: PointResidual, orders: Sequence[Order]) -> None:
        self.plain = residual
        self.orders = orders

    def __call__(self, net: nn.Module, points: Points) -> Tensor:
        coefficients = derivatives(net, points[0], self.orders)
        return _with_polynomial(self.plain, points, coefficients, self.orders)

    def agrees(self, net: nn.Module, points: Points) -> bool:
        """Whether it gives the plain residual's values, near the present weights."""
        with nudged(net):
            return not differ(values_of(self, net, points), values_of(self.plain, net, points))


def expanded(residual: PointResidual, net: nn.Module, points: Points) -> Expanded | None:
    """With the derivatives that it uses at these points; None if no polynomial gives its values."""
    columns = range(points[0].shape[1])
    every: list[Order] = []
    for degree in range(1, _HIGHEST_DEGREE + 1):
        every += combinations_with_replacement(columns, degree)
        if len(every) > _MOST_TERMS:
            break
        try:
            found = Expanded(residual, _used(residual, net, points, every))
            if found.agrees(net, points):
                return found
        except RuntimeError:  # autograd has been asked for a derivative above that degree
            continue
    return None


def takes_derivatives(residual: PointResidual, net: nn.Module, points: Points) -> bool:
    """Whether it needs more of the network than its values."""

    def flattened(_: nn.Module, own: Points) -> Tensor:
        return residual(lambda x: net(x.detach()), own)

    expected = values_of(residual, net, points)
    try:
        return not torch.equal(values_of(flattened, net, points), expected)
    except RuntimeError:  # autograd has been asked for a derivative that has no graph
        return True


def _used(
    residual: PointResidual, net: nn.Module, points: Points, orders: Sequence[Order]
) -> list[Order]:
    """The orders on whose coefficients the residual depends."""
    value = net(points[0]).detach()
    coefficients = [torch.randn_like(value).requires_grad_() for _ in orders]
    values = _with_polynomial(residual, differentiable(points), [value, *coefficients], orders)
    slopes = torch.autograd.grad(
        values, coefficients, torch.randn_like(values), materialize_grads=True
    )
    return [order for order, slope in zip(orders, slopes, strict=True) if slope.nan_to_num().any()]


def _with_polynomial(
    residual: PointResidual, points: Points, coefficients: Sequence[Tensor], orders: Sequence[Order]
) -> Tensor:
    x, *others = points
    # A copy, so that derivatives by it see the polynomial and not its coefficients.
    return residual(_polynomial(x.detach(), coefficients, orders), (x.clone(), *others))


def _polynomial(
    centre: Tensor, coefficients: Sequence[Tensor], orders: Sequence[Order]
) -> Callable[[Tensor], Tensor]:
    """The function whose value and derivatives at `centre` are the coefficients."""
    value, *slopes = coefficients

    def at(x: Tensor) -> Tensor:
        offsets = (x - centre).split(1, 1)
        terms = dict(zip(orders, slopes, strict=True))
        for order in orders:
            repeats = math.prod(math.factorial(order.count(column)) for column in set(order))
            terms[order] = terms[order] / repeats if repeats > 1 else terms[order]
        terms[()] = value
        # Horner's scheme, from the highest order down.
        while len(terms) > 1:
            order = max(terms, key=len)
            term = terms.pop(order) * offsets[order[-1]]
            terms[order[:-1]] = terms[order[:-1]] + term if order[:-1] in terms else term
        return terms[()]

    return at
