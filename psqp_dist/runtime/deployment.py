"""Evaluates constraints on the model as it will be deployed, inside someone else's loop."""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from psqp_dist.runtime import internals
from psqp_dist.runtime.higher_order import HigherOrderMode
from psqp_dist.runtime.settings import end_autocast, full_precision, uncompiled

_DROPOUT = "dropout is active even in evaluation mode, so c is random"
_DROPOUTS = ("dropout", "dropout1d", "dropout2d", "dropout3d", "alpha_dropout")
# For each function, the argument that makes it act as in training, and what follows from that.
_TRAINING = {getattr(functional, name): ("training", _DROPOUT) for name in _DROPOUTS} | {
    functional.scaled_dot_product_attention: ("dropout_p", _DROPOUT),
    functional.batch_norm: ("training", "BatchNorm uses the statistics of the points themselves"),
}
_RECURRENT = {torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu}


class Deployment(HigherOrderMode):
    """Puts modules into evaluation mode as they turn up, and ends any autocast inside them.

    Attributes:
        caveats: The ways in which c is still not that of a deployed float32 model.
        eps: That of the coarsest half precision that it has met, or 0.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.caveats: dict[str, None] = {}
        self.eps = 0.0
        self.undo: list[Callable[[], object]] = []
        self._device = device
        self._seen: set[nn.Module] = set()

    def meet(self, root: nn.Module, inputs: Any = None) -> None:
        end_autocast(self._device)
        if root in self._seen:
            return
        for module in root.modules():
            self._seen.add(module)
            flags = ["training"]  # not by eval(), in which some layers merge their weights
            if isinstance(module, nn.parallel.DistributedDataParallel):
                flags += "require_backward_grad_sync", "require_forward_param_sync"
            for flag in flags:
                if getattr(module, flag, False):
                    # A plain attribute needs none of the checks in Module.__setattr__.
                    put: Any = object.__setattr__ if flag in vars(module) else setattr
                    put(module, flag, False)
                    self.undo.append(functools.partial(put, module, flag, True))

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        end_autocast(self._device)
        if kwargs and func in _TRAINING and kwargs.get(_TRAINING[func][0]) and kwargs.get("p", 1):
            self.caveats[_TRAINING[func][1]] = None
        if func in _RECURRENT and torch.backends.cudnn.enabled:
            # cuDNN's recurrent layers have no backward pass in evaluation mode.
            self.undo.append(functools.partial(setattr, torch.backends.cudnn, "enabled", True))
            torch.backends.cudnn.enabled = False
        result = super().__torch_function__(func, types, args, kwargs)
        if type(result) is Tensor and result.dtype in (torch.bfloat16, torch.float16):
            eps = torch.finfo(result.dtype).eps
            self.eps = max(self.eps, eps)
            caveat = (
                f"the model computes in {result.dtype}, which rounds c to {eps:.0e} of its terms"
            )
            self.caveats[caveat] = None
        return result


@contextmanager
def deployed(
    models: Iterable[nn.Module], device: torch.device, params: Sequence[Tensor] = ()
) -> Iterator[Deployment]:
    """Evaluation mode and full precision; no compilation, gradient hooks or reduction by DDP.

    The block enters what it is given around each forward pass. The hooks on `params` are meant for
    the loss's gradient, and would corrupt J.
    """
    deployment = Deployment(device)
    try:
        with full_precision(device), uncompiled(), torch.enable_grad():
            for param in params:
                if hooks := internals.gradient_hooks(param):
                    deployment.undo.append(functools.partial(hooks.update, dict(hooks)))
                    hooks.clear()
            for model in models:
                deployment.meet(model)
            # A callable need not show which modules it uses, so watch them all.
            with nn.modules.module.register_module_forward_pre_hook(deployment.meet):
                yield deployment
    finally:
        for action in reversed(deployment.undo):
            action()


def modules_behind(thing: Any, depth: int = 4) -> list[nn.Module]:
    """The modules that a callable refers to. No hook would see it call a method of theirs."""
    if isinstance(thing, nn.Module):
        return [thing]
    near: list[Any] = []
    if isinstance(thing, functools.partial):
        near = [thing.func, *thing.args, *thing.keywords.values()]
    elif inspect.ismethod(thing):
        near = [thing.__self__, thing.__func__]
    elif inspect.isfunction(thing):
        near = [*map(thing.__globals__.get, thing.__code__.co_names), *(thing.__defaults__ or ())]
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # its variable is not set yet
                near.append(cell.cell_contents)
        near = [o for o in near if not inspect.isfunction(o) or o.__module__ == thing.__module__]
    elif isinstance(thing, list | tuple | dict) and len(thing) <= 16:
        near = list(thing.values() if isinstance(thing, dict) else thing)
    elif not isinstance(thing, type | Tensor) and not inspect.ismodule(thing):
        near = [o for o in getattr(thing, "__dict__", {}).values() if callable(o)]
    return [
        module for o in near if depth and o is not None for module in modules_behind(o, depth - 1)
    ]


class Randomness:
    """The state of torch's generators, so that the same numbers can be drawn again."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._module = torch.get_device_module(device)
        self._states = [torch.get_rng_state()]
        if hasattr(self._module, "get_rng_state"):
            self._states.append(self._module.get_rng_state(device))

    def has_moved(self) -> bool:
        return not all(map(torch.equal, self._states, Randomness(self._device)._states))

    def _restore(self) -> None:
        torch.set_rng_state(self._states[0])
        for state in self._states[1:]:
            self._module.set_rng_state(state, self._device)

    @contextmanager
    def replayed(self) -> Iterator[None]:
        present = Randomness(self._device)
        self._restore()
        try:
            yield
        finally:
            present._restore()
