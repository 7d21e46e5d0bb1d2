"""From DeepXDE's `PDE` or `TimePDE` to a `System`."""

from collections.abc import Callable, Mapping

import deepxde as dde
import numpy as np
import torch
from torch import Tensor

from psqp_dist.collocation.system import Condition, Equations, Points, System, rows_of
from psqp_dist.collocation.windows import Span
from psqp_dist.constraints.conditions import blaming
from psqp_dist.deepxde.residuals import (
    BC,
    PAIRED,
    POINT_SETS,
    ConditionResidual,
    Data,
    EquationResidual,
)
from psqp_dist.deepxde.sampling import Sampler, drawing_from
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.problems.base import Array

# The boundary points from which the conditions choose theirs: on curves, and on surfaces. DeepXDE
# asks each condition about each of them, in Python.
_POOL_ON_CURVES = 3000
_POOL = 10_000
# Of the equations' points, as DeepXDE too has some there. They show a layer that is too thin for
# the others to meet.
_ON_BOUNDARY = 0.1
_PROBED = 100  # inner points, by which to tell that a condition holds in a region


def name_of(data: Data, bc: BC) -> str:
    """A condition's place in the user's list, and its kind."""
    number = next(number for number, other in enumerate(data.bcs) if other is bc)
    return f"bcs[{number}] ({type(bc).__name__})"


def whole_span(data: Data) -> Span | None:
    """The first and the last time; None for a geometry without any."""
    times = getattr(data.geom, "timedomain", data.geom)
    has_times = isinstance(times, dde.geometry.TimeDomain)
    return (float(times.t0), float(times.t1)) if has_times else None


