"""The projected step on DeepSpeed's ZeRO partitions. Needs the `deepspeed` extra."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from psqp_dist.errors import UserError, require_extra
from psqp_dist.optimizers.gauss_newton.optimizer import SQPGaussNewton
from psqp_dist.optimizers.sharded import Engine
from psqp_dist.optimizers.step import ProjectedStep
from psqp_dist.parallel.layout import Layout, Piece, pieces_within
from psqp_dist.parallel.ranks import Ranks

__all__ = ["initialize"]

# Settings that leave the step as it is. Any other must be off: DeepSpeed has too many to trust.
_HARMLESS = {
    *("train_batch_size", "train_micro_batch_size_per_gpu", "gradient_accumulation_steps"),
    *("steps_per_print", "wall_clock_breakdown", "dump_state", "memory_breakdown", "timers"),
    *("tensorboard", "wandb", "csv_monitor", "comet", "comms_logger", "checkpoint"),
    *("prescale_gradients", "gradient_predivide_factor", "zero_allow_untested_optimizer"),
}
_HARMLESS_ZERO = {
    *("stage", "contiguous_gradients", "overlap_comm", "reduce_scatter", "reduce_bucket_size"),
    *("allgather_partitions", "allgather_bucket_size", "stage3_prefetch_bucket_size"),
    *("stage3_param_persistence_threshold", "stage3_max_live_parameters"),
    *("stage3_max_reuse_distance", "stage3_gather_16bit_weights_on_model_save"),
}
_REASONS = {
    "gradient_clipping": "it rescales the gradient that the method projects",
    "optimizer": "the optimizer is the one that you pass",
    "scheduler": "it would not reach the optimizer; attach a torch scheduler to that",
    **dict.fromkeys(("fp16", "bf16", "amp", "torch_autocast"), "constraints need float32"),
}
_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")


def initialize(module: nn.Module, optimizer: ProjectedStep, config: Mapping[str, Any]) -> Any:
    """`deepspeed.initialize` for a projected optimizer. Returns the DeepSpeed engine.

    DeepSpeed divides the gradient and the weights, and the optimizer keeps its state and its
    columns of J for the same partitions. Stage 3 gathers all weights while it computes.

    Args:
        module: Its `forward` returns the loss: input derivatives work only in there.
        optimizer: Made on the module's float32 parameters. Schedulers attach to it.
        config: A DeepSpeed config. Settings that would change the method are refused.
    """
    require_extra("deepspeed", "DeepSpeed")
    stage = _check(module, optimizer, config)
    import deepspeed

    modules = list(module.modules())
    known = {key for part in modules for kind in _HOOKS for key in getattr(part, kind)}
    relay = _Relay(optimizer)
    settings = {**config, "gradient_clipping": 0.0, "zero_allow_untested_optimizer": True}
    # That option would replace torch's `linear` for the whole process.
    zero = {**config.get("zero_optimization", {}), "memory_efficient_linear": False}
    settings["zero_optimization"] = zero
    # On a CPU it would first compile, for over a minute, an operation that only inference uses.
    usable, unused = deepspeed.ops.__compatible_ops__, "deepspeed_shm_comm"
    before, usable[unused] = usable.get(unused, False), False
    try:
        engine = deepspeed.initialize(model=module, optimizer=relay, config=settings)[0]
    finally:
        usable[unused] = before

    def added_hooks(parts: Sequence[nn.Module]) -> list[tuple[dict[int, Any], int]]:
        tables = [getattr(part, kind) for part in parts for kind in _HOOKS]
        return [(table, key) for table in tables for key in table if key not in known]

    if stage == 3:
        # Released layer by layer, weights would be gone before an inner autograd.grad. So the
        # root gathers them all. (As a ZeRO leaf it would reduce their gradients too early.)
        for table, key in added_hooks(modules[1:]):
            del table[key]
        for param in module.parameters():
            deepspeed.zero.register_external_parameter(module, param)
    optimizer._engine = _ZeRO(engine, stage, added_hooks(modules))
    with optimizer._engine.whole_weights():
        optimizer._refresh()
    _extend(engine, relay, optimizer)
    return engine


def _check(module: nn.Module, optimizer: ProjectedStep, config: Mapping[str, Any]) -> int:
    if isinstance(optimizer, SQPGaussNewton):
        raise TypeError("SQPGaussNewton divides its own work: use torchrun without DeepSpeed")
    if not isinstance(optimizer, ProjectedStep) or not isinstance(config, Mapping):
        raise TypeError("initialize takes a module, a psqp_dist optimizer and a config dict")
    zero = config.get("zero_optimization", {})
    for section, harmless in [(config, {*_HARMLESS, "zero_optimization"}), (zero, _HARMLESS_ZERO)]:
        for key, value in section.items():
            off = isinstance(value, dict) and (
                value.get("enabled") is False or value.get("device") == "none"
            )
            if value and not off and key not in harmless:
                reason = _REASONS.get(key, "it is not known to leave the projected step exact")
                raise UserError(f"the DeepSpeed setting {key!r} is refused: {reason}")
    for param in module.parameters():
        if param.is_complex():
            raise UserError(
                "DeepSpeed cannot train complex weights, such as an FNO's: its buffers are real, "
                "and would drop the imaginary parts. Use the torch engine."
            )
        if param.dtype is not torch.float32:
            raise UserError(
                f"DeepSpeed reduces and stores in float32, so {param.dtype} weights would not be "
                "what they seem. Use dtype=float32, or the torch engine."
            )
    if set(optimizer._layout.params) != {p for p in module.parameters() if p.requires_grad}:
        raise UserError("under DeepSpeed the optimizer must hold the module's trainable parameters")
    if optimizer._process_group is not None:
        raise UserError("DeepSpeed trains on all ranks, so the optimizer takes no process_group")
    stage = int(zero.get("stage", 0))
    if stage and not optimizer._shardable:
        raise UserError(
            f"{type(optimizer).__name__} needs whole matrices, and ZeRO stage {stage} cuts the "
            "weights into flat partitions. Use stage 0, or the torch engine."
        )
    return stage


class _Relay(torch.optim.Optimizer):
    """What DeepSpeed takes for the optimizer: one group, so that it steps once for all weights."""

    def __init__(self, optimizer: ProjectedStep) -> None:
        super().__init__(optimizer._layout.params, {"lr": optimizer.defaults["lr"]})
        self._optimizer = optimizer
        self.error: Exception | None = None

    def step(self, closure: Any = None) -> Any:
        try:
            self._optimizer.step()
        except Exception as error:  # DeepSpeed must first finish tidying its buffers
            self.error = error


def _extend(engine: Any, relay: _Relay, optimizer: ProjectedStep) -> None:
    """Make the engine's step report errors, and its checkpoints hold the optimizer's state."""
    plain_step, plain_save, plain_load = engine.step, engine.save_checkpoint, engine.load_checkpoint

    def step(*args: Any, **kwargs: Any) -> None:
        due = engine.is_gradient_accumulation_boundary()
        plain_step(*args, **kwargs)
        error, relay.error = relay.error, None
        if error:
            raise error
        if due and not engine.was_step_applied():
            raise FloatingPointError(
                "the gradient holds NaN or infinity; the weights are unchanged"
            )

    def save_checkpoint(
        save_dir: Any, tag: Any = None, client_state: Any = None, **kwargs: Any
    ) -> Any:
        optimizer.consolidate_state_dict()
        state = {**(client_state or {}), "psqp": optimizer.state_dict()}
        return plain_save(save_dir, tag, state, **kwargs)

    def load_checkpoint(*args: Any, **kwargs: Any) -> Any:
        path, state = plain_load(*args, **kwargs)
        if state and "psqp" in state:
            optimizer.load_state_dict(state.pop("psqp"))
        return path, state

    engine.step = step
    engine.save_checkpoint, engine.load_checkpoint = save_checkpoint, load_checkpoint


class _Partitions(Layout):
    """DeepSpeed's own shards. Each rank's lies, with padding, in one flat tensor."""

    def __init__(self, params: Sequence[Tensor], ranks: Ranks, zero: Any, stage: int) -> None:
        sizes, everyone = [param.numel() for param in params], range(ranks.size)
        groups = zero.fp16_groups if stage == 3 else zero.round_robin_bit16_groups
        if len(groups) != 1 or list(map(id, groups[0])) != list(map(id, params)):
            raise UserError(
                "DeepSpeed's partitions do not cover the optimizer's parameters in one piece. "
                "They cannot be added, frozen or unfrozen after initialize."
            )
        if stage == 3:  # every parameter is cut into equal parts
            self._flat = zero.fp32_partitioned_groups_flat[0]
            parts = [-(-size // ranks.size) for size in sizes]
            cuts = [
                [Piece(p, r * part, min((r + 1) * part, sizes[p])) for p, part in enumerate(parts)]
                for r in everyone
            ]
            shards = [[piece for piece in cut if piece.size > 0] for cut in cuts]
            offsets = list(accumulate(parts, initial=0))
            starts = [offsets[piece.param] for piece in shards[ranks.rank]]
        else:  # the parameters lie end to end, and that is cut
            self._flat = zero.single_partition_of_fp32_groups[0]
            length, offsets = len(self._flat), zero.round_robin_bit16_offsets[0]
            shards = [
                pieces_within(slice(r * length, (r + 1) * length), offsets, sizes) for r in everyone
            ]
            starts = [
                offsets[p] + start - ranks.rank * length for p, start, _ in shards[ranks.rank]
            ]
        super().__init__(params, ranks, lambda sizes, count: shards)
        self._places = [slice(s, s + p.size) for s, p in zip(starts, self.pieces, strict=True)]

    def gradient(self, factor: Tensor | None = None) -> Tensor:
        if self._flat.grad is None:
            raise UserError("under DeepSpeed call engine.step(), not optimizer.step()")
        return torch.cat([self.zeros(0), *(self._flat.grad[place] for place in self._places)])

    def store(self) -> None:
        """Copy this rank's part of the weights to where DeepSpeed takes them from."""
        for (number, start, stop), place in zip(self.pieces, self._places, strict=True):
            param = self.params[number]
            values = self._flat.data[place].copy_(param.data.view(-1)[start:stop])
            if hasattr(param, "ds_tensor"):
                param.ds_tensor.data[: len(values)] = values


