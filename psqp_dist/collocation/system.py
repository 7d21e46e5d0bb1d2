"""Equations and their conditions, with the places where each must hold."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.runtime import sizes
from psqp_dist.runtime.deployment import deployed
from psqp_dist.runtime.randomness import scrambled
from psqp_dist.runtime.settings import values_only

# The coordinates, and then whatever else a residual needs of each point, such as its label.
Points = tuple[Tensor, ...]
# Of the network, or a function in its place. It gives a matrix, with a row for each point.
PointResidual = Callable[[Any, Points], Tensor]
Draw = Callable[[np.random.Generator, int], Points]

_NUDGE = 1e-3  # of each weight, relatively
_MISMATCH = 1e-7  # of a column's largest value


class Equations(NamedTuple):
    """They hold all over a region, and have a column each.

    Attributes:
        draw: Gives so many random points of the region, or all if it has fewer.
        between: If those are only given ones, draws others to check the result at.
    """

    residual: PointResidual
    draw: Draw
    between: Draw | None = None


class Condition(NamedTuple):
    """It holds at all the points of its `pool`.

    Attributes:
        is_given: Every step takes them all. Else they are a dense sample, from which to choose.
        noise: The standard deviation of its measurements, or 0 if it is to hold exactly.
    """

    name: str
    residual: PointResidual
    pool: Points
    is_given: bool = False
    noise: float = 0.0


class System(NamedTuple):
    """All that one network is to satisfy."""

    equations: Equations
    conditions: Sequence[Condition]


def rows_of(points: Points, rows: slice | Tensor) -> Points:
    """Some of the points."""
    return tuple(tensor[rows] for tensor in points)


def some_of(points: Points, count: int) -> Points:
    """Up to so many, at even steps through them."""
    return rows_of(points, slice(None, None, -(-len(points[0]) // count)))


def differentiable(points: Points) -> Points:
    """With coordinates that autograd can differentiate by."""
    return points[0].detach().requires_grad_(), *points[1:]


@contextmanager
def nudged(net: nn.Module) -> Iterator[None]:
    """In the block the weights are a little off, so that a residual is more than its rounding."""
    weights = [param.detach() for param in net.parameters()]
    saved = [weight.clone() for weight in weights]
    try:
        for weight in weights:
            weight *= 1 + _NUDGE * scrambled(weight.numel(), weight.device).view_as(weight)
        yield
    finally:
        for weight, old in zip(weights, saved, strict=True):
            weight.copy_(old)


def differ(found: Tensor, expected: Tensor) -> bool:
    """Whether two ways to a residual's values at `nudged` weights disagree, in any column."""
    return bool(((found - expected).abs() > _MISMATCH * expected.abs().amax(0)).any())


def values_of(residual: PointResidual, net: nn.Module, points: Points) -> Tensor:
    """The residual at any number of points, with no graph."""
    x = points[0]
    size = sizes.CHUNK_ROWS.on(x.device)
    chunks = [rows_of(points, slice(top, top + size)) for top in range(0, len(x), size)]
    with deployed([net], x.device) as deployment, deployment, values_only():
        return torch.cat([residual(net, differentiable(chunk)).detach() for chunk in chunks])
