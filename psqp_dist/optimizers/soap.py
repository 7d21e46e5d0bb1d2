"""SOAP between the two projections."""

from torch.optim.optimizer import ParamsT

from psqp_dist.constraints.conditions import Constraints
from psqp_dist.optimizers.base import require
from psqp_dist.optimizers.first_order import ElementwiseOptimizer, NormalStep, check_moments
from psqp_dist.optimizers.rules.elementwise import adam_direction
from psqp_dist.optimizers.rules.soap import SoapRule
from psqp_dist.parallel.engines import Division
from psqp_dist.parallel.ranks import ProcessGroup
from psqp_dist.step.projected import Group


class SQPSoap(ElementwiseOptimizer):
    """Projected SOAP (Vyas et al., 2024): Adam in the eigenbasis of each matrix's Shampoo factors.

    Both projections and the normal step use the metric of that preconditioner, so constraints are
    met by the changes that the loss minds least. Each rank keeps and decomposes whole matrices.
    This method is not in the paper and has no convergence proof.

    Args:
        renew_every: Steps between renewals of the eigenbasis. Others are those of `SQPAdam`.
    """

    _name = "sqp-soap"
    _slots = ("mean", "square")
    _division = Division.PARAMETERS
    _rule_type = SoapRule
    _direction = staticmethod(adam_direction)

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        lr: float = 3e-3,
        *,
        betas: tuple[float, float] = (0.95, 0.99),
        eps: float = 1e-8,
        renew_every: int = 10,
        weight_decay: float = 0.0,
        rho: float = 1.0,
        h: float = 1.0,
        normal_step: NormalStep = "scaled",
        process_group: ProcessGroup = None,
    ) -> None:
        defaults = {"lr": lr, "betas": betas, "eps": eps, "renew_every": renew_every}
        defaults |= {"weight_decay": weight_decay, "rho": rho, "h": h}
        super().__init__(params, constraints, defaults, normal_step, process_group)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_moments(group, ordered=False)
        every = group["renew_every"]
        require(isinstance(every, int) and every > 0, "renew_every", every, "a positive integer")