class Translation:
    """Makes the system of any span of time."""

    def __init__(
        self, data: Data, noise: Mapping[BC, float], ranks: Ranks, device: torch.device
    ) -> None:
        self._data = data
        self._noise = noise
        self._device = device
        self._equations = EquationResidual(data)
        self._residuals = [ConditionResidual(bc) for bc in data.bcs]
        # The ranks' scripts may have drawn other points, and other noise.
        theirs = np.split(data.train_x_bc, np.cumsum(data.num_bcs))[: len(data.bcs)]
        pairs = zip(data.bcs, theirs, strict=True)
        given = [_point_set(bc) if isinstance(bc, POINT_SETS) else (x,) for bc, x in pairs]
        self._given, self._anchors, self._inner = ranks.broadcast_object(
            (given, data.anchors, data.train_x_all)
        )

    def _tensor(self, array: Array | Tensor) -> Tensor:
        return torch.as_tensor(array).detach().to(self._device, torch.float64)

    def system(self, span: Span | None, rng: np.random.Generator, is_whole: bool = False) -> System:
        """The equations in that span, and the conditions that have points there.

        Args:
            is_whole: It is all of the time, so a condition with no points is a mistake.
        """
        sampler = Sampler(self._data.geom, span)
        with drawing_from(rng):
            conditions = self._conditions(sampler, span, is_whole)
        return System(Equations(self._equations, self._draw(sampler, span)), conditions)

    def _draw(
        self, sampler: Sampler, span: Span | None
    ) -> Callable[[np.random.Generator, int], Points]:
        """The user's anchors are among the points. With no `num_domain`, DeepXDE's are all."""
        data = self._data
        is_drawn = sampler.can_draw and data.num_domain > 0
        given = self._anchors if is_drawn else self._inner
        given = np.empty((0, data.geom.dim)) if given is None else given[_is_within(given, span)]

        share = _ON_BOUNDARY if data.num_boundary and data.geom.dim > 1 else 0.0

        def draw(rng: np.random.Generator, count: int) -> Points:
            x = rng.permutation(given)[: count // 2 if is_drawn else count]
            if is_drawn:
                with drawing_from(rng):
                    x = np.vstack([x, sampler.on_boundary(round(share * count))]) if share else x
                    x = np.vstack([x, sampler.inside(max(count - len(x), 1))])
            return self._with_auxiliary(x)

        return draw

    def _conditions(self, sampler: Sampler, span: Span | None, is_whole: bool) -> list[Condition]:
        data = self._data
        edge = self._edge(sampler, span)
        conditions = []
        for bc, residual, given in zip(data.bcs, self._residuals, self._given, strict=True):
            name = name_of(data, bc)
            with blaming(name):
                pool, is_given = self._pool(bc, given, edge, sampler)
            pool = rows_of(pool, self._is_within(pool[0], None if is_whole else span))
            if len(pool[0]):
                noise = self._noise.get(bc, 0.0)
                conditions.append(Condition(name, residual, pool, is_given, noise))
            elif is_whole:
                raise ValueError(
                    f"{name} holds at no point of the boundary or the start. Check the function "
                    "that selects its points."
                )
        return conditions

    def _is_within(self, x: Tensor, span: Span | None) -> Tensor:
        return torch.from_numpy(_is_within(x.cpu().numpy(), span)).to(x.device)

    def _with_auxiliary(self, x: Array) -> Points:
        """The points as the equations take them."""
        function = self._data.auxiliary_var_fn
        x = x.astype(float)
        return (self._tensor(x), self._tensor(function(x))) if function else (self._tensor(x),)

    def _edge(self, sampler: Sampler, span: Span | None) -> Array:
        """Points all over the boundary and the start, and the user's anchors."""
        data = self._data
        parts = [np.empty((0, data.geom.dim)) if self._anchors is None else self._anchors]
        if sampler.can_draw and not all(isinstance(bc, POINT_SETS) for bc in data.bcs):
            count = _POOL_ON_CURVES if data.geom.dim <= 2 else _POOL
            whole = whole_span(data)
            has_start = span and whole and span[0] == whole[0]
            parts.append(self._after_start(sampler.on_boundary(count)))
            if has_start:
                parts.append(self._off_boundary(sampler.at_start(count // 2)))
        points = np.unique(np.vstack(parts).astype(float), axis=0)
        for excluded in [] if data.exclusions is None else data.exclusions:
            points = points[~np.isclose(points, excluded).all(1)]
        return points

    def _off_boundary(self, points: Array) -> Array:
        """Without those that DeepXDE takes to be on it, which in small units are many."""
        return points[~self._data.geom.on_boundary(self._rounded(points))]

    def _after_start(self, points: Array) -> Array:
        """Likewise."""
        geometry = self._data.geom
        is_product = isinstance(geometry, dde.geometry.GeometryXTime)
        return points[~geometry.on_initial(self._rounded(points))] if is_product else points

    def _well_inside(self, sampler: Sampler, count: int) -> Array:
        return self._after_start(self._off_boundary(sampler.inside(count)))

    def _rounded(self, points: Array) -> Array:
        return points.astype(self._data.train_x.dtype)

    def _pool(
        self, bc: BC, given: tuple[Array, ...], edge: Array, sampler: Sampler
    ) -> tuple[Points, bool]:
        """All the points that a condition may take, and whether it must take them all."""
        if isinstance(bc, POINT_SETS):
            return tuple(map(self._tensor, given)), True
        if sampler.can_draw and not isinstance(bc, dde.icbc.Interface2DBC):
            if len(self._selected(bc, self._well_inside(sampler, _PROBED))[0]):
                edge = np.vstack([edge, self._well_inside(sampler, _POOL)])
            pool = self._selected(bc, edge)
            if len(pool[0]):
                return pool, False
        return self._as_points(bc, given[0]), True

    def _selected(self, bc: BC, points: Array) -> Points:
        """Those that the condition takes. It judges them in the precision that the user has."""
        rounded = self._rounded(points)
        if not len(points):
            return self._as_points(bc, points)
        taken = bc.filter(rounded) if hasattr(bc, "filter") else bc.collocation_points(rounded)
        exact = {row.tobytes(): point for row, point in zip(rounded, points, strict=True)}
        own = np.array([exact.get(row.tobytes(), row) for row in taken], float)
        own = own.reshape(-1, points.shape[1])
        if isinstance(bc, dde.icbc.PeriodicBC):
            partners = bc.geom.periodic_point(own, bc.component_x)
            own = np.vstack([own, partners])
        return self._as_points(bc, own)

    def _as_points(self, bc: BC, x: Array) -> Points:
        """From a condition's points as DeepXDE has them, where partners follow all the others."""
        points = self._tensor(x)
        return tuple(points.tensor_split(2)) if isinstance(bc, PAIRED) else (points,)


def _point_set(bc: BC) -> tuple[Array, Array]:
    """Its points, and a row of values for each."""
    x = bc.points
    values = torch.as_tensor(bc.values).detach().cpu().numpy()
    if values.ndim == 1 and len(values) == len(x) > 1:
        values = values[:, None]
    values = np.atleast_2d(values)
    if len(values) not in (1, len(x)):
        raise ValueError(f"a {type(bc).__name__} has {len(x)} points, but {len(values)} values")
    return x, np.repeat(values, len(x) // len(values), 0)


def _is_within(x: Array, span: Span | None) -> Array:
    """Whether each point's time is in the span, to float32's rounding."""
    if span is None:
        return np.ones(len(x), bool)
    slack = 1e-7 * max(map(abs, span))
    return (x[:, -1] >= span[0] - slack) & (x[:, -1] <= span[1] + slack)
