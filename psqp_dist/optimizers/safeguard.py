"""Decides how much of a full normal step to take: a trust region that sets its own radius.

Every number here is a sum over all ranks, so they all decide alike.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from psqp_dist.constraints.linearizer import Linearization
from psqp_dist.optimizers.geometry import Geometry, sum_to_host
from psqp_dist.parallel.layout import Layout
from psqp_dist.projection import Array

_RESIZE = 3.0
_TRIALS = 60
_NOISE_SAMPLES = 4


class Decision(NamedTuple):
    change: Array  # J·v for the normal step v to take
    radius: float  # the longest step to try next time


def decide(
    geometry: Geometry,
    found: Linearization,
    layout: Layout,
    rho: float,
    radius: float,
    free: Tensor | float,
) -> Decision:
    """The Newton step for ρ·c if it does what J predicts, else a damped step that does.

    Damping shortens the step in J's weak directions first, so the strong ones are still solved.

    Args:
        free: A step up to this squared length is taken on trust. The optimizer passes that of its
            last tangential step, which the user's learning rate has already called safe.
    """
    wanted, solver = geometry.newton(rho), geometry.solver
    if geometry.is_within(wanted, free):
        return Decision(wanted, math.inf)
    full = solver.length(wanted)
    length = min(full, radius)
    trials = _Trials(geometry, found, layout)
    try:
        for attempt in range(_TRIALS):
            change = wanted if length == full else geometry.reachable(rho, length)
            if geometry.is_within(change, free) or trials.confirm(change):
                return Decision(change, length if attempt else max(radius, _RESIZE * length))
            length /= _RESIZE
        return Decision(0 * wanted, length)
    finally:
        trials.undo()


class _Trials:
    """Tries steps on the real constraints."""

    def __init__(self, geometry: Geometry, found: Linearization, layout: Layout) -> None:
        self._geometry, self._found, self._layout = geometry, found, layout
        (squared,) = sum_to_host(layout, [layout.read().square_().sum()])
        self._kept = layout.snapshot()
        self._rounding = self._slack = 4 * layout.eps * math.sqrt(squared)
        self._samples = 0

    def _size(self, c: Array) -> float:
        """The violation at these values."""
        return self._norm(self._geometry.outside(c))

    def _norm(self, c: Array) -> float:
        """‖c‖ with each row in units of distance."""
        with np.errstate(all="ignore"):
            return float(np.linalg.norm(self._geometry.plain.scale * c))

    def _at(self, step: Tensor | None) -> Array:
        self.undo()
        if step is not None:
            self._layout.move(step)
        return sum_to_host(self._layout, [self._found.values()])[0]

    def confirm(self, change: Array) -> bool:
        """Whether the violation falls as predicted, give or take half of the fall.

        The step's middle is tested too, or a leap onto a plateau could pass by luck.
        """
        step = self._geometry.normal_step(change)
        return self._does(step, change) and self._does(step.div_(2), change / 2)

    def _does(self, step: Tensor, change: Array) -> bool:
        c = self._geometry.c
        predicted = self._size(c + change)
        excess = abs(self._size(self._at(step)) - predicted) - (self._size(c) - predicted) / 2
        while not excess <= self._slack:
            if not self._measure_noise():
                return False
        return True

    def _measure_noise(self) -> bool:
        """Widen the slack by how much c differs between calls. False once that is known."""
        if self._samples >= _NOISE_SAMPLES:
            return False
        if eps := self._found.eps:  # half precision repeats itself, but is not smooth
            self.undo()
            nudge = self._layout.read().mul_(eps * (1 + self._samples))
            middle = (self._at(nudge) + self._at(nudge.neg_())) / 2
        else:
            middle = self._at(None)
        noise = self._norm(middle - self._geometry.c)
        self._samples = self._samples + 1 if noise > self._rounding else _NOISE_SAMPLES
        if math.isfinite(noise):
            self._slack = max(self._slack, 3 * noise)
        return True

    def undo(self) -> None:
        self._layout.recall(self._kept)
