"""Gives every rank c and its columns of J, or the same error."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from psqp_dist.constraints.isolation import Randomness
from psqp_dist.constraints.jacobian import Jacobian
from psqp_dist.constraints.memory import require_memory
from psqp_dist.constraints.points import PointConstraints
from psqp_dist.constraints.routes import GeneralRoute, PointRoutes
from psqp_dist.constraints.rows import Plan, Rows, blank_rows, spread
from psqp_dist.projection import Array
from psqp_dist.sharding.layout import Layout, joined

Constraints = Callable[[], Tensor]


def sum_to_host(layout: Layout, tensors: list[Any]) -> list[Array]:
    """Sums over the ranks in float64, by one collective and one wait for the device."""
    if isinstance(tensors[-1], np.ndarray):  # from a TinyJacobian: there is nowhere to go
        return [np.array(t.numpy() if isinstance(t, Tensor) else t, np.float64) for t in tensors]
    flat = layout.ranks.sum(joined(tensors, torch.float64)).cpu().numpy()
    sums, start = [], 0
    for tensor in tensors:
        sums.append(flat[start : start + tensor.numel()].reshape(tensor.shape))
        start += tensor.numel()
    return sums


class Linearizer:
    """Evaluates the constraints on all ranks in step.

    The ranks agree once on a plan of what they will send each other. After that nobody asks
    whether all is well: a rank with an error, a doubt or another plan sends zeros, and raises a
    flag inside the sum that the step needs anyway. Only then do they talk again.
    """

    def __init__(self, constraints: Constraints, layout: Layout) -> None:
        self._layout = layout
        self._route = (
            PointRoutes(constraints, layout)
            if isinstance(constraints, PointConstraints)
            else GeneralRoute(constraints, layout)
        )
        self._plan: Plan | None = None
        self._randomness = Randomness(layout.device)

    def linearize(self, summarize: Callable[[Jacobian], list[Tensor]]) -> tuple[Array, list[Array]]:
        """c, and the sums over the ranks of what `summarize` makes of each one's columns of J.

        `summarize` may be called more than once; only its last call counts.
        """
        layout = self._layout
        self._randomness = Randomness(layout.device)
        with self._route.isolated():
            rows = self._rows()
            plan = self._plan
            while True:
                if plan is None:
                    rows = self._agree(rows)
                    plan = self._plan = rows.plan
                fits = not isinstance(rows, Exception) and rows.plan == plan
                sent = (
                    rows if fits and not isinstance(rows, Exception) else blank_rows(plan, layout)
                )
                with torch.no_grad():
                    jacobian = sent.distribute(layout)
                    c = spread(sent.values, plan, layout)
                    flag = sent.doubt
                    if flag is None or sent.error:
                        flag = c.new_full((), not fits or sent.error is not None)
                    trouble, c_sum, *sums = sum_to_host(layout, [flag, c, *summarize(jacobian)])
                if not trouble:
                    return c_sum, sums
                plan = None

    def values(self) -> Array:
        """c at the present weights, with the random draws of the last linearization."""
        assert self._plan is not None
        layout, plan = self._layout, self._plan
        error = None
        try:
            with self._route.isolated(), self._randomness.replayed():
                values = self._route.values(plan)
            if not plan.points:
                self._check_length(len(values))
            c = spread(values, plan, layout)
        except Exception as caught:
            error, c = caught, layout.zeros(plan.m).double()
        trouble, total = sum_to_host(layout, [c.new_full((), error is not None), c])
        if trouble:
            layout.ranks.raise_any(error)
        return np.asarray(total)

    def _rows(self) -> Rows | Exception:
        try:
            rows = self._route.rows(self._randomness)
            m = rows.plan.m
            require_memory("the Gram matrix", m, m, torch.float64, self._layout.device, 6)
        except Exception as error:
            return error
        return rows

    def _agree(self, rows: Rows | Exception) -> Rows:
        ranks = self._layout.ranks
        while True:
            ranks.raise_any(rows if isinstance(rows, Exception) else rows.error)
            assert not isinstance(rows, Exception)
            reports = ranks.gather_objects((rows.plan, rows.doubt is not None and bool(rows.doubt)))
            if any(doubt for _, doubt in reports):
                self._route.give_up_speed(
                    "its rows are not independent (BatchNorm in training mode, a mean over the "
                    "points), or do not line up with the rows that reach the model"
                )
            elif len(set(lengths := [plan.m for plan, _ in reports])) > 1:
                raise ValueError(f"the constraints differ in length between the ranks: {lengths}")
            elif len({plan for plan, _ in reports}) > 1:
                self._route.give_up_speed("it uses the model differently on different ranks")
            else:
                self._check_length(rows.plan.m)
                return rows
            with self._randomness.replayed():
                rows = self._rows()

    def _check_length(self, m: int) -> None:
        if self._plan is not None and m != self._plan.m:
            raise ValueError(f"the constraints changed their length from {self._plan.m} to {m}")
