"""One small adapter for each engine: how a batch becomes a gradient, and a gradient a step."""

import os
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor, nn

from psqp_dist.errors import UserError
from psqp_dist.optimizers.first_order import FirstOrderOptimizer
from psqp_dist.optimizers.gauss_newton import SQPGaussNewton
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.runtime import sizes
from psqp_dist.runtime.internals import set_group_timeout
from psqp_dist.training.config.schema import RunConfig
from psqp_dist.training.learning.batches import StepBatch
from psqp_dist.training.learning.objective import Loss, Objective, TermChunk, added
from psqp_dist.training.learning.optimizers import shardable

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh

Passes = Iterable[list[TermChunk]]


class Shares(Protocol):
    """A step's loss, term by term."""

    def by_term(self) -> dict[str, float]:
        """After the step: each term's part of this rank's loss."""


class TorchEngine:
    """Plain backward passes. The optimizer averages the ranks' gradients."""

    def __init__(
        self, model: nn.Module, optimizer: FirstOrderOptimizer, objective: Objective
    ) -> None:
        self._model, self._optimizer, self._objective = model, optimizer, objective
        self._params = list(model.parameters())

    def backward(self, batches: Sequence[StepBatch]) -> Shares:
        """Compute this rank's gradient and return its loss. An error leaves no rank waiting."""
        for param in self._params:
            param.grad = None
        loss = Loss()
        for chunks in self._objective.passes(batches):
            loss.backward([chunk.loss(self._model) for chunk in chunks])
        return loss

    def step(self) -> None:
        """Take the step that `backward` has prepared."""
        self._optimizer.step()


def shard(model: nn.Module, config: RunConfig, device: torch.device) -> None:
    """Apply FSDP2 to all the weights that it can take, which leaves out single numbers."""
    from torch.distributed.fsdp import fully_shard

    able = shardable()
    if config.optimizer.name not in able:
        raise UserError(
            f"{config.optimizer.name} needs whole matrices, which engine=fsdp cuts. Use "
            f"engine=torch, or one of {', '.join(able)}."
        )
    if config.compile:
        raise UserError("engine=fsdp does not support compile=true")
    mesh = _mesh(config, device)
    fully_shard(model, mesh=mesh, ignored_params={p for p in model.parameters() if not p.ndim})


def _mesh(config: RunConfig, device: torch.device) -> "DeviceMesh":
    """All the ranks on one axis or, with `fsdp.shards`, in rows that each hold all the weights."""
    from torch.distributed.device_mesh import DeviceMesh, init_device_mesh

    shards = config.fsdp.shards
    if shards is None:
        return DeviceMesh.from_group(torch.distributed.group.WORLD, device.type)  # type: ignore[arg-type]
    ranks = Ranks(device)
    if ranks.size % shards:
        divisors = [str(count) for count in range(1, ranks.size + 1) if ranks.size % count == 0]
        raise UserError(
            f"fsdp.shards is {shards}, which does not divide the number of ranks, {ranks.size}. "
            f"Use {', '.join(divisors)} or null."
        )
    ranks.meet()  # new groups would wait for a rank that has failed
    shape = ranks.size // shards, shards
    mesh = init_device_mesh(device.type, shape, mesh_dim_names=("replicate", "shard"))
    if config.patience:
        for group in mesh.get_all_groups():
            set_group_timeout(group, config.patience)
    return mesh


class FSDPEngine(TorchEngine):
    """The loss too gathers weights on use: it may call autograd.grad, or be idle on a rank."""

    def backward(self, batches: Sequence[StepBatch]) -> Shares:
        """Compute this rank's shard of the gradient, and return its loss."""
        with self._optimizer._engine.whole_weights():
            return super().backward(batches)


