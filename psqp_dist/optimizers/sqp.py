"""Algorithms 1 to 3 of Wang, Piermarini, Zhu and Curtis (2026).

With v = −ρ·Jᵀ·G⁻¹·c and u = −P·g/h, each takes x ← x + α·(v + P·direction).
"""

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from psqp_dist.constraints.conditions import Constraints
from psqp_dist.optimizers.base import require
from psqp_dist.optimizers.capturable import CapturableOptimizer
from psqp_dist.optimizers.first_order import NormalStep, check_moments
from psqp_dist.optimizers.rules.elementwise import Count, plus_product
from psqp_dist.parallel.ranks import ProcessGroup
from psqp_dist.runtime.constants import filled
from psqp_dist.step.projected import Group


class SQP(CapturableOptimizer):
    """Stochastic SQP without momentum: d = v + u.

    Args:
        params: Parameters or parameter groups, as for any `torch.optim` optimizer.
        constraints: `PointConstraints`, any callable that returns the values c, or a list or a
            dict of those.
        lr: The step size α, in (0, 1].
        weight_decay: Decoupled, as in AdamW: the move gains −α·weight_decay·x, and is projected.
        rho: The share ρ of the violation that the normal step aims to remove, in (0, 1].
        h: The gradient is divided by it.
        normal_step: "scaled" multiplies v by α, as published. "full" takes all of v, within a
            trust region, and holds constraints far more tightly.
        process_group: The ranks that train together; by default all, or this process alone.
        capturable: A promise that the constraints keep their shapes and their path. The step is
            then recorded once and replayed, and never waits for the device.
    """

    _name = "sqp"

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        lr: float = 1e-3,
        *,
        weight_decay: float = 0.0,
        rho: float = 1.0,
        h: float = 1.0,
        normal_step: NormalStep = "scaled",
        process_group: ProcessGroup = None,
        capturable: bool = False,
    ) -> None:
        defaults = {"lr": lr, "weight_decay": weight_decay, "rho": rho, "h": h}
        super().__init__(params, constraints, defaults, normal_step, process_group, capturable)

    @staticmethod
    def _direction(u: Tensor, slots: list[Tensor], k: Count, group: Group) -> Tensor:
        return u


class SQPHeavyBall(CapturableOptimizer):
    """Projected heavy-ball: r ← β·r + u, d = v + P·r. Other arguments are those of `SQP`.

    A group's "momentum", which torch's cyclic schedulers set, takes the place of its "beta".
    """

    _name = "sqp-heavy-ball"
    _slots = ("r",)

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        lr: float = 1e-3,
        *,
        beta: float = 0.9,
        weight_decay: float = 0.0,
        rho: float = 1.0,
        h: float = 1.0,
        normal_step: NormalStep = "scaled",
        process_group: ProcessGroup = None,
        capturable: bool = False,
    ) -> None:
        defaults = {"lr": lr, "beta": beta, "weight_decay": weight_decay, "rho": rho, "h": h}
        super().__init__(params, constraints, defaults, normal_step, process_group, capturable)
        self.defaults["momentum"] = beta  # where OneCycleLR and CyclicLR look for it

    def add_param_group(self, param_group: Group) -> None:
        """Add parameters. The group has a "momentum" only if it is given one."""
        given = isinstance(param_group, dict) and "momentum" in param_group
        super().add_param_group(param_group)
        if not given:
            param_group.pop("momentum", None)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        for name in {"beta", "momentum"} & group.keys():
            require(0 <= group[name] < 1, name, group[name], "in [0, 1)")

    @staticmethod
    def _direction(u: Tensor, slots: list[Tensor], k: Count, group: Group) -> Tensor:
        (r,) = slots
        return r.mul_(group["momentum" if "momentum" in group else "beta"]).add_(u)


class TwoMomentOptimizer(CapturableOptimizer):
    """The arguments that `SQPAdam` shares with the baselines."""

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        lr: float = 1e-3,
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-7,
        weight_decay: float = 0.0,
        rho: float = 1.0,
        h: float = 1.0,
        normal_step: NormalStep = "scaled",
        process_group: ProcessGroup = None,
        capturable: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "rho": rho,
            "h": h,
        }
        super().__init__(params, constraints, defaults, normal_step, process_group, capturable)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_moments(group, ordered=False)


class SQPAdam(TwoMomentOptimizer):
    """Projected Adam: r ← β₁·r + u, s ← β₂·s + u∘u, d = v + η·P·(r/√(s + ε)).

    Here η = (1 − β₁)·√(1 − β₂ᵏ)/√(1 − β₂). Unlike `torch.optim.Adam`, r gets no bias correction
    and ε is under the root. Other arguments are those of `SQP`.

    Example::

        optimizer = SQPAdam(model.parameters(), lambda: model(x0) - u0, lr=1e-3)
    """

    _name = "sqp-adam"
    _slots = ("r", "s")

    def _check_group(self, group: Group) -> None:
        check_moments(group, ordered=True)
        super()._check_group(group)

    @staticmethod
    def _direction(u: Tensor, slots: list[Tensor], k: Count, group: Group) -> Tensor:
        r, s = slots
        beta1, beta2 = group["betas"]
        plus_product(u, r, filled(1.0, u), beta1, out=r)
        s.mul_(beta2).addcmul_(u, u)
        eta = (1 - beta2**k) ** 0.5 * ((1 - beta1) / (1 - beta2) ** 0.5)
        inverse_root = torch.add(s, group["eps"], out=u).rsqrt_()
        return plus_product(filled(0.0, u), r, inverse_root, eta, out=u)
