"""From a config's `optimizer` section to the optimizer."""

from typing import Any

import torch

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


def shardable() -> list[str]:
    """The methods that can work on any part of a matrix."""
    return [name for name, (rule, _) in _METHODS.items() if getattr(rule, "_shardable", False)]


def ignored_keys(config: OptimizerConfig) -> list[str]:
    read = ["name"]
    if config.name in _METHODS:
        read += ["lr", "rho", "h", "normal_step", *_METHODS[config.name][1]]
    return [key for key in OptimizerConfig.model_fields if key not in read]


def make_optimizer(
    config: OptimizerConfig, groups: list[dict[str, Any]], constraints: Constraints
) -> ConstrainedOptimizer:
    if config.name == "sqp-gauss-newton":
        # It scales each parameter's step itself, so the same groups can serve an earlier stage.
        return SQPGaussNewton([{"params": group["params"]} for group in groups], constraints)
    rule, keys = _METHODS[config.name]
    own = {name: value for key, name in keys.items() if (value := getattr(config, key)) is not None}
    shared: dict[str, Any] = {"rho": config.rho, "h": config.h, "normal_step": config.normal_step}
    if config.name in UNCONSTRAINED:
        constraints = []
    if issubclass(rule, ProjectedStep):
        return rule(groups, constraints, config.lr, **own, **shared)
    return Projected(rule(groups, config.lr, **own), constraints, **shared)
