"""The paper's two baselines."""

import torch
from torch import Tensor

from psqp_dist.constraints.blocks import Metric
from psqp_dist.optimizers.constrained import Group
from psqp_dist.optimizers.sqp import AdamFamily


def update_moments(u: Tensor, slots: list[Tensor], k: int, group: Group) -> tuple[Tensor, Tensor]:
    """Adam's two running means, bias-corrected."""
    (mean, square), (beta1, beta2) = slots, group["betas"]
    mean.lerp_(u, 1 - beta1)
    square.mul_(beta2).addcmul_(u, u, value=1 - beta2)
    return mean / (1 - beta1**k), square / (1 - beta2**k)


class AdamCon(AdamFamily):
    """Constrained Adam with unprojected moments (Márquez-Neila, Salzmann and Fua, 2017).

    With the bias-corrected moments m̂ and v̂ of the raw gradient, d solves the SQP system with
    H = h·diag(√(v̂ + ε)) and m̂ in place of g. The arguments are those of `SQPAdam`.
    """

    _name = "adam-con"
    _slots = ("mean", "square")
    _projects_gradient = False

    def _metric(self, g: Tensor, groups: Metric | None, m: int) -> Metric:
        inverse = torch.empty_like(g)
        for segment in self._segments:
            group = self.param_groups[segment.group]
            trial = [slot.clone() for slot in segment.slots]
            _, square = update_moments(g[segment.span], trial, segment.steps + 1, group)
            inverse[segment.span] = square.add_(group["eps"]).rsqrt_()
        return Metric(inverse if groups is None else inverse.mul_(groups.diagonal))

    def _direction(self, u: Tensor, slots: list[Tensor], k: int, group: Group) -> Tensor:
        mean, square = update_moments(u * -group["h"], slots, k, group)
        return square.add_(group["eps"]).rsqrt_().mul_(mean).div_(-group["h"])


class Adam(AdamFamily):
    """`torch.optim.Adam` as a rule: the trainer's unconstrained baseline, on any engine."""

    _name = "adam"
    _slots = ("mean", "square")

    def _direction(self, u: Tensor, slots: list[Tensor], k: int, group: Group) -> Tensor:
        mean, square = update_moments(u, slots, k, group)
        return mean.div_(square.sqrt_().add_(group["eps"]))
