"""Chooses some of many points: evenly, or more densely where a weight is large."""

import numpy as np
import torch
from numpy.typing import NDArray

from psqp_dist.constraints.samples import Sample

Floats = NDArray[np.float64]
Numbers = NDArray[np.intp]

_PROBES = 64  # points by whose distance from the others a set's extent is measured


def coordinates_of(sample: Sample) -> Floats:
    """The first of its arrays, with a row for each point."""
    return sample.tensors[0].detach().reshape(sample.count, -1).to("cpu", torch.float64).numpy()


def in_unit_box(x: Floats, among: Floats | None = None) -> Floats:
    """With each column from 0 to 1, over these points or over `among`, so no unit matters."""
    among = x if among is None else among
    lengths = np.ptp(among, axis=0)
    return (x - among.min(0)) / np.where(lengths > 0, lengths, 1.0)


def farthest_points(x: Floats, count: int, weights: Floats | None = None) -> Numbers:
    """Each is the farthest from those before it, so they are even however uneven x is.

    Args:
        weights: For each point's squared distance.
    """
    return _farthest(x, min(count, len(x)), weights)[0]


def _farthest(x: Floats, count: int, weights: Floats | None) -> tuple[Numbers, Floats]:
    """The chosen points, and every point's squared distance from the nearest of them."""
    squares = np.square(x).sum(1)
    nearest = np.full(len(x), np.inf)
    chosen = np.empty(count, np.intp)
    number = 0 if weights is None else weights.argmax()
    for place in range(count):
        chosen[place] = number
        np.minimum(nearest, np.abs(squares - 2 * (x @ x[number]) + squares[number]), out=nearest)
        nearest[number] = -1.0  # below a copy of a chosen point
        number = (nearest if weights is None else nearest * weights).argmax()
    return chosen, nearest.clip(0)


def extent_of(x: Floats, dimensions: int) -> float:
    """In proportion to the length, area or volume of a set of so many dimensions."""
    _, nearest = _farthest(x, min(_PROBES, len(x)), None)
    return float(np.sqrt(nearest).mean() ** max(dimensions, 1))


def stratified(x: Floats, density: Floats, count: int, rng: np.random.Generator) -> Numbers:
    """A draw with chances in proportion to `density`, and no more clumps or gaps than it must have.

    It takes even steps along a path that visits neighbours one after another.
    """
    from scipy.spatial import KDTree

    if count >= len(x):
        return np.arange(len(x))
    path = KDTree(x, leafsize=2).indices
    density = density[path]
    chances = density * (count / density.sum())
    while chances.max() > 1:  # no point is taken twice
        is_sure = chances >= 1
        rest = (count - is_sure.sum()) / density[~is_sure].sum()
        chances = np.where(is_sure, 1.0, density * rest)
    places = np.searchsorted(chances.cumsum(), np.arange(count) + rng.random())
    return path[places.clip(max=len(x) - 1)]