class GaussNewtonEngine:
    """The step takes the batch itself."""

    def __init__(self, model: nn.Module, optimizer: SQPGaussNewton, objective: Objective) -> None:
        self._model, self.optimizer, self._objective = model, optimizer, objective
        for source in objective.sources:
            source.require_squared()

    def backward(self, batches: Sequence[StepBatch]) -> Shares:
        """Note the batch for the step."""
        self.residuals = self._objective.residuals(batches, self._model)
        return self

    def step(self) -> None:
        """Take the step that `backward` has prepared."""
        with sizes.chunks_of_at_most(self._objective.chunk_rows):
            self.optimizer.step(self.residuals)

    def by_term(self) -> dict[str, float]:
        """After the step: each term's part of the loss where it began."""
        return self.optimizer._shares


class _ModelWithLoss(nn.Module):
    """The model with its loss inside, where DeepSpeed's hooks let input derivatives work."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        self.error: Exception | None = None

    def forward(self, passes: Passes, loss: Loss) -> Tensor:
        """This rank's loss. An error is kept in `error`, so that no rank is left waiting."""
        # Every parameter needs a gradient on every rank, even on one with no rows, or an error.
        zero = torch.stack([param.flatten()[:0].sum() for param in self.parameters()]).sum()
        try:
            return zero + self._total(passes, loss)
        except Exception as error:
            self.error = error
            return zero

    def _total(self, passes: Passes, loss: Loss) -> Tensor | float:
        """A number with the gradient of all the passes, and the graph of the last alone.

        DeepSpeed's backward pass is collective, and the ranks may have different numbers of passes.
        So the earlier ones are differentiated here, where its hooks see nothing.
        """
        params = [param for param in self.parameters() if param.requires_grad]
        earlier: dict[Tensor, Tensor] = {}  # their gradient, by parameter
        total: Tensor | float = 0.0
        for chunks in passes:
            if isinstance(total, Tensor) and total.requires_grad:
                _add_gradient(earlier, total, params)
            parts = [chunk.loss(self.model) for chunk in chunks]
            loss.add(parts)
            total = added(parts)
        return sum(((param * grad).sum() for param, grad in earlier.items()), total)


def _add_gradient(sums: dict[Tensor, Tensor], value: Tensor, params: Sequence[Tensor]) -> None:
    grads = torch.autograd.grad(value, params, allow_unused=True)
    for param, grad in zip(params, grads, strict=True):
        if grad is not None:
            sums[param] = sums[param] + grad if param in sums else grad


class DeepSpeedEngine:
    """DeepSpeed runs the backward pass, and divides the gradient by its stage of ZeRO."""

    def __init__(
        self,
        model: nn.Module,
        optimizer: FirstOrderOptimizer,
        objective: Objective,
        stage: int,
        timeout: timedelta | None = None,
    ) -> None:
        from psqp_dist.deepspeed import initialize

        # DeepSpeed would choose a device by itself, whatever the config says.
        self._ranks, device = optimizer._layout.ranks, optimizer._layout.device
        os.environ["DS_ACCELERATOR"] = device.type
        if device.index is not None or "LOCAL_RANK" not in os.environ:
            os.environ["LOCAL_RANK"] = str(device.index or 0)
        self._ranks.meet()
        self._loss, self._objective = _ModelWithLoss(model), objective
        # The objective has already divided the batch, so DeepSpeed's batch size means nothing.
        config = {"train_micro_batch_size_per_gpu": 1, "zero_optimization": {"stage": stage}}
        self._engine = initialize(self._loss, optimizer, config)
        if self._engine.device.type != device.type:
            raise UserError(
                f"DeepSpeed was imported earlier and chose {self._engine.device}, but this run is "
                f"on {device}. Set DS_ACCELERATOR={device.type} before starting it."
            )
        if timeout:  # DeepSpeed sends through a group of its own
            set_group_timeout(self._engine.data_parallel_group, timeout)

    def backward(self, batches: Sequence[StepBatch]) -> Shares:
        """Compute this rank's part of the gradient, and return its loss."""
        self._ranks.meet()
        loss = Loss()
        self._engine.backward(self._engine(self._objective.passes(batches), loss))
        if self._loss.error:
            raise self._loss.error
        return loss

    def step(self) -> None:
        """Take the step that `backward` has prepared."""
        self._ranks.meet()
        self._engine.step()