class _ZeRO(Engine):
    def __init__(self, engine: Any, stage: int, hooks: list[tuple[dict[int, Any], int]]) -> None:
        self._engine, self._stage, self._hooks = engine, stage, hooks
        self._partitions: _Partitions | None = None
        self._open = False

    def layout(self, params: Sequence[Tensor], ranks: Ranks, whole: bool) -> Layout:
        if self._stage == 0:
            return super().layout(params, ranks, whole)
        self._partitions = _Partitions(params, ranks, self._engine.optimizer, self._stage)
        return self._partitions

    @contextmanager
    def whole_weights(self) -> Iterator[None]:
        """Gathers the weights, and lifts the hooks that would break `autograd.grad`."""
        import deepspeed

        with ExitStack() as stack:
            if not self._open:
                self._open = True
                stack.callback(setattr, self, "_open", False)
                for table, key in self._hooks:
                    stack.callback(table.__setitem__, key, table.pop(key))
                params = list(self._engine.module.parameters())
                if self._stage == 3:
                    Ranks(self._engine.device).meet()
                stack.enter_context(
                    deepspeed.zero.GatheredParameters(params, enabled=self._stage == 3)
                )
                stack.callback(self._store)
            yield

    def _store(self) -> None:
        if self._partitions:
            self._partitions.store()
