"""The points at which each of DeepXDE's conditions holds, far more than a step takes."""

import deepxde as dde
import numpy as np
import torch

from psqp_dist.deepxde.residuals import BC, PAIRED, POINT_SETS, Data
from psqp_dist.deepxde.sampling import Sampler
from psqp_dist.problems.base import Array

Pool = tuple[Array, ...]  # as `Points`

# The boundary points from which the conditions choose theirs: on curves, and on surfaces. DeepXDE
# asks each condition about each of them, in Python.
_ON_CURVES = 3000
_ON_SURFACES = 10_000
_PROBED = 100  # inner points, by which to tell that a condition holds in a region


def given_pools(data: Data) -> list[Pool]:
    """For each condition, the points that DeepXDE has for it."""
    theirs = np.split(data.train_x_bc, np.cumsum(data.num_bcs))[: len(data.bcs)]
    pairs = zip(data.bcs, theirs, strict=True)
    return [_point_set(bc) if isinstance(bc, POINT_SETS) else _parted(bc, x) for bc, x in pairs]


def _point_set(bc: BC) -> Pool:
    """Its points, and a row of values for each."""
    x = bc.points
    values = torch.as_tensor(bc.values).detach().cpu().numpy()
    if values.ndim == 1 and len(values) == len(x) > 1:
        values = values[:, None]
    values = np.atleast_2d(values)
    if len(values) not in (1, len(x)):
        raise ValueError(f"a {type(bc).__name__} has {len(x)} points, but {len(values)} values")
    return x, np.repeat(values, len(x) // len(values), 0)


def _parted(bc: BC, x: Array) -> Pool:
    """From a condition's points as DeepXDE has them, where partners follow all the others."""
    return tuple(np.array_split(x, 2)) if isinstance(bc, PAIRED) else (x,)


class DrawnPools:
    """Points all over the boundary and the start, and the anchors, as the conditions select them.

    Args:
        has_start: The sampler's span begins where the problem does.
    """

    def __init__(
        self, data: Data, sampler: Sampler, anchors: Array | None, has_start: bool
    ) -> None:
        self._data = data
        self._sampler = sampler
        parts = [np.empty((0, data.geom.dim)) if anchors is None else anchors]
        if sampler.can_draw and not all(isinstance(bc, POINT_SETS) for bc in data.bcs):
            count = _ON_CURVES if data.geom.dim <= 2 else _ON_SURFACES
            parts.append(self._after_start(sampler.on_boundary(count)))
            if has_start:
                parts.append(self._off_boundary(sampler.at_start(count // 2)))
        self._edge = np.unique(np.vstack(parts).astype(float), axis=0)
        for excluded in [] if data.exclusions is None else data.exclusions:
            self._edge = self._edge[~np.isclose(self._edge, excluded).all(1)]

    def of(self, bc: BC) -> Pool | None:
        """None if the condition has points of its own, or takes none of these."""
        has_own = isinstance(bc, (*POINT_SETS, dde.icbc.Interface2DBC))
        if has_own or not self._sampler.can_draw:
            return None
        points = self._edge
        if len(self._selected(bc, self._well_inside(_PROBED))):
            points = np.vstack([points, self._well_inside(_ON_SURFACES)])
        own = self._selected(bc, points)
        if not len(own):
            return None
        if isinstance(bc, dde.icbc.PeriodicBC):
            return own, bc.geom.periodic_point(own, bc.component_x)
        return (own,)

    def _selected(self, bc: BC, points: Array) -> Array:
        """Those that the condition takes. It judges them in the precision that the user has."""
        if not len(points):
            return points
        rounded = self._rounded(points)
        taken = bc.filter(rounded) if hasattr(bc, "filter") else bc.collocation_points(rounded)
        exact = {row.tobytes(): point for row, point in zip(rounded, points, strict=True)}
        own = np.array([exact.get(row.tobytes(), row) for row in taken], float)
        return own.reshape(-1, points.shape[1])

    def _rounded(self, points: Array) -> Array:
        return points.astype(self._data.train_x.dtype)

    def _off_boundary(self, points: Array) -> Array:
        """Without those that DeepXDE takes to be on it, which in small units are many."""
        return points[~self._data.geom.on_boundary(self._rounded(points))]

    def _after_start(self, points: Array) -> Array:
        """Likewise."""
        geometry = self._data.geom
        is_product = isinstance(geometry, dde.geometry.GeometryXTime)
        return points[~geometry.on_initial(self._rounded(points))] if is_product else points

    def _well_inside(self, count: int) -> Array:
        return self._after_start(self._off_boundary(self._sampler.inside(count)))
