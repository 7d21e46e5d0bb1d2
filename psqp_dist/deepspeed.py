"""The projected step on DeepSpeed's ZeRO partitions. Needs the `deepspeed` extra."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from psqp_dist.errors import UserError, require_extra
from psqp_dist.optimizers.first_order import FirstOrderOptimizer
from psqp_dist.optimizers.gauss_newton import SQPGaussNewton
from psqp_dist.parallel.engines import Division
from psqp_dist.parallel.zero import Hook, ZeRO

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


def initialize(module: nn.Module, optimizer: FirstOrderOptimizer, config: Mapping[str, Any]) -> Any:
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
    usable = deepspeed.ops.__compatible_ops__
    unused = "deepspeed_shm_comm"
    before = usable.get(unused, False)
    usable[unused] = False
    try:
        engine = deepspeed.initialize(model=module, optimizer=relay, config=settings)[0]
    finally:
        usable[unused] = before

    def added_hooks(parts: Sequence[nn.Module]) -> list[Hook]:
        tables = [getattr(part, kind) for part in parts for kind in _HOOKS]
        return [(table, key) for table in tables for key in table if key not in known]

    if stage == 3:
        # Released layer by layer, weights would be gone before an inner autograd.grad. So the
        # root gathers them all. (As a ZeRO leaf it would reduce their gradients too early.)
        for table, key in added_hooks(modules[1:]):
            del table[key]
        for param in module.parameters():
            deepspeed.zero.register_external_parameter(module, param)
    optimizer._engine = ZeRO(engine, stage, added_hooks(modules))
    with optimizer._engine.whole_weights():
        optimizer._refresh()
    _extend(engine, relay, optimizer)
    return engine


def _check(module: nn.Module, optimizer: FirstOrderOptimizer, config: Mapping[str, Any]) -> int:
    if isinstance(optimizer, SQPGaussNewton):
        raise TypeError("SQPGaussNewton divides its own work: use torchrun without DeepSpeed")
    if not isinstance(optimizer, FirstOrderOptimizer) or not isinstance(config, Mapping):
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
    if stage and optimizer._division is not Division.COORDINATES:
        raise UserError(
            f"{type(optimizer).__name__} needs whole matrices, and ZeRO stage {stage} cuts the "
            "weights into flat partitions. Use stage 0, or the torch engine."
        )
    return stage


class _Relay(torch.optim.Optimizer):
    """What DeepSpeed takes for the optimizer: one group, so that it steps once for all weights."""

    def __init__(self, optimizer: FirstOrderOptimizer) -> None:
        super().__init__(optimizer._layout.params, {"lr": optimizer.defaults["lr"]})
        self._optimizer = optimizer
        self.error: Exception | None = None

    def step(self, closure: Any = None) -> Any:
        """Take the projected step, and keep any error for the engine's `step` to raise."""
        try:
            self._optimizer.step()
        except Exception as error:  # DeepSpeed must first finish tidying its buffers
            self.error = error


def _extend(engine: Any, relay: _Relay, optimizer: FirstOrderOptimizer) -> None:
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
