"""Evaluates functions of a model as it will be deployed, inside someone else's training loop."""

import functools
import inspect
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from psqp_dist.runtime import internals
from psqp_dist.runtime.higher_order import RECURRENT, HigherOrderMode
from psqp_dist.runtime.modes import TorchFunction
from psqp_dist.runtime.module_hooks import before_each_module
from psqp_dist.runtime.settings import (
    backward_on_this_thread,
    end_autocast,
    full_precision,
    uncompiled,
    without_cudnn,
)

_DROPOUT = "dropout is active even in evaluation mode, so c is random"
_DROPOUTS = ("dropout", "dropout1d", "dropout2d", "dropout3d", "alpha_dropout")
# For each function, the argument that makes it act as in training, and what follows from that.
_TRAINING = {getattr(functional, name): ("training", _DROPOUT) for name in _DROPOUTS} | {
    functional.scaled_dot_product_attention: ("dropout_p", _DROPOUT),
    functional.batch_norm: ("training", "BatchNorm uses the statistics of the points themselves"),
}
_RANDOM_NAMES = re.compile(
    "rand|normal_?$|uniform|bernoulli|nomial|poisson|exponential|geometric|cauchy|standard_gamma"
    "|dirichlet|gumbel|dropout|rrelu|fractional"
)
_HALF_PRECISION = (torch.bfloat16, torch.float16)
_DDP_FLAGS = ("require_backward_grad_sync", "require_forward_param_sync")
_SEARCH_DEPTH = 4  # references from a callable to its modules
_SEARCHED_ITEMS = 16  # a longer container is taken for data


class Deployment(HigherOrderMode):
    """Puts modules into evaluation mode as they turn up, and ends any autocast inside them.

    Attributes:
        caveats: The ways in which the values are still not those of a deployed float32 model.
        eps: The rounding unit of the coarsest half precision that it has met, or 0.
        random_operations: Counts the operations so far that may have drawn random numbers.
    """

    def __init__(self, device: torch.device, undo: ExitStack) -> None:
        super().__init__()
        self.device = device
        self.caveats: dict[str, None] = {}
        self.eps = 0.0
        self.random_operations = 0
        self._device_type = device.type  # which is too slow to read at each operation
        self._undo = undo
        self._seen: set[nn.Module] = set()
        self._flags: list[tuple[nn.Module, str]] = []
        undo.callback(self._raise_flags)

    def meet(self, root: nn.Module) -> None:
        """Put a module, and all inside it, into evaluation mode."""
        end_autocast(self._device_type)
        if isinstance(root, torch.jit.ScriptModule):  # whose operations no mode sees
            self.random_operations += 1
        if root in self._seen:
            return
        for module in root.modules():
            self._seen.add(module)
            # Not by eval(), in which some layers merge their weights.
            self._lower_flag(module, "training")
            if _is_recurrent(module):
                self._leave_cudnn()
            if isinstance(module, nn.parallel.DistributedDataParallel):
                for flag in _DDP_FLAGS:
                    self._lower_flag(module, flag)

    def _leave_cudnn(self) -> None:
        """Its recurrent layers have no backward pass in evaluation mode.

        This lasts beyond the forward pass, which a checkpoint runs again.
        """
        self._undo.enter_context(without_cudnn())

    def _lower_flag(self, module: nn.Module, flag: str) -> None:
        if getattr(module, flag, False):
            _set_flag(module, flag, False)
            self._flags.append((module, flag))

    def _raise_flags(self) -> None:
        for module, flag in self._flags:
            _set_flag(module, flag, True)

    def __torch_function__(
        self, func: TorchFunction, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        end_autocast(self._device_type)
        if func in _TRAINING:
            argument, caveat = _TRAINING[func]
            if kwargs and kwargs.get(argument) and kwargs.get("p", 1):
                self.caveats[caveat] = None
                self.random_operations += 1
        elif _may_draw(func):
            if not kwargs or kwargs.get("generator") in (None, torch.default_generator):
                self.random_operations += 1
        elif func in RECURRENT:
            self._leave_cudnn()
        result = super().__torch_function__(func, types, args, kwargs)
        if type(result) is Tensor and result.dtype in _HALF_PRECISION:
            self._note_rounding(result.dtype)
        return result

    def _note_rounding(self, dtype: torch.dtype) -> None:
        eps = torch.finfo(dtype).eps
        self.eps = max(self.eps, eps)
        caveat = f"the model computes in {dtype}, which rounds c to {eps:.0e} of its terms"
        self.caveats[caveat] = None


@functools.lru_cache(maxsize=4096)
def _may_draw(func: TorchFunction) -> bool:
    return bool(_RANDOM_NAMES.search(getattr(func, "__name__", "")))


def _is_recurrent(module: nn.Module) -> bool:
    if isinstance(module, torch.jit.ScriptModule):
        return getattr(module, "original_name", "") in ("LSTM", "GRU", "RNN")
    return isinstance(module, nn.RNNBase)


def _set_flag(module: nn.Module, flag: str, value: bool) -> None:
    if flag in vars(module):  # a plain attribute needs none of the checks in Module.__setattr__
        vars(module)[flag] = value
    else:
        setattr(module, flag, value)


@contextmanager
def deployed(
    models: Iterable[nn.Module], device: torch.device, params: Sequence[Tensor] = ()
) -> Iterator[Deployment]:
    """Evaluation mode and full precision; no compilation, gradient hooks or reduction by DDP.

    The block enters what it is given around each forward pass. The hooks on `params` are meant for
    the loss's gradient, and would corrupt J.
    """
    with full_precision(device), uncompiled(), torch.enable_grad(), ExitStack() as undo:
        undo.enter_context(backward_on_this_thread())
        deployment = Deployment(device, undo)
        for param in params:
            hooks = internals.gradient_hooks(param)
            if hooks:
                undo.callback(hooks.update, dict(hooks))
                hooks.clear()
        for model in models:
            deployment.meet(model)
        with before_each_module(deployment.meet):  # a callable need not show which it uses
            yield deployment


def modules_behind(thing: object, depth: int = _SEARCH_DEPTH) -> list[nn.Module]:
    """The modules that a callable refers to. No hook would see it call a method of theirs."""
    if isinstance(thing, nn.Module):
        return [thing]
    if not depth or thing is None:
        return []
    return [module for near in _referents(thing) for module in modules_behind(near, depth - 1)]


def _referents(thing: object) -> list[object]:
    if isinstance(thing, functools.partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if inspect.ismethod(thing):
        return [thing.__self__, thing.__func__]
    if inspect.isfunction(thing):
        near = [*map(thing.__globals__.get, thing.__code__.co_names), *(thing.__defaults__ or ())]
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # its variable is not set yet
                near.append(cell.cell_contents)
        return [o for o in near if not inspect.isfunction(o) or o.__module__ == thing.__module__]
    if isinstance(thing, list | tuple | dict) and len(thing) <= _SEARCHED_ITEMS:
        return list(thing.values() if isinstance(thing, dict) else thing)
    if isinstance(thing, type | Tensor) or inspect.ismodule(thing):
        return []
    return [value for value in getattr(thing, "__dict__", {}).values() if callable(value)]
