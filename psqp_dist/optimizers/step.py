"""The projected step that every optimizer here shares."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from psqp_dist.constraints.blocks import Metric
from psqp_dist.constraints.conditions import Constraints
from psqp_dist.optimizers import safeguard
from psqp_dist.optimizers.basis import Basis
from psqp_dist.optimizers.constrained import ConstrainedOptimizer, Group, require
from psqp_dist.optimizers.geometry import BadGradient, Geometry
from psqp_dist.optimizers.info import StepInfo
from psqp_dist.optimizers.within import Within

NormalStep = Literal["scaled", "full"]


class ProjectedStep(ConstrainedOptimizer):
    """Project the gradient, let a rule turn it into a move, project that, and add the normal step.

    A subclass is the rule: it supplies `_move`. Groups whose lr/h differ are weighted by it in
    both projections, so a slow group also moves little for the constraints' sake, and
    J·Δx = −α·ρ·c holds with the largest lr as α.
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
        require(normal_step in ("scaled", "full"), "normal_step", normal_step, "'scaled' or 'full'")
        super().__init__(params, constraints, defaults, process_group)
        self._normal_step = normal_step

    def _move(self, g: Tensor) -> Tensor:
        """Advance the rule's state by g, and return the move that it asks for, lr included.

        It may overwrite g.
        """
        raise NotImplementedError

    def _metric(self, g: Tensor, groups: Metric | None, m: int) -> Metric | None:
        """The metric of both projections, for m constraints. It must not change any state."""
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

    def _groups(self) -> dict[int, Group]:
        """The groups that have something to train, by number."""
        for group in self.param_groups:
            self._check_group(group)
        return {number: self.param_groups[number] for number in set(self._group_numbers)}

    def _group_metric(self) -> Metric | None:
        rates = {number: float(g["lr"]) / g["h"] for number, g in self._groups().items()}
        if min(rates.values()) == (fastest := max(rates.values())):
            return None
        layout = self._layout
        diagonal = layout.zeros(layout.size)
        for piece, span in zip(layout.pieces, layout.spans, strict=True):
            diagonal[span] = rates[self._group_numbers[piece.param]] / fastest
        return Metric(diagonal, separable=True)

    def _rates(self) -> tuple[float, float]:
        """α and ρ."""
        groups = self._groups().values()
        if len(rhos := {float(group[self._rho_key]) for group in groups}) > 1:
            raise ValueError(f"rho must be the same in all parameter groups, not {sorted(rhos)}")
        return max(float(group["lr"]) for group in groups), rhos.pop()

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
        try:
            with self._working():
                self._step()
        except BadGradient:
            if not hasattr(self, "found_inf"):  # under GradScaler an overflow skips the step
                raise
        return loss

    def _step(self) -> None:
        layout, scalars, full = self._layout, self._scalars, self._normal_step == "full"
        (alpha, rho), groups = self._rates(), self._group_metric()
        g: Any = None

        def gradient_and_metric(m: int) -> tuple[Tensor, Metric | None]:
            nonlocal g
            if g is None:
                g = layout.gradient(self._unscale())
                g = self._basis.enter(g) if self._basis else g
            return g, self._metric(g, groups, m)

        geometry, found = self._linearize(gradient_and_metric, self._basis, full)
        share = rho if full else alpha * rho
        within = Within(geometry, self._memory, rho, share) if geometry.bounds else None

        if full:
            radius, free = scalars.get("radius", math.inf), scalars.get("squared_move", 0.0)
            change, radius = safeguard.decide(geometry, found, layout, rho, radius, free)
        else:
            change = geometry.newton(share)
        # One vector is the gradient, its projection, the move and the step in turn.
        projected = (within or geometry).project(g if self._projects_gradient else g.clone())
        riders = [projected.dot(projected)]
        if geometry.metric is not None and not within:
            riders.append(geometry.jacobian.times(projected))
        move = self._move(projected if self._projects_gradient else g)
        riders = [move.dot(move), *riders] if full else riders
        d, sums = (within or geometry).correct(move, change, riders)
        layout.move(geometry.leave(d))

        if full:
            scalars.update(radius=radius, squared_move=sums[0])  # which stays on the device
        rhs = self.param_groups[0]["h"] * rho * geometry.c - geometry.sums.jg
        self.info = StepInfo(
            found.route,
            found.names,
            geometry.violations,
            change,
            rhs,
            geometry.plain,
            sums[full:],
            g.dtype,
        )
        if within:
            self.info._note_bounds(found.limits, within.multipliers, within.change)
            self._memory = within.remembered()
        self._finish(geometry)

    def _unscale(self) -> Tensor | None:
        """The factor for this rank's gradient under GradScaler: NaN if it overflowed."""
        if not hasattr(self, "found_inf"):
            return None
        scale = getattr(self, "grad_scale", None)
        overflowed = torch.as_tensor(self.found_inf, device=self._layout.device) > 0
        return torch.where(overflowed, math.nan, 1.0) / (1.0 if scale is None else scale)
