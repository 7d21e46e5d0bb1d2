"""The bases of the optimizers that take the projected step."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from psqp_dist.constraints.conditions import Constraints
from psqp_dist.jacobian.coordinates import Coordinates
from psqp_dist.jacobian.route import until_routed
from psqp_dist.linalg.bounded import BoundedSolver
from psqp_dist.linalg.operator import Metric
from psqp_dist.linalg.solvers import GramSolver
from psqp_dist.optimizers.base import ConstrainedOptimizer, require
from psqp_dist.optimizers.blanks import outline
from psqp_dist.optimizers.rules.elementwise import Count, ElementwiseRule, Moments
from psqp_dist.parallel.engines import Division
from psqp_dist.parallel.placement import Placement
from psqp_dist.parallel.ranks import ProcessGroup
from psqp_dist.parallel.resharding import ParamState
from psqp_dist.step.linearization import BadGradient
from psqp_dist.step.linearizer import Linearizer
from psqp_dist.step.projected import Group, Rule, StepSettings, projected_step
from psqp_dist.step.state import REVISION, ProjectedState

NormalStep = Literal["scaled", "full"]

_SOLVER = BoundedSolver(GramSolver())
# Settings of torch's optimizers, which a user may expect to act.
_TORCH_KEYS = {
    *("momentum", "betas", "eps", "nesterov"),
    *("dampening", "amsgrad", "centered", "maximize"),
}


class FirstOrderOptimizer(ConstrainedOptimizer[ProjectedState]):
    """Gives its `_rule` to the projected step. A subclass makes the rule in `_install`.

    Groups whose lr/h differ are weighted by it in both projections, so a slow group also moves
    little for the constraints' sake, and J·Δx = −α·ρ·c holds with the largest lr as α.
    """

    _state_type = ProjectedState
    _rho_key = "rho"
    _rule: Rule

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        defaults: Group,
        normal_step: NormalStep,
        process_group: ProcessGroup,
    ) -> None:
        require(normal_step in ("scaled", "full"), "normal_step", normal_step, "'scaled' or 'full'")
        super().__init__(params, constraints, defaults, process_group)
        self._normal_step = normal_step
        self._step_state = ProjectedState(revision=REVISION)

    def _check_group(self, group: Group) -> None:
        lr, rho, h = group["lr"], group[self._rho_key], group["h"]
        require(lr is not None and 0 <= lr <= 1, "lr", lr, "in (0, 1]")
        require(0 < rho <= 1, "rho", rho, "in (0, 1]")
        require(0 < h < math.inf, "h", h, "positive")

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
            with self._in_step():
                until_routed(self._step)
        except BadGradient:
            if not hasattr(self, "found_inf"):  # under GradScaler an overflow skips the step
                raise
        return loss

    def _step(self) -> None:
        self._step_state, self.info = projected_step(
            self._stack, self._rule, _SOLVER, self._settings(), self._step_state, self._diagnostics
        )

    def _settings(self) -> StepSettings:
        groups = self._trained_groups()
        rhos = {float(group[self._rho_key]) for group in groups}
        if len(rhos) > 1:
            raise ValueError(f"rho must be the same in all parameter groups, not {sorted(rhos)}")
        return StepSettings(
            alpha=max(float(group["lr"]) for group in groups),
            rho=rhos.pop(),
            full=self._normal_step == "full",
            metric=self._group_metric(groups),
            groups=self.param_groups,
            gradient_factor=self._unscale(),
        )

    def _group_metric(self, groups: Sequence[Group]) -> Metric | None:
        rates = [float(group["lr"]) / group["h"] for group in groups]
        fastest = max(rates)
        if min(rates) == fastest:
            return None
        layout = self._layout
        diagonal = layout.zeros(layout.size)
        for piece, span in zip(layout.pieces, layout.spans, strict=True):
            diagonal[span] = rates[piece.param] / fastest
        return Metric(diagonal, separable=True)

    def _unscale(self) -> Tensor | None:
        """The factor for this rank's gradient under GradScaler: NaN if it overflowed."""
        if not hasattr(self, "found_inf"):
            return None
        scale = getattr(self, "grad_scale", None)
        overflowed = torch.as_tensor(self.found_inf, device=self._layout.device) > 0
        return torch.where(overflowed, math.nan, 1.0) / (1.0 if scale is None else scale)

    def _linearizer(self, kept: Sequence[int] = ()) -> Linearizer:
        metric = self._group_metric(self._trained_groups())
        return Linearizer(self._stack, _SOLVER, metric, Coordinates(), kept)


class ElementwiseOptimizer(FirstOrderOptimizer):
    """One whose rule treats each coordinate on its own, and so can run on any shard.

    A subclass names its moments in `_slots`, and writes `_direction`.
    """

    _division = Division.COORDINATES
    _rule_type: ClassVar[type[ElementwiseRule]] = ElementwiseRule

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        defaults: Group,
        normal_step: NormalStep,
        process_group: ProcessGroup,
    ) -> None:
        require(defaults["lr"] > 0, "lr", defaults["lr"], "in (0, 1]")
        super().__init__(params, constraints, defaults, normal_step, process_group)
        self._refresh()

    @staticmethod
    def _direction(u: Tensor, slots: list[Tensor], k: Count, group: Group) -> Tensor:
        """Update `slots` by u = −P·g/h at step k, and return the direction to be projected.

        It may overwrite u.
        """
        raise NotImplementedError

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        decay = group.get("weight_decay", 0)
        require(0 <= decay < math.inf, "weight_decay", decay, "at least 0")

    def add_param_group(self, param_group: Group) -> None:
        """Add parameters, from the next step on. A warning names settings that would not act."""
        super().add_param_group(param_group)
        known = {*self.defaults, "momentum"} if "beta" in self.defaults else {*self.defaults}
        ignored = sorted(key for key in _TORCH_KEYS - known if param_group.get(key))
        if ignored:
            warnings.warn(
                f"{type(self).__name__} ignores a group's {', '.join(ignored)}. Projected wraps a "
                "torch optimizer that has them.",
                stacklevel=2,
            )

    def _outline(self, param: Tensor, shape: torch.Size, group: Group) -> ParamState:
        dtype = self._placement.layout.dtype if self._placement else param.dtype.to_real()
        like = torch.empty(0, dtype=dtype, device=param.device)
        shapes = dict.fromkeys(self._slots, tuple(shape)) | self._rule_type.matrices(param)
        return {"step": 0} | {name: outline(like, *sizes) for name, sizes in shapes.items()}

    def _install(self, states: dict[int, ParamState], placement: Placement) -> None:
        moments = Moments(self._slots, states, placement)
        self.state.clear()
        self.state.update(moments.by_param)
        self._rule = self._rule_type(moments, self._direction, self.defaults)


def check_moments(group: Group, ordered: bool) -> None:
    """Refuse bad `betas` or `eps`. If `ordered`, β₁ must be below β₂, as Algorithm 3 requires."""
    betas = group["betas"]
    holds = len(betas) == 2 and all(0 <= beta < 1 for beta in betas)
    if ordered:
        require(holds and betas[0] < betas[1], "betas", betas, "a pair with 0 ≤ beta1 < beta2 < 1")
    require(holds, "betas", betas, "a pair of numbers in [0, 1)")
    require(0 < group["eps"] < math.inf, "eps", group["eps"], "positive")
