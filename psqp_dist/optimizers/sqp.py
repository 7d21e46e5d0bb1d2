"""Algorithms 1 to 3 of Wang, Piermarini, Zhu and Curtis (2026).

With v = −ρ·Jᵀ·G⁻¹·c and u = −P·g/h, each takes x ← x + α·(v + P·direction).
"""

import math

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from psqp_dist.constraints.linearizer import Constraints
from psqp_dist.optimizers.elementwise import ElementwiseRule, check_adam_group
from psqp_dist.optimizers.step import Group, NormalStep, require


class SQP(ElementwiseRule):
    """Stochastic SQP without momentum: d = v + u.

    Args:
        params: Parameters or parameter groups, as for any `torch.optim` optimizer.
        constraints: `PointConstraints`, or any callable that returns the values c.
        lr: The step size α, in (0, 1].
        rho: The share ρ of the violation that the normal step aims to remove, in (0, 1].
        h: The gradient is divided by it.
        normal_step: "scaled" multiplies v by α, as published. "full" takes all of v, under a
            safeguard, and holds constraints far more tightly.
        process_group: The ranks that train together; by default all, or this process alone.
    """

    _name = "sqp"

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        lr: float = 1e-3,
        *,
        rho: float = 1.0,
        h: float = 1.0,
        normal_step: NormalStep = "scaled",
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        defaults = {"lr": lr, "rho": rho, "h": h}
        super().__init__(params, constraints, defaults, normal_step, process_group)

    def _direction(self, u: Tensor, slots: list[Tensor], k: int, group: Group) -> Tensor:
        return u


class SQPHeavyBall(ElementwiseRule):
    """Projected heavy-ball: r ← β·r + u, d = v + P·r. Other arguments are those of `SQP`."""

    _name = "sqp-heavy-ball"
    _slots = ("r",)

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        lr: float = 1e-3,
        *,
        beta: float = 0.9,
        rho: float = 1.0,
        h: float = 1.0,
        normal_step: NormalStep = "scaled",
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        defaults = {"lr": lr, "beta": beta, "rho": rho, "h": h}
        super().__init__(params, constraints, defaults, normal_step, process_group)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        require(0 <= group["beta"] < 1, "beta", group["beta"], "in [0, 1)")

    def _direction(self, u: Tensor, slots: list[Tensor], k: int, group: Group) -> Tensor:
        (r,) = slots
        return r.mul_(group["beta"]).add_(u)


class AdamFamily(ElementwiseRule):
    """The arguments of the rules that keep two moments."""

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        lr: float = 1e-3,
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-7,
        rho: float = 1.0,
        h: float = 1.0,
        normal_step: NormalStep = "scaled",
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        defaults = {"lr": lr, "betas": betas, "eps": eps, "rho": rho, "h": h}
        super().__init__(params, constraints, defaults, normal_step, process_group)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_adam_group(group)


class SQPAdam(AdamFamily):
    """Projected Adam: r ← β₁·r + u, s ← β₂·s + u∘u, d = v + η·P·(r/√(s + ε)).

    Here η = (1 − β₁)·√(1 − β₂ᵏ)/√(1 − β₂). Unlike `torch.optim.Adam`, r gets no bias correction
    and ε is under the root. Other arguments are those of `SQP`.

    Example::

        optimizer = SQPAdam(model.parameters(), lambda: model(x0) - u0, lr=1e-3)
    """

    _name = "sqp-adam"
    _slots = ("r", "s")

    def _direction(self, u: Tensor, slots: list[Tensor], k: int, group: Group) -> Tensor:
        (r, s), (beta1, beta2) = slots, group["betas"]
        torch.add(u, r, alpha=beta1, out=r)
        s.mul_(beta2).addcmul_(u, u)
        eta = (1 - beta1) * math.sqrt(1 - beta2**k) / math.sqrt(1 - beta2)
        return (s + group["eps"]).rsqrt_().mul_(r).mul_(eta)
