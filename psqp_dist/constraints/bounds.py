"""The public description of inequalities."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from psqp_dist.constraints.chunks import Split
from psqp_dist.constraints.points import Pointwise
from psqp_dist.projection import Array


class Bounded:
    """The constraints `lower ≤ c ≤ upper`, which go wherever equalities do, alone or among them.

    c may have far more rows than equalities could: a step evaluates them all once, and takes J only
    for a few that are at or near their bounds. This part of the method has no convergence proof.

    Example::

        positive = Bounded(PointConstraints(model, lambda net, x: net(x), grid), lower=0.0)
        fair = Bounded(lambda: parity_gaps(model, batch), -0.05, 0.05)

    Args:
        constraints: `PointConstraints`, or one callable that returns c.
        lower: A number, or a tensor with an entry for each row of c. It may be −∞, as None is.
        upper: Likewise. Equal bounds make an equality. Assign to `.lower` or `.upper` to have
            others from the next step on.
    """

    def __init__(
        self, constraints: Callable[[], Tensor], lower: Any = None, upper: Any = None
    ) -> None:
        if not callable(constraints):
            raise TypeError(
                "Bounded takes PointConstraints or one callable, not "
                f"{type(constraints).__name__}. Give each condition its own Bounded."
            )
        if lower is None and upper is None:
            raise ValueError("Bounded needs lower, upper or both")
        self.constraints, self.lower, self.upper = constraints, lower, upper
        if len(self._limits()[0]) != 1 and isinstance(constraints, Pointwise):
            split = Split(constraints)
            self._limits(split.count * split.width)

    def _limits(self, rows: int | None = None) -> tuple[Array, Array]:
        """Both bounds for so many rows, or for as many as they have entries."""
        lower, upper = _vector("lower", self.lower, -np.inf), _vector("upper", self.upper, np.inf)
        known = rows is not None
        if rows is None:
            rows = len(upper if len(lower) == 1 else lower)
        for name, bound in [("lower", lower), ("upper", upper)]:
            if len(bound) not in (1, rows):
                other = f"c has {rows:,} rows" if known else f"lower has {rows:,}"
                raise ValueError(
                    f"{name} has {len(bound):,} entries, but {other}. A bound is one number, or "
                    "has an entry for each row."
                )
        if len(crossed := np.flatnonzero(lower > upper)):
            raise ValueError(f"lower is above upper, first in row {crossed[0]}")
        return np.broadcast_to(lower, rows), np.broadcast_to(upper, rows)


def _vector(name: str, bound: Any, absent: float) -> Array:
    if isinstance(bound, Tensor) and not bound.is_complex():
        bound = bound.detach().to("cpu", torch.float64).numpy()
    values = np.asarray(absent if bound is None else bound)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or a tensor of them, not {bound!r:.60}")
    if np.isnan(values).any():
        raise ValueError(f"{name} holds NaN; for no bound, use None or an infinity")
    if (values == -absent).any():
        raise ValueError(f"{name} holds {-absent}, which no value can satisfy")
    return values.astype(np.float64, copy=False).reshape(-1)


def outside(values: Array, lower: Array, upper: Array) -> Array:
    """How far each value is above its upper bound, or, with a minus, below its lower one."""
    return values - np.clip(values, lower, upper)
