"""From a config's `optimizer` section to the optimizer."""

from typing import Any

import torch
from torch import nn

from psqp_dist.constraints.conditions import Constraints
from psqp_dist.optimizers.baselines import Adam, AdamCon
from psqp_dist.optimizers.constrained import ConstrainedOptimizer
from psqp_dist.optimizers.gauss_newton.optimizer import SQPGaussNewton
from psqp_dist.optimizers.projected import Projected
from psqp_dist.optimizers.soap import SQPSoap
from psqp_dist.optimizers.sqp import SQP, SQPAdam, SQPHeavyBall
from psqp_dist.optimizers.step import ProjectedStep
from psqp_dist.training.config.schema import OptimizerConfig

UNCONSTRAINED = ("adam", "soap")
ELEMENTWISE = ("sqp", "sqp-heavy-ball", "sqp-adam", "adam-con", "adam")

# Each method's class, and its arguments by config key.
_MOMENTS = {"betas": "betas", "eps": "eps"}
_SOAP = _MOMENTS | {"renew_every": "renew_every"}
_METHODS: dict[str, tuple[Any, dict[str, str]]] = {
    "sqp": (SQP, {}),
    "sqp-heavy-ball": (SQPHeavyBall, {"beta": "beta"}),
    "sqp-adam": (SQPAdam, _MOMENTS),
    "sqp-soap": (SQPSoap, _SOAP),
    "adam-con": (AdamCon, _MOMENTS),
    "adam": (Adam, _MOMENTS),
    "soap": (SQPSoap, _SOAP),
    "projected-sgd": (torch.optim.SGD, {"beta": "momentum"}),
    "projected-adamw": (torch.optim.AdamW, _MOMENTS),
    "projected-rmsprop": (torch.optim.RMSprop, {"eps": "eps"}),
}


def make_optimizer(
    config: OptimizerConfig, model: nn.Module, constraints: Constraints
) -> ConstrainedOptimizer:
    if config.name == "sqp-gauss-newton":
        return SQPGaussNewton(model.parameters(), constraints)
    rule, keys = _METHODS[config.name]
    own = {name: value for key, name in keys.items() if (value := getattr(config, key)) is not None}
    shared: dict[str, Any] = {"rho": config.rho, "h": config.h, "normal_step": config.normal_step}
    if config.name in UNCONSTRAINED:
        constraints = []
    if issubclass(rule, ProjectedStep):
        return rule(model.parameters(), constraints, config.lr, **own, **shared)
    return Projected(rule(model.parameters(), config.lr, **own), constraints, **shared)
