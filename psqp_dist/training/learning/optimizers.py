"""From a config's `optimizer` section to the optimizer."""

from typing import Any

import torch

from psqp_dist.constraints.conditions import Constraints
from psqp_dist.optimizers.baselines import Adam, AdamCon
from psqp_dist.optimizers.first_order import FirstOrderOptimizer
from psqp_dist.optimizers.gauss_newton import SQPGaussNewton
from psqp_dist.optimizers.projected import Projected
from psqp_dist.optimizers.soap import SQPSoap
from psqp_dist.optimizers.sqp import SQP, SQPAdam, SQPHeavyBall
from psqp_dist.parallel.engines import Division
from psqp_dist.step.projected import Group
from psqp_dist.training.config.schema import OptimizerConfig

UNCONSTRAINED = ("adam", "soap")

# Each method's class, and its arguments by config key.
_DECAY = {"weight_decay": "weight_decay"}
_ELEMENTWISE = _DECAY | {"capturable": "capturable"}
_MOMENTS = {"betas": "betas", "eps": "eps"}
_SOAP = _MOMENTS | _DECAY | {"renew_every": "renew_every"}
_METHODS: dict[str, tuple[Any, dict[str, str]]] = {
    "sqp": (SQP, _ELEMENTWISE),
    "sqp-heavy-ball": (SQPHeavyBall, {"beta": "beta"} | _ELEMENTWISE),
    "sqp-adam": (SQPAdam, _MOMENTS | _ELEMENTWISE),
    "sqp-soap": (SQPSoap, _SOAP),
    "adam-con": (AdamCon, _MOMENTS | _ELEMENTWISE),
    "adam": (Adam, _MOMENTS | _ELEMENTWISE),
    "soap": (SQPSoap, _SOAP),
    "projected-sgd": (torch.optim.SGD, {"beta": "momentum"}),
    "projected-adamw": (torch.optim.AdamW, _MOMENTS | _DECAY),
    "projected-rmsprop": (torch.optim.RMSprop, {"eps": "eps"}),
}


def shardable() -> list[str]:
    """The methods that can work on any part of a matrix."""
    return [
        name
        for name, (rule, _) in _METHODS.items()
        if getattr(rule, "_division", None) is Division.COORDINATES
    ]


def ignored_keys(config: OptimizerConfig) -> list[str]:
    """The keys of the section that its method has no use for."""
    read = ["name"]
    if config.name in _METHODS:
        read += ["lr", "rho", "h", "normal_step", *_METHODS[config.name][1]]
    return [key for key in OptimizerConfig.model_fields if key not in read]


def make_optimizer(
    config: OptimizerConfig, groups: list[Group], constraints: Constraints
) -> FirstOrderOptimizer | SQPGaussNewton:
    """The method that the section names."""
    if config.name == "sqp-gauss-newton":
        # A problem's rates are on the scale of a first-order stage, so only 0 carries over.
        own_rates = [group | {"lr": 0.0 if group.get("lr") == 0 else 1.0} for group in groups]
        return SQPGaussNewton(own_rates, constraints)
    rule, keys = _METHODS[config.name]
    given = {name: getattr(config, key) for key, name in keys.items()}
    own = {name: value for name, value in given.items() if value is not None}
    shared: dict[str, Any] = {"rho": config.rho, "h": config.h, "normal_step": config.normal_step}
    if config.name in UNCONSTRAINED:
        constraints = []
    if issubclass(rule, FirstOrderOptimizer):
        return rule(groups, constraints, config.lr, **own, **shared)
    return Projected(rule(groups, config.lr, **own), constraints, **shared)
