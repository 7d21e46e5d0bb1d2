"""Tells whether the search fails because autograd's Jacobian is not that of the values."""

import torch
from torch import Tensor

from psqp_dist.step.diagnostics import Diagnostics
from psqp_dist.step.gauss_newton.squares import Squares
from psqp_dist.step.linearization import Linearization

_MISMATCH = 0.1  # the share of the gradient by which finite differences must miss it
_AGREEMENT = 0.05  # the share of that miss by which those of two lengths may differ


def check_gradient(
    squares: Squares,
    gradient: Tensor,
    origin: list[Tensor],
    model: Linearization,
    diagnostics: Diagnostics,
) -> None:
    """Collective. Warn if central differences along the gradient Aᵀ·r give another slope.

    Two lengths must agree on it, which rounding error would not.

    Args:
        origin: The weights at which the gradient was found.
    """
    layout = model.layout
    expected = float(layout.ranks.first(gradient.norm()))
    if not expected:
        return
    direction = model.coordinates.leave(gradient / expected)
    precision = layout.eps ** (1 / 3)

    def miss(length: float) -> tuple[float, float]:
        """By how much the slope misses, and the least that can be told."""
        ends = []
        for sign in (1, -1):
            layout.recall(origin)
            layout.move((sign * length * direction).to(layout.dtype))
            ends.append(squares.evaluate().r)
        slopes = (ends[0] - ends[1]) / (2 * length)
        own = torch.stack([squares.r.dot(slopes), slopes.dot(slopes)])
        slope, squared = layout.ranks.sum(own).tolist()
        return slope - expected, precision * (squares.merit * squared) ** 0.5

    present = layout.snapshot()
    first, least = miss(precision)
    is_off = abs(first) > _MISMATCH * expected + least
    if is_off and abs(miss(precision / 4)[0] - first) < _AGREEMENT * abs(first):
        diagnostics.warn_once(
            "the residuals' values change otherwise than their gradient says, so Gauss–Newton's "
            "search makes little progress. Either they are not smooth here, or they detach "
            "something that depends on the model, such as causal or adaptive weights. Compute "
            "those before the step, and pass them with the points"
        )
    layout.recall(present)
