"""Lets constraints be evaluated inside someone else's training loop without side effects."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from psqp_dist.calculus.kernels import full_precision


@contextmanager
def isolated(params: Sequence[Tensor]) -> Iterator[None]:
    """Autograd on; autocast, compilation, gradient hooks and DDP's reduction off; buffers kept.

    The hooks on `params` are meant for the loss's gradient, and would corrupt J.
    """
    if torch.is_inference_mode_enabled():
        raise RuntimeError(
            "constraints need autograd: call step() under no_grad, not inference_mode"
        )
    with ExitStack() as stack:
        stack.enter_context(torch.enable_grad())
        stack.enter_context(full_precision(params[0].device))
        if "torch._dynamo" in sys.modules and not torch.compiler.is_compiling():
            # Compiled graphs allow neither second derivatives nor a second backward pass.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        for param in params:
            if hooks := param._backward_hooks:
                stack.callback(hooks.update, dict(hooks))
                hooks.clear()
        seen: set[int] = set()

        def protect(module: nn.Module, inputs: Any) -> None:
            if id(module) not in seen:
                seen.add(id(module))
                _protect(module, stack)

        # A callable does not say which modules it uses, so watch them all.
        stack.callback(nn.modules.module.register_module_forward_pre_hook(protect).remove)
        yield


def _protect(module: nn.Module, stack: ExitStack) -> None:
    if isinstance(module, nn.parallel.DistributedDataParallel):
        for flag in ("require_backward_grad_sync", "require_forward_param_sync"):
            stack.callback(setattr, module, flag, getattr(module, flag))
            setattr(module, flag, False)
    if module.training and module._buffers:
        # The block works on copies, so not even a buffer's version counter moves.
        buffers = module._buffers
        stack.callback(buffers.update, dict(buffers))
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
