"""How fast the full normal step may go along the weak directions of J.

Many nearby conditions have a J with many weak directions. A Newton step along those changes the
network far more than it changes c: it flattens fresh weights, and spoils trained ones. J predicts
such a step well, so a trust region does not stop it. It is held to a share of the loss's own move
instead, which lets the loss choose among the feasible networks.
"""

import math
from typing import NamedTuple

from torch import Tensor

from psqp_dist.linalg.factorization import Factorization
from psqp_dist.linalg.limits import Bounds
from psqp_dist.parallel.layout import Layout
from psqp_dist.step.linearization import Linearization, largest

# Of the last tangential move. More reaches the constraints sooner, and leaves the loss less say.
SHARE_OF_MOVE = 0.3
# Of the longest step along the strong directions so far. It keeps the weights going where the loss
# hardly moves them, and is small if they began near the constraints.
SHARE_OF_STRONG_STEP = 0.01
# If the strong directions leave a distance r, and w is a typical weight, steps may be this times
# r³/w² from then on. More fits wavy values sooner, and spares less of a rough solution.
_HASTE = 1.0
# So many weak directions cannot dictate a network's shape, and are not worth any delay.
FEW_WEAK_DIRECTIONS = 8


class Pace(NamedTuple):
    """A limit on the normal step.

    Attributes:
        length: The longest step now, in the metric. It is ∞ if the Newton step needs no limit.
        least: The Euclidean length that is allowed from now on, however little the loss moves.
    """

    length: float
    least: float


def is_dense(factors: Factorization) -> bool:
    """Whether the rows are so many and so alike that their weak directions need care."""
    return len(factors.norms) > FEW_WEAK_DIRECTIONS and factors.weak > FEW_WEAK_DIRECTIONS


def acting(model: Linearization) -> tuple[Factorization, Tensor]:
    """The factors of the rows on which the Newton step acts, and its change of them on the host."""
    factors = model.projector.factors
    newton = model.newton(1.0).cpu()
    if not isinstance(model.limits, Bounds):
        return factors, newton
    rows = model.limits.equal.clone()
    rows[model.projector.active()] = True
    return factors.subset(rows.nonzero()[:, 0]), newton[rows]


def pace_of(model: Linearization, rho: float, length: float, move: float, least: float) -> Pace:
    """Collective. The limit on the Newton step for ρ·c. It is never below that step's strong part.

    Args:
        length: The Euclidean length of that step.
        move: That of the last tangential move.
        least: That of the last `Pace`.
    """
    if length <= max(SHARE_OF_MOVE * move, least):
        return Pace(math.inf, least)
    factors, newton = acting(model)
    if not is_dense(factors):
        return Pace(math.inf, least)
    to_metric = rho * factors.length(newton) / length
    strong_part = factors.strong_part(newton)
    strong = rho * factors.length(strong_part)
    left = rho * largest(factors.scale * (newton - strong_part)) / to_metric
    weight = typical_weight(model.layout)
    haste = _HASTE * left**3 / weight**2 if weight else math.inf
    least = max(least, SHARE_OF_STRONG_STEP * strong / to_metric, haste)
    return Pace(max(strong, to_metric * max(SHARE_OF_MOVE * move, least)), least)


def typical_weight(layout: Layout) -> float:
    """Collective. The root mean square of the weights."""
    squared = layout.mesh.over_shards(layout.read().square_().sum().double())
    return math.sqrt(squared / sum(layout.param_sizes))
