"""A problem, its model and its optimizer on one rank, with no files involved."""

import math
import re
from contextlib import AbstractContextManager, nullcontext
from typing import Any, SupportsFloat

import torch
from torch import Tensor, nn

from psqp_dist.constraints.conditions import violations_of
from psqp_dist.constraints.isolation import deployed
from psqp_dist.errors import UserError
from psqp_dist.optimizers.gauss_newton.optimizer import SQPGaussNewton
from psqp_dist.optimizers.step import ProjectedStep
from psqp_dist.problems.base import Problem, Split
from psqp_dist.problems.lookup import problem_class
from psqp_dist.settings import full_precision
from psqp_dist.sharding.ranks import Ranks
from psqp_dist.training.config.schema import Config
from psqp_dist.training.learning.engines import (
    DeepSpeedEngine,
    FSDPEngine,
    GaussNewtonEngine,
    TorchEngine,
    shard,
)
from psqp_dist.training.learning.objective import Objective, compiled, total_loss
from psqp_dist.training.learning.optimizers import ELEMENTWISE, make_optimizer

_EVALUATION_ROWS = 8192


def build(config: Config[Any], device: torch.device) -> tuple[Problem, nn.Module]:
    """The problem, and its model with the seed's first weights."""
    dtype = getattr(torch, config.dtype)
    torch.manual_seed(config.seed)
    problem = problem_class(config.problem.name)(config.problem, config.seed, dtype, device)
    model = problem.model()

    def cast(tensor: Tensor) -> Tensor:  # Module.to would drop a complex weight's imaginary part
        kind = dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.to(device, dtype.to_complex() if tensor.is_complex() else kind)

    return problem, model._apply(cast)


def _check_for_fsdp(config: Config[Any]) -> None:
    if config.optimizer.name not in ELEMENTWISE:
        raise UserError(
            f"{config.optimizer.name} needs whole matrices, which engine=fsdp cuts. Use "
            f"engine=torch, or one of {', '.join(ELEMENTWISE)}."
        )
    if config.compile:
        raise UserError("engine=fsdp does not support compile=true")


class Learner:
    def __init__(self, config: Config[Any], device: torch.device) -> None:
        self.config, self.device, self.ranks = config, device, Ranks(device)
        with self.ranks.together():
            self.problem, self.model = build(config, device)
            if config.engine == "fsdp":
                _check_for_fsdp(config)
                shard(self.model, device)
            self.constraints = self.problem.constraints(self.model)
            if config.engine == "fsdp":
                self.model.reshard()  # type: ignore[operator]
            terms = self.problem.terms()
            terms = [compiled(term) for term in terms] if config.compile else terms
            self.objective = Objective(terms, config.seed, self.ranks, device)
        self.optimizer = make_optimizer(config.optimizer, self.model, self.constraints)
        self.engine = self._engine()
        self.step = 0  # those taken so far
        self.seconds = self.step_ms = 0.0

    def _engine(self) -> TorchEngine | DeepSpeedEngine | GaussNewtonEngine:
        config, optimizer = self.config, self.optimizer
        if isinstance(optimizer, SQPGaussNewton):
            if config.engine != "torch":
                raise UserError("sqp-gauss-newton divides its own work, and needs engine=torch")
            return GaussNewtonEngine(self.model, optimizer, self.objective)
        assert isinstance(optimizer, ProjectedStep)
        if config.engine == "deepspeed":
            return DeepSpeedEngine(self.model, optimizer, self.objective, config.deepspeed.stage)
        kind = FSDPEngine if config.engine == "fsdp" else TorchEngine
        return kind(self.model, optimizer, self.objective)

    def whole_weights(self) -> AbstractContextManager[None]:
        return self.optimizer._engine.whole_weights()

    def backward(self) -> SupportsFloat:
        """Prepare the next step: its rate, its batch and this rank's gradient. Returns its loss."""
        config, step = self.config, self.step + 1
        peak = 1.0 if isinstance(self.optimizer, SQPGaussNewton) else config.optimizer.lr
        for group in self.optimizer.param_groups:
            group["lr"] = peak * config.schedule.factor(step, config.steps)
        # Dropout then needs no saved state to resume exactly.
        seed = hash((config.seed, step, self.ranks.rank)) % 2**63
        torch.default_generator.manual_seed(seed)
        if reseed := getattr(torch.get_device_module(self.device), "manual_seed", None):
            reseed(seed)
        try:
            with full_precision(self.device):  # TF32 would be the floor of the error
                with self.whole_weights() if self.objective.adapts else nullcontext():
                    batches = self.objective.draw(self.model)
                return self.engine.backward(batches)
        except RuntimeError as error:
            if config.compile and re.search("double backward|donated buffers", str(error)):
                raise UserError(
                    "compile: a term calls autograd.grad, which a compiled graph does not allow. "
                    "Use psqp_dist.derivatives in it, or compile=false."
                ) from None
            raise

    def update(self) -> None:
        self.engine.step()
        self.step += 1

    def mean(self, value: Tensor | float) -> Tensor:
        """Over the ranks."""
        own = torch.as_tensor(value, dtype=torch.float64).detach().to("cpu", copy=True)
        return self.ranks.sum(own) / self.ranks.size

    def violation(self) -> float:
        """The largest violation at the present weights."""
        with self.whole_weights(), self.ranks.together():
            c = violations_of(self.constraints, self.device, self.mean)
        return float(abs(c).max(initial=0.0))

    def loss(self) -> float:
        """The objective over all its points, leaving the batches to come as they were."""
        state = self.objective.rng.bit_generator.state
        with self.whole_weights(), self.ranks.together(), deployed([self.model], self.device):
            passes = self.objective.passes(self.objective.everything())
            total = math.fsum(float(total_loss(self.model, chunks).detach()) for chunks in passes)
        self.objective.rng.bit_generator.state = state
        return float(self.mean(total))

    def error(self, split: Split) -> float:
        """The relative L2 error on held-out data."""
        with self.whole_weights(), self.ranks.together():
            inputs, true = self.problem.held_out(split)
            predicted = predict(self.model, inputs)
            if predicted.shape != true.shape:
                raise UserError(
                    f"held_out gives true outputs of shape {tuple(true.shape)}, but the model "
                    f"predicts {tuple(predicted.shape)}"
                )
        return float(self.mean((predicted - true).norm() / true.norm()))


def predict(model: nn.Module, inputs: Tensor) -> Tensor:
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        with torch.no_grad(), full_precision(inputs.device):
            return torch.cat([model(chunk) for chunk in inputs.split(_EVALUATION_ROWS)])
    finally:
        for module, mode in modes:
            module.training = mode
