"""Points that are drawn in two stages, so that a rank makes only its own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from psqp_dist.problems.base import Array


@dataclass(frozen=True)
class StagedDraw:
    """A term's function `(rng, count)`, whose first stage alone every rank does in full.

    Attributes:
        numbers: Draws all the random numbers, as arrays with a row for each point.
        points: Makes points from any rows of those arrays, each from its own row alone.
    """

    numbers: Callable[[np.random.Generator, int], tuple[Array, ...]]
    points: Callable[..., object]

    def __call__(self, rng: np.random.Generator, count: int) -> object:
        return self.points(*self.numbers(rng, count))


def strata(rng: np.random.Generator, count: int) -> tuple[Array]:
    """A random number from each of `count` equal parts of [0, 1)."""
    return ((np.arange(count) + rng.random(count)) / count,)
