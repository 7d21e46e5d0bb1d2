"""Lets constraints be evaluated inside someone else's training loop without side effects."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from psqp_dist.calculus.kernels import full_precision
from psqp_dist.calculus.tracing import Observer


@contextmanager
def isolated(params: Sequence[Tensor]) -> Iterator[None]:
    """Autograd on; autocast, compilation, gradient hooks and DDP's reduction off; buffers kept.

    The hooks on `params` are meant for the loss's gradient, and would corrupt J.
    """
    if torch.is_inference_mode_enabled():
        raise RuntimeError(
            "constraints need autograd: call step() under no_grad, not inference_mode"
        )
    guard = _Guard()
    try:
        if "torch._dynamo" in sys.modules and not torch.compiler.is_compiling():
            # Compiled graphs allow neither second derivatives nor a second backward pass.
            stance = torch.compiler.set_stance("force_eager")
            guard.undo.append(partial(stance.__exit__, None, None, None))
        for param in params:
            if hooks := param._backward_hooks:
                guard.undo.append(partial(hooks.update, dict(hooks)))
                hooks.clear()
        # A callable does not say which modules it uses, so watch them all.
        guard.undo.append(nn.modules.module.register_module_forward_pre_hook(guard).remove)
        with torch.enable_grad(), full_precision(params[0].device):
            yield
    finally:
        for action in reversed(guard.undo):
            action()


class _Guard(Observer):
    """Protects each module as it is first called."""

    def __init__(self) -> None:
        self.undo: list[Callable[[], object]] = []
        self._seen: set[int] = set()

    def __call__(self, module: nn.Module, inputs: Any) -> None:
        if id(module) in self._seen:
            return
        self._seen.add(id(module))
        if isinstance(module, nn.parallel.DistributedDataParallel):
            for flag in ("require_backward_grad_sync", "require_forward_param_sync"):
                self.undo.append(partial(setattr, module, flag, getattr(module, flag)))
                setattr(module, flag, False)
        if module.training and module._buffers:
            # The block works on copies, so not even a buffer's version counter moves.
            buffers = module._buffers
            self.undo.append(partial(buffers.update, dict(buffers)))
            buffers.update({name: b.clone() for name, b in buffers.items() if b is not None})


class Randomness:
    """The state of torch's generators, so that dropout can draw the same masks again."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._cpu = torch.get_rng_state()
        self._gpu = torch.cuda.get_rng_state(device) if device.type == "cuda" else None

    def _restore(self) -> None:
        torch.set_rng_state(self._cpu)
        if self._gpu is not None:
            torch.cuda.set_rng_state(self._gpu, self._device)

    @contextmanager
    def replayed(self) -> Iterator[None]:
        present = Randomness(self._device)
        self._restore()
        try:
            yield
        finally:
            present._restore()
