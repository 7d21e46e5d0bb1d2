"""What every optimizer here does with its constraints: linearize them, and return to them."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from psqp_dist.constraints.blocks import Metric
from psqp_dist.constraints.conditions import Constraints, parts_of
from psqp_dist.constraints.linearizer import Linearization, Linearizer
from psqp_dist.optimizers import safeguard
from psqp_dist.optimizers.basis import Basis
from psqp_dist.optimizers.defects import Defects
from psqp_dist.optimizers.geometry import Geometry, Sums, require_finite, sum_products
from psqp_dist.optimizers.info import StepInfo
from psqp_dist.optimizers.sharded import ShardedOptimizer
from psqp_dist.optimizers.shards import Span
from psqp_dist.runtime.settings import full_precision, serial_numpy

Group = dict[str, Any]

_RESTORE_STEPS = 200
_RESTORE_PATIENCE = 15


def require(holds: bool, name: str, value: Any, allowed: str) -> None:
    if not holds:
        raise ValueError(f"{name} must be {allowed}, not {value!r}")


class ConstrainedOptimizer(ShardedOptimizer):
    """`info` is what the last step saw, or None before the first."""

    _derived = (*ShardedOptimizer._derived, "_linearizer")

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        defaults: Group,
        process_group: "dist.ProcessGroup | None",
    ) -> None:
        parts_of(constraints)
        super().__init__(params, defaults, process_group)
        self._constraints, self._defects = constraints, Defects()
        self.info: StepInfo | None = None

    def _lay_out(self) -> dict[int, Span]:
        wanted = super()._lay_out()
        self._linearizer = Linearizer(self._constraints, self._layout)
        return wanted

    def _constrain(self, constraints: Constraints) -> None:
        """Have other constraints from now on."""
        self._constraints, self._linearizer = constraints, Linearizer(constraints, self._layout)

    def _group_metric(self) -> Metric | None:
        """The metric that the parameter groups call for."""
        return None

    @contextmanager
    def _working(self) -> Iterator[None]:
        """For a block that all ranks run in step. An error on one is raised on all."""
        with self._layout.ranks.together(), torch.no_grad(), self._engine.whole_weights():
            self._refresh()
            with full_precision(self._layout.device), serial_numpy():
                yield

    def _linearize(
        self,
        gradient_and_metric: Callable[[int], tuple[Tensor, Metric | None]],
        basis: Basis | None,
        moves: bool,
        watched: bool = True,
        active: Sequence[int] | None = None,
    ) -> tuple[Geometry, Linearization]:
        """Evaluate the parts, exchange columns, sum G and factor it. It changes no state.

        Args:
            gradient_and_metric: Given m. It is called once the constraints' graph has been freed.
            moves: Whether c will be evaluated at other weights.
            watched: False for weights that are only being tried, which deserve no warning.
            active: Rows of bounds to linearize; by default, those that the last step acted on.
        """
        layout, active = self._layout, self._memory.get("active", []) if active is None else active
        while True:
            found = self._linearizer.linearize(moves, active)
            if basis:
                found = found._replace(jacobian=basis.enter_rows(found.jacobian))
            g, metric = gradient_and_metric(found.jacobian.m)
            sums = sum_products(found, g, metric, layout)
            if not sums.doubts.any():
                break
            self._linearizer.reject(sums.doubts.tolist())
        require_finite(sums, found.names, layout.dtype)
        geometry = self._geometry(found, sums, metric, basis)
        if watched:
            noise = layout.eps**0.5 * geometry.plain.norms
            self._defects.watch(geometry, found.names, noise)
        return geometry, found

    def _geometry(
        self, found: Linearization, sums: Sums, metric: Metric | None, basis: Basis | None
    ) -> Geometry:
        return Geometry(found, sums, self._layout, metric, basis)

    def restore(self, tol: float) -> float:
        """Take safeguarded Newton steps onto c = 0 and into the bounds, leaving the momentum alone.

        It stops when the largest violation is at most `tol`, or no longer falls, and keeps the best
        weights that it saw. Under several ranks every rank must call it.

        Returns:
            The largest violation at those weights: |c|, or the distance outside a bound.
        """
        require(tol >= 0, "tol", tol, "at least 0")
        with self._working():
            layout, metric = self._layout, self._group_metric()
            kept, best, radius, stalled = layout.snapshot(), math.inf, math.inf, 0
            active = list(self._memory.get("active", []))
            try:
                for _ in range(_RESTORE_STEPS):
                    geometry, found = self._linearize(
                        lambda m: (layout.zeros(layout.size), metric), None, True, True, active
                    )
                    violation = float(np.abs(geometry.violations).max(initial=0.0))
                    stalled = 0 if violation < 0.999 * best else stalled + 1
                    if violation < best:
                        kept, best = layout.snapshot(), violation
                    if best <= tol or stalled > _RESTORE_PATIENCE:
                        break
                    change, radius = safeguard.decide(geometry, found, layout, 1, radius, 0)
                    active += geometry.active()
                    layout.move(geometry.normal_step(change))
            finally:
                layout.recall(kept)
        self._memory.pop("estimates", None)
        if best > tol and (geometry.bounds or geometry.solver.rank < len(geometry.c)):
            floor = np.maximum(64 * layout.eps * geometry.plain.norms, max(tol, best / 2))
            rows = np.abs(geometry.violations if geometry.bounds else geometry.unmet()) > floor
            self._defects.blame(geometry.solver, rows, found.names)
        return best
