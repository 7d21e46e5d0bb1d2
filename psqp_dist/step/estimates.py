"""Averages bounded values that are estimated from mini-batches.

A bound acts on one side only. Noise in c would push the weights inside whenever a batch seemed to
violate it and never back, and so leave slack that costs accuracy.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from psqp_dist.linalg.limits import Bounds
from psqp_dist.linalg.projector import Move
from psqp_dist.step.linearization import Linearization

_MEMORY = 0.95  # of the variances, from step to step
_LEAST_GAIN = 0.01  # of the mean, which otherwise follows ρ. Less would lag too far behind
_CURVATURE = 0.3  # an exact c strays from J's prediction by less than this share of ‖J‖·‖d‖
_DEVIATIONS = 3.0  # of the mean, within which a bound counts as near


class _Statistics(NamedTuple):
    mean: Tensor  # c without its noise, as far as is known
    last: Tensor  # the last c, carried along by J
    expected: Tensor  # how far from that an exact c might be
    variance: Tensor  # of the surprises
    excess: Tensor  # their mean square beyond what was expected; above 0, c is noisy


class Estimates:
    """The running means within one step. With ρ = 1, or no such rows, it changes nothing.

    Args:
        stored: What `after` gave in the last step. For another number of rows it starts anew.

    Attributes:
        model: The linearization, in which the noisy rows count as their means.
    """

    def __init__(self, model: Linearization, stored: tuple[float, ...], rho: float) -> None:
        self.model = model
        self._rows = model.rows.estimated() if rho < 1 else None
        if self._rows is None:
            return
        gain = max(rho, _LEAST_GAIN)
        c = model.c_on_host[self._rows]
        self._statistics = _updated(stored, c, gain)
        mean, _, _, variance, excess = self._statistics
        if (excess > 0).any():
            deviation = (variance / 2 * gain / (2 - gain)).sqrt().where(excess > 0, 0.0)
            whole = c.new_zeros(2, len(self._rows))
            whole[:, self._rows] = torch.stack([c - mean, _DEVIATIONS * deviation])
            assert isinstance(model.limits, Bounds)
            # Moving the bounds is as good as moving c.
            self.model = replace(
                model, limits=model.limits.shifted(*model.projector.uploaded(whole))
            )

    def after(self, move: Move) -> tuple[float, ...]:
        """What the next step needs, once this one has made its move."""
        if self._rows is None:
            return ()
        mean, last, _, variance, excess = self._statistics
        change = move.change.cpu()[self._rows]
        most = (move.asked + move.added) * self.model.projector.factors.norms[self._rows]
        moved = _Statistics(mean + change, last + change, _CURVATURE * most, variance, excess)
        return tuple(torch.cat(moved).tolist())


def _updated(stored: tuple[float, ...], c: Tensor, gain: float) -> _Statistics:
    if len(stored) != len(_Statistics._fields) * len(c):
        return _Statistics(c, c, 0 * c, 0 * c, 0 * c)
    mean, last, expected, variance, excess = c.new_tensor(stored).view(-1, len(c))
    square = (c - last).square()
    variance = _MEMORY * variance + (1 - _MEMORY) * square
    excess = _MEMORY * excess + (1 - _MEMORY) * (square - expected.square())
    mean = torch.where(excess > 0, mean + gain * (c - mean), c)
    return _Statistics(mean, c, expected, variance, excess)
