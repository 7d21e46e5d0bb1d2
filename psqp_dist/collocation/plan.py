"""How many points a step takes, for a network of some size."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from psqp_dist.collocation.spreading import extent_of, in_unit_box
from psqp_dist.collocation.system import Condition

# Up to so many weights a step takes more rows than weights, and can keep its points. Its time grows
# with their cube, so a larger network gets few rows, new ones at every step, and momentum.
_SMALL_NETWORK = 3500
_WIDE_ROWS = 1000
_WIDE_SHARE = 0.25  # of the weights, the most rows with which a step still has momentum
# A short run has a lower limit, so that it gets some dozens of steps: a thousand weights take
# about so many seconds for that, and the time grows with this power of the weights.
_SECONDS = 8.0
_POWER = 2.2

# Points over weights: of one equation, and of a system, whose every point gives several rows.
_POINTS = 2.0
_POINTS_OF_SYSTEM = 1.3
_LEAST_POINTS = 256
_POINTS_ON_LINE = 600  # at most. One input leaves little between them
# The conditions' points over the equations' rows: on curves, and in more dimensions.
_ON_CURVES = 0.25
_ON_SURFACES = 0.6
_EQUAL_SHARE = 0.2  # of those, which every condition gets whatever its extent
_LEAST_SHARE = 16


class Plan(NamedTuple):
    """The points of a step.

    Attributes:
        keeps_points: If not, every step has new ones.
        counts: By name, of each condition that is sampled.
    """

    weights: int
    keeps_points: bool
    points: int
    counts: dict[str, int]

    def __str__(self) -> str:
        method = (
            "Gauss–Newton steps, with points that are kept while that pays"
            if self.keeps_points
            else "Gauss–Newton steps with momentum, on small batches of new points"
        )
        return f"{method}, for {self.weights:,} weights and {self.points:,} points"


def plan_for(
    weights: int, columns: int, conditions: Sequence[Condition], x: Tensor, seconds: float
) -> Plan:
    """For equations with so many columns, in the region that the points x fill, and that time."""
    dimensions = x.shape[1]
    affordable = 1000 * max(seconds / _SECONDS, 2) ** (1 / _POWER)
    keeps_points = weights <= min(_SMALL_NETWORK, affordable)
    if keeps_points:
        rows = _POINTS * weights
        points = max(rows / columns, _POINTS_OF_SYSTEM * weights, _LEAST_POINTS)
        points = min(points, _POINTS_ON_LINE) if dimensions == 1 else points
    else:
        rows = min(_WIDE_ROWS, _WIDE_SHARE * weights)
        points = max(rows / columns, _LEAST_POINTS)
    total = rows * (_ON_CURVES if dimensions <= 2 else _ON_SURFACES)

    # The conditions get one spacing, so their points go by their extents.
    region = x.cpu().numpy()
    sampled = [condition for condition in conditions if not condition.is_given]
    pools = [in_unit_box(condition.pool[0].cpu().numpy(), region) for condition in sampled]
    extents = np.array([extent_of(pool, dimensions - 1) for pool in pools])
    shares = (1 - _EQUAL_SHARE) * extents / (extents.sum() or 1.0)
    counts = {
        condition.name: max(round(total * (share + _EQUAL_SHARE / len(sampled))), _LEAST_SHARE)
        for condition, share in zip(sampled, shares, strict=True)
    }
    return Plan(weights, keeps_points, round(points), counts)
