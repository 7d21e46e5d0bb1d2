"""The public description of inequalities."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from psqp_dist.constraints.points import (
    PointFunction,
    is_local,
    restricted,
    sample_of,
    shaped_values,
)
from psqp_dist.runtime.deployment import deployed
from psqp_dist.runtime.randomness import Draws

Floats = NDArray[np.float64]
Bound = Tensor | ArrayLike | None
Shape = tuple[int, ...]

_FEW_POINTS = 3  # which show the shape of c


class Bounded:
    """The constraints `lower ≤ c ≤ upper`, which go wherever equalities do, alone or among them.

    c may have far more rows than equalities could: a step evaluates them all once, and takes J only
    for a few that are at or near their bounds. This part of the method has no convergence proof.

    Example::

        positive = Bounded(PointConstraints(model, lambda net, x: net(x), grid), lower=0.0)
        fair = Bounded(lambda: parity_gaps(model, batch), -0.05, 0.05)

    Args:
        constraints: `PointConstraints`, or one callable that returns c.
        lower: A number, a tensor with an entry for each row of c, or one that broadcasts against
            the shape that c is returned in. It may be −∞, as None is.
        upper: Likewise. Equal bounds make an equality. Assign to `.lower` or `.upper` to have
            others from the next step on. Around `local` constraints, both are for this rank's rows.
    """

    def __init__(
        self, constraints: Callable[[], Tensor], lower: Bound = None, upper: Bound = None
    ) -> None:
        if not callable(constraints):
            raise TypeError(
                "Bounded takes PointConstraints or one callable, not "
                f"{type(constraints).__name__}. Give each condition its own Bounded."
            )
        if lower is None and upper is None:
            raise ValueError("Bounded needs lower, upper or both")
        self.constraints = constraints
        self.lower = lower
        self.upper = upper
        low, high = _arrays(self)
        # Local points may suit their bounds on some ranks only. A step can tell all of them so.
        are_arrays = (low.size, high.size) != (1, 1)
        if isinstance(constraints, PointFunction) and are_arrays and not is_local(constraints):
            _check_against_points(self, constraints)
        elif low.size == high.size:
            limits_of(self, low.shape)
        else:
            limits_of(self, _common_shape(low, high))


def limits_of(bounded: Bounded, shape: Shape) -> tuple[Floats, Floats]:
    """The lower and the upper bound of each row of a c that has that shape."""
    low, high = _arrays(bounded)
    lower = _for_each_row("lower", low, shape)
    upper = _for_each_row("upper", high, shape)
    crossed = np.flatnonzero(lower > upper)
    if len(crossed):
        raise ValueError(f"lower is above upper, first in row {crossed[0]}")
    return lower, upper


def outside(values: Floats, lower: Floats, upper: Floats) -> Floats:
    """How far each value is above its upper bound, or, with a minus, below its lower one."""
    return values - np.clip(values, lower, upper)


def _arrays(bounded: Bounded) -> tuple[Floats, Floats]:
    return _array("lower", bounded.lower, -np.inf), _array("upper", bounded.upper, np.inf)


def _array(name: str, bound: Bound, absent: float) -> Floats:
    if isinstance(bound, Tensor) and not bound.is_complex():
        bound = bound.detach().to("cpu", torch.float64).numpy()
    values = np.asarray(absent if bound is None else bound)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or a tensor of them, not {bound!r:.60}")
    if np.isnan(values).any():
        raise ValueError(f"{name} holds NaN; for no bound, use None or an infinity")
    if (values == -absent).any():
        raise ValueError(f"{name} holds {-absent}, which no value can satisfy")
    return values.astype(np.float64, copy=False)


def _for_each_row(name: str, bound: Floats, shape: Shape) -> Floats:
    rows = math.prod(shape)
    if bound.size in (1, rows):
        return np.broadcast_to(bound.reshape(-1), rows)
    if not rows:  # no points, which leave the rest of the shape unknown
        return np.zeros(0)
    try:
        return np.broadcast_to(bound, shape).reshape(-1)
    except ValueError:
        raise ValueError(
            f"{name} has {bound.size:,} entries, but c has {rows:,} rows. A bound is one number, "
            f"has an entry for each row, or broadcasts against the shape of c, {tuple(shape)}."
        ) from None


def _common_shape(lower: Floats, upper: Floats) -> Shape:
    """The shape of some c that both bounds fit, or one with no rows if only c can tell."""
    with suppress(ValueError):
        return np.broadcast_shapes(lower.shape, upper.shape)
    fewer, more = sorted([lower.size, upper.size])
    if fewer and more % fewer == 0:  # one may be flat, with an entry for each row
        return (0,)
    raise ValueError(
        f"upper has {upper.size:,} entries, but lower has {lower.size:,}. Their shapes "
        f"{upper.shape} and {lower.shape} do not broadcast against one c."
    )


def _check_against_points(bounded: Bounded, function: PointFunction) -> None:
    """All the points are evaluated only if a few of them do not show that the bounds fit."""
    sample = sample_of(function)

    def shape_of(part: PointFunction) -> Shape:
        with (
            deployed([part.model], sample.device) as deployment,
            Draws(consumes=False).repeated(deployment),
            deployment,
            torch.no_grad(),
        ):
            return shaped_values(part).shape

    with suppress(Exception):
        shape = shape_of(restricted(function, sample, slice(_FEW_POINTS)))
        if shape[0] == _FEW_POINTS:
            limits_of(bounded, (sample.count, *shape[1:]))
            return
    limits_of(bounded, shape_of(function))
