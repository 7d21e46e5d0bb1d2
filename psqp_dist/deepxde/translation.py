"""From DeepXDE's `PDE` or `TimePDE` to a `System`."""

from collections.abc import Mapping

import deepxde as dde
import numpy as np
import torch
from torch import Tensor

from psqp_dist.collocation.system import Condition, Draw, Equations, Points, System
from psqp_dist.collocation.windows import Span
from psqp_dist.constraints.conditions import blaming
from psqp_dist.deepxde.pools import DrawnPools, given_pools
from psqp_dist.deepxde.residuals import BC, ConditionResidual, Data, EquationResidual
from psqp_dist.deepxde.sampling import Sampler, drawing_from
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.problems.base import Array

# Of the equations' points, as DeepXDE too has some there. They show a layer that is too thin for
# the others to meet.
_ON_BOUNDARY = 0.1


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
        own = given_pools(data), data.anchors, data.train_x_all
        self._given, self._anchors, self._inner = ranks.broadcast_object(own)

    def system(self, span: Span | None, rng: np.random.Generator, is_whole: bool = False) -> System:
        """The equations in that span, and the conditions that have points there.

        Args:
            is_whole: It is all of the time, so a condition with no points is a mistake.
        """
        data = self._data
        sampler = Sampler(data.geom, span)
        with drawing_from(rng):
            conditions = self._conditions(sampler, span, is_whole)
        drawn = self._drawn(sampler, span) if sampler.can_draw else None
        if drawn and data.num_domain:
            return System(Equations(self._equations, drawn), conditions)

        inner = self._inner[_is_within(self._inner, span)]

        def given(rng: np.random.Generator, count: int) -> Points:
            return self._with_auxiliary(rng.permutation(inner)[:count])

        return System(Equations(self._equations, given, drawn), conditions)

    def _drawn(self, sampler: Sampler, span: Span | None) -> Draw:
        """Points of the geometry, with the user's anchors among them."""
        data = self._data
        anchors = np.empty((0, data.geom.dim)) if self._anchors is None else self._anchors
        anchors = anchors[_is_within(anchors, span)]
        share = _ON_BOUNDARY if data.num_boundary and data.geom.dim > 1 else 0.0

        def draw(rng: np.random.Generator, count: int) -> Points:
            x = rng.permutation(anchors)[: count // 2]
            with drawing_from(rng):
                x = np.vstack([x, sampler.on_boundary(round(share * count))]) if share else x
                x = np.vstack([x, sampler.inside(max(count - len(x), 1))])
            return self._with_auxiliary(x)

        return draw

    def _conditions(self, sampler: Sampler, span: Span | None, is_whole: bool) -> list[Condition]:
        data = self._data
        whole = whole_span(data)
        has_start = span is not None and whole is not None and span[0] == whole[0]
        pools = DrawnPools(data, sampler, self._anchors, has_start)
        conditions = []
        for bc, residual, given in zip(data.bcs, self._residuals, self._given, strict=True):
            name = name_of(data, bc)
            with blaming(name):
                drawn = pools.of(bc)
            arrays = drawn or given
            rows = _is_within(arrays[0], None if is_whole else span)
            if rows.any():
                pool = tuple(self._tensor(array[rows]) for array in arrays)
                noise = self._noise.get(bc, 0.0)
                conditions.append(Condition(name, residual, pool, drawn is None, noise))
            elif is_whole:
                raise ValueError(
                    f"{name} holds at no point of the boundary or the start. Check the function "
                    "that selects its points."
                )
        return conditions

    def _tensor(self, array: Array | Tensor) -> Tensor:
        return torch.as_tensor(array).detach().to(self._device, torch.float64)

    def _with_auxiliary(self, x: Array) -> Points:
        """The points as the equations take them."""
        function = self._data.auxiliary_var_fn
        x = x.astype(float)
        return (self._tensor(x), self._tensor(function(x))) if function else (self._tensor(x),)


def _is_within(x: Array, span: Span | None) -> Array:
    """Whether each point's time is in the span, to float32's rounding."""
    if span is None:
        return np.ones(len(x), bool)
    slack = 1e-7 * max(map(abs, span))
    return (x[:, -1] >= span[0] - slack) & (x[:, -1] <= span[1] + slack)
