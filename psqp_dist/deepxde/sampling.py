"""Random points of DeepXDE's geometries, in float64."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from deepxde.geometry import (
    CSGDifference,
    CSGIntersection,
    CSGUnion,
    GeometryXTime,
    Interval,
    PointCloud,
    TimeDomain,
)

from psqp_dist.problems.base import Array

Geometry = Any  # DeepXDE's have no common base, and no annotations

# DeepXDE takes a point within 1e-5 of a side to be on it. A condition that is meant for that side
# would then be off by as much, so points within this share of their coordinates are left out.
_NEAR = 3e-5
_OUTER_SHARE = 0.4  # of the boundary points, for the first of several shapes


@contextmanager
def drawing_from(rng: np.random.Generator) -> Iterator[None]:
    """In the block NumPy's global generator, which DeepXDE draws from, is seeded by `rng`."""
    state = np.random.get_state()
    np.random.seed(rng.integers(2**32))
    try:
        yield
    finally:
        np.random.set_state(state)


class Sampler:
    """Draws from a geometry, and in time from one span of it."""

    def __init__(self, geometry: Geometry, span: tuple[float, float] | None) -> None:
        self._space = geometry.geometry if isinstance(geometry, GeometryXTime) else geometry
        self._span = span
        self._is_time = isinstance(geometry, TimeDomain)  # as in an ODE

    @property
    def can_draw(self) -> bool:
        """Whether there are other points than some given ones."""
        return not isinstance(self._space, PointCloud)

    def inside(self, count: int) -> Array:
        """So many points of the interior."""
        return self._with_times(np.empty((count, 0)) if self._is_time else self._places(count))

    def _places(self, count: int) -> Array:
        space = self._space
        if not _is_composite(space):
            return space.random_points(count)
        # DeepXDE's own time doubles with each shape in a chain of differences.
        found = np.empty((0, space.dim))
        while len(found) < count:
            drawn = np.random.uniform(space.bbox[0], space.bbox[1], (count, space.dim))
            found = np.vstack([found, drawn[space.inside(drawn)]])
        return found[:count]

    def at_start(self, count: int) -> Array:
        """So many points at the first time; none in an ODE, whose boundary has that."""
        assert self._span
        if self._is_time:
            return np.empty((0, 1))
        places = self._places(count)
        return np.column_stack([places, np.full(len(places), self._span[0])])

    def on_boundary(self, count: int) -> Array:
        """About so many points, from all over the boundary.

        Each shape is asked for its own, since a chain of differences would put half of them on the
        last shape.
        """
        if self._is_time:
            return np.array([[self._space.t0], [self._space.t1]], float)
        shapes = list(_shapes_in(self._space))
        others = len(shapes) - 1
        rest = round((1 - _OUTER_SHARE) * count / others) + 1 if others else 0
        counts = [max(count - rest * others, rest), *[rest] * others]
        drawn = [self._own_boundary(*pair) for pair in zip(shapes, counts, strict=True)]
        return self._with_times(np.vstack(drawn))

    def _own_boundary(self, shape: Geometry, count: int) -> Array:
        if isinstance(shape, Interval):
            points = np.resize([[shape.l], [shape.r]], (count, 1)).astype(float)
        else:
            points = shape.random_boundary_points(count)
        sides = np.isclose(points[:, None], np.array(shape.bbox), _NEAR, 0).any(1)
        points = points[sides.sum(1) < 2]
        return points[self._space.on_boundary(points)]

    def _with_times(self, places: Array) -> Array:
        if self._span is None:
            return places.astype(float)
        start, stop = self._span
        times = np.random.uniform(start + _NEAR * (stop - start), stop, len(places))
        return np.column_stack([places, times])


def _is_composite(geometry: Geometry) -> bool:
    return isinstance(geometry, CSGDifference | CSGIntersection | CSGUnion)


def _shapes_in(geometry: Geometry) -> Iterator[Geometry]:
    """Those of which unions, differences and intersections have made it."""
    if _is_composite(geometry):
        yield from _shapes_in(geometry.geom1)
        yield from _shapes_in(geometry.geom2)
    else:
        yield geometry
