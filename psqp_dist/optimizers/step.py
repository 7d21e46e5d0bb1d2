"""The projected step that every optimizer here shares."""

import math
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from psqp_dist.calculus.kernels import full_precision
from psqp_dist.constraints.linearizer import Constraints, Linearizer
from psqp_dist.optimizers import safeguard
from psqp_dist.optimizers.basis import Basis
from psqp_dist.optimizers.geometry import BadGradient, Geometry
from psqp_dist.optimizers.info import StepInfo
from psqp_dist.optimizers.metric import GroupMetric, Metric
from psqp_dist.optimizers.sharded import ShardedOptimizer
from psqp_dist.optimizers.shards import Span

NormalStep = Literal["scaled", "full"]
Group = dict[str, Any]

_RESTORE_STEPS = 200
_RESTORE_PATIENCE = 15


def require(holds: bool, name: str, value: Any, allowed: str) -> None:
    if not holds:
        raise ValueError(f"{name} must be {allowed}, not {value!r}")


class ProjectedStep(ShardedOptimizer):
    """Project the gradient, let a rule turn it into a move, project that, and add the normal step.

    A subclass is the rule: it supplies `_move`. Groups whose lr/h differ are weighted by it in
    both projections, so a slow group also moves little for the constraints' sake, and
    J·Δx = −α·ρ·c holds with the largest lr as α.

    Attributes:
        info: What the last step saw, or None before the first.
    """

    _projects_gradient: ClassVar[bool] = True
    _rho_key = "rho"
    _basis: Basis | None = None

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        defaults: Group,
        normal_step: NormalStep,
        process_group: "dist.ProcessGroup | None",
    ) -> None:
        if not callable(constraints):
            raise TypeError(
                "constraints must be a callable that returns a tensor, or PointConstraints, "
                f"not {type(constraints).__name__}"
            )
        require(normal_step in ("scaled", "full"), "normal_step", normal_step, "'scaled' or 'full'")
        super().__init__(params, defaults, process_group)
        self._constraints, self._normal_step = constraints, normal_step
        self._warned = False
        self.info: StepInfo | None = None

    def _move(self, g: Tensor) -> Tensor:
        """Advance the rule's state by g, and return the move that it asks for, lr included."""
        raise NotImplementedError

    def _metric(self, g: Tensor, groups: Metric | None) -> Metric | None:
        """The metric of both projections. It must not change any state."""
        return groups

    def _finish(self, geometry: Geometry) -> None:
        """Upkeep after the weights have moved."""

    def _check_group(self, group: Group) -> None:
        lr, rho, h = group["lr"], group[self._rho_key], group["h"]
        require(lr is not None and 0 <= lr <= 1, "lr", lr, "in (0, 1]")
        require(0 < rho <= 1, "rho", rho, "in (0, 1]")
        require(0 < h < math.inf, "h", h, "positive")

    def add_param_group(self, param_group: Group) -> None:
        if isinstance(param_group, dict):
            self._check_group(self.defaults | param_group)
        super().add_param_group(param_group)

    def _lay_out(self) -> dict[int, Span]:
        wanted = super()._lay_out()
        self._linearizer = Linearizer(self._constraints, self._layout)
        return wanted

    def _settings(self) -> tuple[float, float, Metric | None]:
        """α, ρ, and the metric that the groups' rates call for."""
        for group in self.param_groups:
            self._check_group(group)
        groups = {number: self.param_groups[number] for number in set(self._group_numbers)}
        if len(rhos := {float(group[self._rho_key]) for group in groups.values()}) > 1:
            raise ValueError(f"rho must be the same in all parameter groups, not {sorted(rhos)}")
        rates = {number: float(group["lr"]) / group["h"] for number, group in groups.items()}
        metric, fastest = None, max(rates.values())
        if min(rates.values()) < fastest:
            metric = GroupMetric(self._layout, [rates[n] / fastest for n in self._group_numbers])
        return max(float(group["lr"]) for group in groups.values()), rhos.pop(), metric

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # Otherwise GradScaler would skip step() on the one rank that overflowed, and the rest hang.
        return self._layout.ranks.size > 1

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. Under several ranks every rank must call it.

        A gradient that is None counts as zero: the constraints may still move that parameter.

        Raises:
            FloatingPointError: If the gradient, c or J is not finite on any rank. Like every
                error about the constraints, it leaves the weights and the state unchanged.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad(), self._engine.whole_weights():
            self._refresh()
            try:
                with full_precision(self._layout.device):
                    self._step()
            except BadGradient:
                if not hasattr(self, "found_inf"):  # under GradScaler an overflow skips the step
                    raise
        return loss

    def _step(self) -> None:
        layout, scalars = self._layout, self._scalars
        alpha, rho, metric = self._settings()
        g = layout.gradient(self._unscale())
        g = self._basis.enter(g) if self._basis else g
        full = self._normal_step == "full"
        extras = []
        if full:  # this length stayed on the device, and comes to the host with the other sums
            last = scalars.get("squared_move", 0.0)
            last = last if isinstance(last, Tensor) else g.new_full((), last, dtype=torch.float64)
            extras.append(last / layout.ranks.size)
        geometry = Geometry(
            self._linearizer, layout, g, self._metric(g, metric), self._basis, extras
        )
        self._warn_once(geometry)
        if full:
            radius, free = scalars.get("radius", math.inf), math.sqrt(geometry.extras[0])
            change, radius = safeguard.decide(geometry, self._linearizer, layout, rho, radius, free)
        else:
            change = -alpha * rho * geometry.c

        projected, euclidean = geometry.projected_gradient()
        move = self._move(projected if self._projects_gradient else g)
        squares = [vector.dot(vector) for vector in ((euclidean, move) if full else (euclidean,))]
        d, sums = geometry.correct(move, change, squares)
        layout.move(geometry.leave(d))

        if full:
            scalars.update(radius=radius, squared_move=sums[1])
        rhs = self.param_groups[0]["h"] * rho * geometry.c - geometry.jg
        self.info = StepInfo(geometry.c, change, rhs, geometry.plain, sums[0], g)
        self._finish(geometry)

    def _unscale(self) -> Tensor | None:
        """The factor for this rank's gradient under GradScaler: NaN if it overflowed."""
        if not hasattr(self, "found_inf"):
            return None
        scale = getattr(self, "grad_scale", None)
        overflowed = torch.as_tensor(self.found_inf, device=self._layout.device) > 0
        return torch.where(overflowed, math.nan, 1.0) / (1.0 if scale is None else scale)

    def _warn_once(self, geometry: Geometry) -> None:
        if not self._warned and (defect := geometry.plain.defect(geometry.c)):
            self._warned = True
            warnings.warn(f"{defect} (This is said only once.)", RuntimeWarning, stacklevel=5)

    @torch.no_grad()
    def restore(self, tol: float) -> float:
        """Take safeguarded Newton steps onto c = 0, leaving the momentum alone.

        It stops at max |c| ≤ `tol`, or when that no longer falls, and keeps the best weights that
        it saw. Under several ranks every rank must call it.

        Returns:
            max |c| at those weights.
        """
        require(tol >= 0, "tol", tol, "at least 0")
        with self._engine.whole_weights():
            self._refresh()
            layout, linearizer = self._layout, self._linearizer
            metric, zeros = self._settings()[2], layout.zeros(layout.size)
            kept, best, radius, stalled = layout.read(), math.inf, math.inf, 0
            try:
                with full_precision(layout.device):
                    for _ in range(_RESTORE_STEPS):
                        geometry = Geometry(linearizer, layout, zeros, metric, None, [])
                        self._warn_once(geometry)
                        violation = float(np.abs(geometry.c).max(initial=0.0))
                        stalled = 0 if violation < 0.999 * best else stalled + 1
                        if violation < best:
                            kept, best = layout.read(), violation
                        if best <= tol or stalled > _RESTORE_PATIENCE:
                            break
                        change, radius = safeguard.decide(
                            geometry, linearizer, layout, 1, radius, 0
                        )
                        layout.move(geometry.normal_step(change))
            finally:
                layout.write(kept)
        return best
