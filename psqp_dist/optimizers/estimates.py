"""Averages bounded values that are estimated from mini-batches.

A bound acts on one side only. Noise in c would push the weights inside whenever a batch seemed to
violate it and never back, and so leave slack that costs accuracy.
"""

from typing import NamedTuple

import numpy as np

from psqp_dist.projection import Array, Mask

_MEMORY = 0.95
_CURVATURE = 0.3  # an exact c strays from J's prediction by less than this share of ‖J‖·‖d‖


class Estimates(NamedTuple):
    """For each row that may be an estimate."""

    mean: Array  # c without its noise, as far as is known
    last: Array  # the last c, carried along by J
    expected: Array  # how far from that an exact c might be
    variance: Array  # of the surprises
    excess: Array  # their mean square beyond what was expected; above 0, c is noisy

    @staticmethod
    def after(stored: list[float], c: Array, gain: float) -> "Estimates":
        """With the new values c. Without `stored` ones for as many rows, it starts anew."""
        if len(stored) != len(Estimates._fields) * len(c) or not len(c):
            return Estimates(c, c, 0 * c, 0 * c, 0 * c)
        mean, last, expected, variance, excess = np.reshape(stored, (-1, len(c)))
        square = np.square(c - last)
        variance = _MEMORY * variance + (1 - _MEMORY) * square
        excess = _MEMORY * excess + (1 - _MEMORY) * (square - np.square(expected))
        mean = np.where(excess > 0, mean + gain * (c - mean), c)
        return Estimates(mean, c, expected, variance, excess)

    @property
    def noisy(self) -> Mask:
        return self.excess > 0

    def doubt(self, gain: float) -> Array:
        """Three standard deviations of the mean."""
        return 3 * np.sqrt(self.variance / 2 * gain / (2 - gain)) * self.noisy

    def stored(self, change: Array, reach: Array) -> list[float]:
        """After a move with that change, which could have changed the rows by `reach` at most."""
        moved = self.mean + change, self.last + change, _CURVATURE * reach, *self[3:]
        return [float(value) for value in np.concatenate(moved)]
