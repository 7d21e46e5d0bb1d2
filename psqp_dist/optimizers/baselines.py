"""The paper's two baselines."""

from torch import Tensor

from psqp_dist.optimizers.rules.elementwise import (
    AdamConRule,
    Count,
    adam_direction,
    update_moments,
)
from psqp_dist.optimizers.sqp import TwoMomentOptimizer
from psqp_dist.step.projected import Group


class AdamCon(TwoMomentOptimizer):
    """Constrained Adam with unprojected moments (Márquez-Neila, Salzmann and Fua, 2017).

    With the bias-corrected moments m̂ and v̂ of the raw gradient, d solves the SQP system with
    H = h·diag(√(v̂ + ε)) and m̂ in place of g. The arguments are those of `SQPAdam`.
    """

    _name = "adam-con"
    _slots = ("mean", "square")
    _rule_type = AdamConRule

    @staticmethod
    def _direction(u: Tensor, slots: list[Tensor], k: Count, group: Group) -> Tensor:
        mean, square = update_moments(u * -group["h"], slots, k, group)
        return square.add_(group["eps"]).rsqrt_().mul_(mean).div_(-group["h"])


class Adam(TwoMomentOptimizer):
    """`torch.optim.Adam` as a rule: the trainer's unconstrained baseline, on any engine."""

    _name = "adam"
    _slots = ("mean", "square")
    _direction = staticmethod(adam_direction)
