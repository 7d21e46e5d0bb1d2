"""The condition by which a time window starts where the one before it has ended."""

import numpy as np
import torch
from torch import Tensor, nn

from psqp_dist.calculus.inputs import derivatives
from psqp_dist.collocation.expansion import expanded
from psqp_dist.collocation.system import Condition, Equations, Points

_PROBED = 256
_POOL = 4000


def time_order(equations: Equations, net: nn.Module, rng: np.random.Generator) -> int:
    """The highest derivative by the last input that the equations take."""
    points = equations.draw(rng, _PROBED)
    found = expanded(equations.residual, net, points)
    if found is None:
        raise ValueError(
            "windows must know how many time derivatives to hand on, but the equations are no "
            "function of the outputs' derivatives up to the sixth. Use windows=1."
        )
    time = points[0].shape[1] - 1
    return max((order.count(time) for order in found.orders), default=0)


def continuity(
    earlier: nn.Module, equations: Equations, order: int, start: float, rng: np.random.Generator
) -> Condition:
    """At `start`, the outputs and their time derivatives below that order are `earlier`'s."""
    orders = [(-1,) * count for count in range(1, order)]

    def state(net: nn.Module, x: Tensor) -> Tensor:
        return torch.cat(derivatives(net, x, orders), 1)

    def jump(net: nn.Module, points: Points) -> Tensor:
        return state(net, points[0]) - points[1]

    x = equations.draw(rng, _POOL)[0].clone()
    x[:, -1] = start
    x = x[:1] if x.shape[1] == 1 else x
    with torch.no_grad():
        return Condition("the window's start", jump, (x, state(earlier, x)))
